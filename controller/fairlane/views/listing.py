"""All flows as columns, so that they can be searched and summed without a record for each."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairlane.views.records import FlowRecord

Ints = NDArray[np.intp]
Floats = NDArray[np.float64]

KINDS = ("bulk", "small", "dropped", "unreachable")


class Crossings(NamedTuple):
    """An entry for each link of each path of each flow, its two hosts' links included."""

    flow: Ints
    link: Ints
    rate: Floats


class Total(NamedTuple):
    flows: int
    measured: float
    allocated: float


class Totals(NamedTuple):
    by_class: dict[str, Total]
    by_kind: dict[str, Total]


@dataclass(frozen=True)
class Listing:
    """A column has an entry for each flow. One of whole numbers points into a list of names."""

    classes: Sequence[str]
    hosts: Sequence[str]
    #: The name of each direction of each link, with the names of its two ends.
    links: Callable[[], Sequence[tuple[str, str, str]]]
    tenant_of: Mapping[str, str]
    traffic_class: Ints
    src: Ints
    dst: Ints
    kind: Ints
    measured: Floats
    #: Infinite where nothing limits the flow.
    rate: Floats
    reserved: NDArray[np.bool_]
    refused: NDArray[np.bool_]
    at_maximum: NDArray[np.bool_]
    satisfied: NDArray[np.bool_]
    crossings: Callable[[], Crossings]

    def totals(self) -> Totals:
        return Totals(self._by(self.traffic_class, self.classes), self._by(self.kind, KINDS))

    def _by(self, column: Ints, names: Sequence[str]) -> dict[str, Total]:
        """Only the names that have flows."""
        allocated = np.where(np.isfinite(self.rate), self.rate, 0.0)
        sums = [np.bincount(column, weights) for weights in (None, self.measured, allocated)]
        used = np.flatnonzero(sums[0])
        rows = zip(used.tolist(), *(each[used].tolist() for each in sums))
        return {names[index]: Total(*figures) for index, *figures in rows}


def of_records(flows: Sequence[FlowRecord], tenant_of: Mapping[str, str]) -> Listing:
    classes: dict[str, int] = {}
    hosts: dict[str, int] = {}
    links: dict[tuple[str, str, str], int] = {}
    crossed = []
    for row, flow in enumerate(flows):
        for path in flow["paths"]:
            nodes = [flow["src"], *path["switches"], flow["dst"]]
            names = ["->".join(nodes[:2]), *path["links"], "->".join(nodes[-2:])]
            rate = math.inf if path["rate"] is None else path["rate"]
            for link in zip(names, nodes, nodes[1:]):
                crossed.append((row, links.setdefault(link, len(links)), rate))
    table = np.array(crossed, float).reshape(-1, 3)
    traffic_class = [classes.setdefault(flow["traffic_class"], len(classes)) for flow in flows]
    src = [hosts.setdefault(flow["src"], len(hosts)) for flow in flows]
    dst = [hosts.setdefault(flow["dst"], len(hosts)) for flow in flows]
    return Listing(
        list(classes),
        list(hosts),
        lambda: list(links),
        tenant_of,
        np.array(traffic_class, np.intp),
        np.array(src, np.intp),
        np.array(dst, np.intp),
        np.array([KINDS.index(flow["kind"]) for flow in flows], np.intp),
        np.array([flow["measured"] for flow in flows], float),
        np.array([math.inf if flow["rate"] is None else flow["rate"] for flow in flows], float),
        np.array([flow["reserved"] > 0 for flow in flows], bool),
        np.array([not flow["admitted"] for flow in flows], bool),
        np.array([flow["bottleneck"] == "max" for flow in flows], bool),
        np.array([flow["bottleneck"] == "demand" for flow in flows], bool),
        lambda: Crossings(table[:, 0].astype(np.intp), table[:, 1].astype(np.intp), table[:, 2]),
    )
