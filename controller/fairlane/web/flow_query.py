"""Filters, sorts and pages the list of flows, so that a viewer need not fetch them all."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Optional

from pydantic import BaseModel, BeforeValidator, Field

from fairlane.model.errors import InputError
from fairlane.views.records import FlowRecord
from fairlane.web.checking import checked, says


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


def _count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", text):
        raise InputError("must be a whole number, 0 or more")
    return int(text)


Count = Annotated[int, Field(ge=0), BeforeValidator(_count)]
Order = Annotated[
    Literal["", "name", "measured", "rate"], says("must be one of name, measured, rate")
]


class FlowQuery(BaseModel):
    search: str = Field("", description="Words that the name, class, hosts or kind must hold.")
    link: str = Field("", description="Only flows that cross this link.")
    sort: Order = Field("", description="Rates sort from the largest.")
    offset: Count = Field(0, description="How many flows to skip.")
    limit: Optional[Count] = Field(None, description="The most to list. `total` counts them all.")


def select_flows(flows: list[FlowRecord], query: Mapping[str, str]) -> dict[str, Any]:
    """The page that `query` asks for, and the `total` of flows that pass its filters."""
    asked = checked(FlowQuery, {key: query[key] for key in FlowQuery.model_fields if key in query})
    if words := asked.search.casefold().split():
        flows = [flow for flow in flows if _mentions(flow, words)]
    if asked.link:
        flows = [flow for flow in flows if _crosses(flow, asked.link)]
    if asked.sort:
        flows = sorted(flows, key=ORDERS[asked.sort])
    return {"flows": flows[asked.offset :][: asked.limit], "total": len(flows)}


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
