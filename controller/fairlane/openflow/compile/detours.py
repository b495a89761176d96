"""The way round each link, for paths and floods alike: the widest of the shortest."""

from __future__ import annotations

import math
from collections.abc import Iterable

from fairlane.model.topology import Path, Topology
from fairlane.routing import find_path


class Detours:
    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        #: By the arc that it stands in for. It is empty if there is no other way.
        self.round: dict[int, Path] = {}
        self._widths: dict[int, float] = {}

    def update(self, arcs: Iterable[int]) -> None:
        """Search again only where a changed link is near enough to lie on as short a way."""
        topology, old = self._topology, self._widths
        tail, head, rates = topology.tail, topology.head, list(topology.capacity)
        self._widths = {a: rates[a] for out in topology.out.values() for a in out if topology.up[a]}
        changed = {arc for arc, _ in old.items() ^ self._widths.items()}
        near = self._hops_from({switch for arc in changed for switch in (tail[arc], head[arc])})
        known, self.round = self.round, {}
        for arc in arcs:
            detour = known.get(arc)
            least = near.get(tail[arc], math.inf) + 1 + near.get(head[arc], math.inf)
            if detour is None or least <= (len(detour) or len(near) * 2):
                rates[arc] = 0.0
                detour = find_path(topology, tail[arc], head[arc], rates, "widest-shortest") or ()
                rates[arc] = topology.capacity[arc]
            self.round[arc] = detour

    def _hops_from(self, switches: set[str]) -> dict[str, int]:
        """Each switch's distance from the nearest of these, over links that are up or down."""
        hops, queue = dict.fromkeys(switches, 0), list(switches)
        for switch in queue:
            for arc in self._topology.out[switch]:
                neighbour = self._topology.head[arc]
                if neighbour not in hops:
                    hops[neighbour] = hops[switch] + 1
                    queue.append(neighbour)
        return hops
