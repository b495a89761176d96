"""Filters, sorts and pages the list of flows, so that a viewer need not fetch them all."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

from fairlane.engine.records import FlowRecord
from fairlane.model.errors import InputError


def _by_name(flow: FlowRecord) -> tuple[bool, str]:
    """Small flows come last, and h2 comes before h10."""
    return flow["kind"] == "small", re.sub(r"\d+", lambda n: n[0].zfill(12), flow["name"])


def _by_rate(flow: FlowRecord) -> float:
    return -math.inf if flow["rate"] is None else -flow["rate"]


ORDERS: dict[str, Callable[[FlowRecord], Any]] = {
    "name": _by_name,
    "measured": lambda flow: -flow["measured"],
    "rate": _by_rate,
}


def select_flows(flows: list[FlowRecord], query: Mapping[str, str]) -> dict[str, Any]:
    """The page that `query` asks for, and the `total` of flows that pass its filters."""
    offset, limit = _count(query, "offset", 0), _count(query, "limit", len(flows))
    if words := query.get("search", "").casefold().split():
        flows = [flow for flow in flows if _mentions(flow, words)]
    if link := query.get("link"):
        flows = [flow for flow in flows if _crosses(flow, link)]
    if order := query.get("sort"):
        if order not in ORDERS:
            raise InputError(f"sort: must be one of {', '.join(ORDERS)}")
        flows = sorted(flows, key=ORDERS[order])
    return {"flows": flows[offset : offset + limit], "total": len(flows)}


def _crosses(flow: FlowRecord, link: str) -> bool:
    """A path lists only the links between switches, so those of the two hosts are added."""
    return any(
        link in path["links"]
        or link == f"{flow['src']}->{path['switches'][0]}"
        or link == f"{path['switches'][-1]}->{flow['dst']}"
        for path in flow["paths"]
    )


def _mentions(flow: FlowRecord, words: list[str]) -> bool:
    text = " ".join((flow["name"], flow["traffic_class"], flow["src"], flow["dst"], flow["kind"]))
    text = text.casefold()
    return all(word in text for word in words)


def _count(query: Mapping[str, str], key: str, default: int) -> int:
    if key not in query:
        return default
    if not re.fullmatch(r"[0-9]{1,9}", query[key]):
        raise InputError(f"{key}: must be a whole number, 0 or more")
    return int(query[key])
