"""Path search for flows: the routing rule, the default paths and the effort spent on them."""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence

import numpy as np

from fairlane.engine.allocation import Allocation, Floats
from fairlane.engine.flow import Flow
from fairlane.model.network import Control
from fairlane.model.topology import Path, Topology
from fairlane.routing import RULES, find_path, follow, short_paths, tree_towards

_EQUAL_PATHS = 16
#: With more flows than this, exact rates cost too much to work out for every move.
MANY_FLOWS = 256


class Router:
    def __init__(self, topology: Topology, control: Control) -> None:
        self.topology, self.control = topology, control
        #: Work that may still be done in this round, in roughly microseconds. Counting work
        #: instead of time keeps the engine's decisions repeatable.
        self.effort = math.inf
        self._trees: dict[str, dict[str, int]] = {}
        #: Which arcs were up when the trees were last checked, and all else that they depend on.
        self._known: tuple[list[bool], tuple[object, ...]] = [], ()
        self.topology_changed()

    def capacity_changed(self) -> None:
        self.usable: Floats = np.array(self.topology.capacity) * (1 - self.control.headroom)

    def topology_changed(self) -> None:
        self.capacity_changed()
        self._equals: dict[tuple[str, str], list[Path]] = {}
        topology, (was_up, old) = self.topology, self._known
        rest = list(topology.capacity), list(topology.head), self.control
        self._known = list(topology.up), rest
        failed = {arc for arc, up in enumerate(was_up) if up != topology.up[arc]}
        if rest != old or any(topology.up[arc] for arc in failed):
            failed = set()
        # A tree that no failure touches is still the best.
        self._trees = {
            dst: tree
            for dst, tree in self._trees.items()
            if failed and failed.isdisjoint(tree.values())
        }

    def ends(self, flow: Flow) -> tuple[str, str]:
        return self.topology.switch_of(flow.key.src), self.topology.switch_of(flow.key.dst)

    def tree(self, dst: str) -> dict[str, int]:
        """The next arc from each switch towards `dst`, for traffic that nobody has placed."""
        if dst not in self._trees:
            self._trees[dst] = tree_towards(self.topology, dst, self.topology.capacity)
        return self._trees[dst]

    def default_path(self, src: str, dst: str) -> Path | None:
        return follow(self.topology, self.tree(dst), src, dst)

    def allocate(self, flows: Sequence[Flow], levels: int = 1) -> Allocation:
        """Rates for routing by. Small traffic is left out, so that its noise breaks no ties."""
        self.effort -= 300 + 3 * len(flows)
        return Allocation(self.topology, self.usable, flows, levels)

    def search(
        self, flow: Flow, rates: Sequence[float], rule: str | None = None, stream: int = 0
    ) -> Path | None:
        """The path that the rule picks. Only `ecmp` tells a flow's streams apart."""
        self.spend_on_search()
        control = self.control
        rule = rule or control.routing
        seed = zlib.crc32(repr((control.seed, *flow.key, stream)).encode()) if rule == "ecmp" else 0
        src, dst = self.ends(flow)
        if RULES[rule].adaptive:
            path = find_path(self.topology, src, dst, rates, rule, control.exponent)
            if path is not None:
                return path
        # Even a path with nothing to spare now is better than none.
        return find_path(
            self.topology, src, dst, self.usable.tolist(), rule, control.exponent, seed
        )

    def spend_on_search(self) -> None:
        self.effort -= 50 + 2 * math.sqrt(len(self.topology.capacity))

    def pinned(self, flow: Flow, rates: Sequence[float]) -> Path | None:
        """The path that the flow's policy names, if it is up; the best of parallel links."""
        return self.along(flow.policy.path or (), self.ends(flow), rates)

    def along(
        self, switches: Sequence[str], ends: tuple[str, str], rates: Sequence[float]
    ) -> Path | None:
        if not switches or (switches[0], switches[-1]) != ends:
            return None
        path = []
        for a, b in zip(switches, switches[1:]):
            arcs = [arc for arc in self.topology.arcs_between(a, b) if self.topology.up[arc]]
            if not arcs:
                return None
            path.append(max(arcs, key=rates.__getitem__))
        return tuple(path)

    def cost(self, path: Path, rates: Sequence[float]) -> tuple[float, ...]:
        rule = RULES[self.control.routing]
        return rule.cost([rates[arc] for arc in path], self.control.exponent)

    def equal_paths(self, flow: Flow) -> list[Path]:
        """The paths that the rule likes equally well in an empty network."""
        ends = self.ends(flow)
        if ends not in self._equals:
            if len(self._equals) >= 16 * MANY_FLOWS:
                del self._equals[next(iter(self._equals))]
            self.effort -= 2000 + len(self.topology.capacity)
            capacity = self.topology.capacity
            best = find_path(
                self.topology, *ends, capacity, self.control.routing, self.control.exponent
            )
            self._equals[ends] = [
                path
                for path in short_paths(self.topology, *ends, _EQUAL_PATHS)
                if best is not None
                and all(map(math.isclose, self.cost(path, capacity), self.cost(best, capacity)))
            ]
        return self._equals[ends]


class LinkState:
    """The rate that a new flow would get on each arc at one level, while flows are added.

    In a small network it is exact after every addition. In a large one it is estimated
    between exact solutions, which come after each 1% of the flows, or 10% if they are many.
    """

    def __init__(self, router: Router, flows: list[Flow], level: int = 0) -> None:
        self._router, self._level, self.flows = router, level, flows
        self._solve()

    def rates(self, weight: float) -> list[float]:
        count = len(self.flows)
        if len(self._added) > count // (10 if count > MANY_FLOWS else 100):
            self._solve()
        if weight not in self._rates:
            self._rates[weight] = self._shares.new_flow_rate(weight).tolist()
            for route, added in self._added:
                self._estimate(weight, route, added)
        return self._rates[weight]

    def add(self, route: Path, weight: float) -> None:
        """Note that a flow among `flows` has taken a route at this level."""
        self._added.append((route, weight))
        for known in self._rates:
            self._estimate(known, route, weight)

    def _estimate(self, weight: float, route: Path, added: float) -> None:
        rates = self._rates[weight]
        for arc in route:
            if 0 < rates[arc] < math.inf:
                rates[arc] = 1 / (1 / rates[arc] + added / (weight * self._capacity[arc]))

    def _solve(self) -> None:
        self.allocation = self._router.allocate(list(self.flows), self._level + 1)
        self._shares = self.allocation.shares(self._level)
        self._capacity = self.allocation.left_for(self._level).tolist()
        self._rates: dict[float, list[float]] = {}
        self._added: list[tuple[Path, float]] = []
