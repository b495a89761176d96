"""Routes while they are being changed, and what the links would offer one more flow."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fairlane.engine.allocate import Allocation, Claims, crossings, pack
from fairlane.engine.columns import FlowTable, Routes
from fairlane.engine.legs import divided
from fairlane.engine.route.router import Router
from fairlane.engine.table import Flags, Floats, Ints, Objects, rows_of
from fairlane.model.topology import Path


class Draft:
    """It writes `routes`: a copy during a round, and the table's own for an event."""

    def __init__(
        self, router: Router, flows: FlowTable, routes: Routes | None = None, effort: float = 0.0
    ) -> None:
        self.router, self.flows, self.routes = router, flows, routes or flows.routes
        #: The work that may still be done. See `tuning.EFFORT`.
        self.effort = effort

    @cached_property
    def claims(self) -> Claims:
        return Claims.of(self.flows)

    @cached_property
    def fixed(self) -> Flags:
        return self.flows.fixed

    def arcs(self, row: int, path: Path) -> Path:
        """With the links of the flow's hosts."""
        terms = self.flows.terms
        return (terms.src.item(row), *path, terms.dst.item(row) ^ 1)

    def default_path(self, row: int) -> Path | None:
        return self.router.default_path(*self.router.ends(self.flows.keys[row]))

    def search(self, row: int, rates: Sequence[float], **options: Any) -> Path | None:
        self.effort -= 50 + 2 * math.sqrt(len(self.router.usable))
        return self.router.choose(self.flows.keys[row], rates, **options)

    def allocate(self, rows: Ints, levels: int = 1) -> Allocation:
        """Rates for routing by. Small traffic is left out, so that its noise breaks no ties."""
        self.pay_for(rows)
        routes = self.routes
        levels = self.router.control.paths if routes.fractions[rows, 1].any() else levels
        return divided(Allocation.of(self.router.usable, self.claims, routes, rows, levels), routes)

    def pay_for(self, rows: Ints) -> None:
        self.effort -= 300 + len(rows)

    def set_paths(self, row: int, paths: tuple[Path, ...], placed: bool = True) -> None:
        routes = self.routes
        routes.paths[row], routes.count[row], routes.placed[row] = paths, len(paths), placed
        routes.fractions[row] = 0.0
        routes.arcs[row] = pack(self.arcs(row, paths[0])) if paths else b""

    def move(self, row: int, path: Path) -> None:
        """Give a flow a first path of its own."""
        self.set_paths(row, (path, *(each for each in self.routes.paths[row][1:] if each != path)))

    def set_small_path(self, row: int, path: Path | None) -> None:
        self.routes.small_path[row] = path
        self.routes.small_arcs[row] = b"" if path is None else pack(self.arcs(row, path))

    def use_default_path(self, row: int) -> None:
        path, linked = self.default_path(row), self.router.topology.is_up(self.arcs(row, ()))
        self.set_paths(row, (path,) if linked and path is not None else (), placed=False)

    def mend(self) -> list[int]:
        """After a change of topology. Returns the flows that lost a path, or had none of their own.

        Those that lose their first path take the default one at once.
        """
        flows, routes = self.flows, self.routes
        for row in rows_of(self._broken(routes.small_arcs)):
            self.set_small_path(row, None)
        lost = self._broken(routes.arcs)
        disturbed = flows.live & (lost | (routes.count == 0))
        for row in rows_of(flows.live & (lost | ~routes.placed)):
            self.use_default_path(row)
        for row in rows_of(routes.count > 1):
            if not all(map(self.router.topology.is_up, routes.paths[row])):
                self.set_paths(row, routes.paths[row][:1])
                disturbed[row] = True
        return rows_of(disturbed | flows.terms.pinned)

    def _broken(self, arcs: Objects) -> Flags:
        """Which routes cross a link that is down, or no longer reach a host that has moved."""
        topology, hops = self.router.topology, crossings(arcs)
        nodes = np.unique(topology.tail + topology.head, return_inverse=True)[1]
        tail, head = nodes.reshape(2, -1)[:, hops.link]
        bad = ~np.array(topology.up, bool)[hops.link]
        bad[1:] |= (head[:-1] != tail[1:]) & (hops.flow[:-1] == hops.flow[1:])
        return np.bincount(hops.flow[bad], minlength=len(arcs)) > 0


class Offers:
    """The rate that a new flow would get on each arc at one level, estimated as flows are added."""

    def __init__(self, allocation: Allocation, usable: Floats, level: int = 0) -> None:
        self.allocation, self._usable, self._level = allocation, usable, level
        self._capacity = self._fitted(allocation.left_for(level))
        self._rates: dict[float, list[float]] = {}
        self.added: list[tuple[Path, float]] = []

    def rates(self, weight: float) -> list[float]:
        if weight not in self._rates:
            exact = self.allocation.shares(self._level).new_flow_rate(weight)
            self._rates[weight] = self._fitted(exact)
            for arcs, added in self.added:
                self._lower(weight, arcs, added)
        return self._rates[weight]

    def add(self, arcs: Path, weight: float) -> None:
        self.added.append((arcs, weight))
        for known in self._rates:
            self._lower(known, arcs, weight)

    def _lower(self, weight: float, arcs: Path, added: float) -> None:
        rates = self._rates[weight]
        for arc in arcs:
            if 0 < rates[arc] < math.inf:
                rates[arc] = 1 / (1 / rates[arc] + added / (weight * self._capacity[arc]))

    def _fitted(self, rates: Floats) -> list[float]:
        """Links may have come, or changed, since the allocation was made."""
        fitted = self._usable.copy()
        fitted[: len(rates)] = np.minimum(rates, fitted[: len(rates)])
        return list(fitted.tolist())
