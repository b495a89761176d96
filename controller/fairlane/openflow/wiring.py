"""Matches the cables that were found to the topology's arcs and to the file's capacities."""

from __future__ import annotations

import logging
import math
from collections import defaultdict

import networkx as nx

from fairlane.model.network import Network
from fairlane.model.topology import Topology
from fairlane.model.units import format_rate
from fairlane.openflow.discovery import Cable, Discovery, End

log = logging.getLogger("fairlane")

Pair = tuple[str, str]


class Wiring:
    def __init__(self, topology: Topology, discovery: Discovery, network: Network) -> None:
        self._topology, self._discovery = topology, discovery
        #: The port that each arc leaves by, and the reverse.
        self.end_of: dict[int, End] = {}
        self.arc_at: dict[End, int] = {}
        self.capacity_source: dict[int, str] = {}
        #: An arc has come to stand for another port.
        self.rewired = False
        #: A cable that is gone keeps its place, so its parallel ones keep their capacities.
        self._cables: defaultdict[Pair, list[Cable]] = defaultdict(list)
        self._stale: set[Pair] = set()
        self._listed: dict[Pair, list[float]] = {}
        self.set_network(network)
        self.update(set())

    def set_network(self, network: Network) -> None:
        self._stale.update(self._listed)
        self._listed = {}
        for link in network.links:
            self._listed.setdefault(_pair(link.a, link.b), []).append(link.capacity)
        self._stale.update(self._listed)

    def cable_changed(self, cable: Cable) -> None:
        (a, _), (b, _) = cable.ends
        if a is b:
            return
        cables = self._cables[_pair(a.name, b.name)]
        if cable not in cables:
            gone = [old for old in cables if not self._is_present(old)]
            if gone:
                same = [old for old in gone if set(old.ends) & set(cable.ends)]
                cables[cables.index((same or gone)[0])] = cable
            else:
                cables.append(cable)
                cables.sort(key=lambda each: min((s.name, port) for s, port in each.ends))
        self._stale.add(_pair(a.name, b.name))

    @property
    def complete(self) -> bool:
        """Whether every link of the file has been found."""
        return all(len(self._cables[pair]) >= len(listed) for pair, listed in self._listed.items())

    def links(self) -> list[int]:
        """The arcs of links that are in the file or have been found."""
        arcs = (arc for out in self._topology.out.values() for arc in out)
        return sorted(
            arc for arc in arcs if arc in self.end_of or self.capacity_source[arc] == "file"
        )

    def update(self, offline: set[str]) -> bool:
        """Bring the topology up to date. Returns whether it changed."""
        topology = self._topology
        before = list(topology.up), list(topology.capacity)
        for pair in sorted(self._stale):
            self._assign(pair)
        self._stale.clear()
        cables = self._discovery.cables
        for out in topology.out.values():
            for arc in out:
                end = self.end_of.get(arc)
                topology.up[arc] = end is not None and end in cables and cables[end].working
        self._route_around(offline)
        return self.rewired or before != (topology.up, topology.capacity)

    def _is_present(self, cable: Cable) -> bool:
        return self._discovery.cables.get(cable.ends[0]) is cable

    def _assign(self, pair: Pair) -> None:
        topology = self._topology
        listed, cables = self._listed.get(pair, []), self._cables[pair]
        arcs = topology.arcs_between(*pair)
        while len(arcs) < max(len(listed), len(cables)):
            arcs.append(topology.add_link(*pair, math.inf))
        for position, arc in enumerate(arcs):
            cable = cables[position] if position < len(cables) else None
            ends = sorted(cable.ends, key=lambda end: end[0].name) if cable else []
            for direction, end in zip((arc, arc ^ 1), ends):
                self._connect(direction, end if cable and self._is_present(cable) else None)
            if position < len(listed):
                self._set_capacity(arc, listed[position], "file")
            elif cable is None:
                self._set_capacity(arc, math.inf, "unknown")
            elif self._is_present(cable):
                speeds = [s.ports[port].speed for s, port in ends if s.ports[port].speed]
                self._take_advertised(arc, min(speeds, default=math.inf))

    def _connect(self, arc: int, end: End | None) -> None:
        old = self.end_of.pop(arc, None)
        if old is not None and self.arc_at.get(old) == arc:
            del self.arc_at[old]
        self.rewired |= old is not None and old != end
        if end is not None:
            self.end_of[arc], self.arc_at[end] = end, arc

    def _take_advertised(self, arc: int, speed: float) -> None:
        source = "advertised" if speed < math.inf else "unknown"
        if (self.capacity_source.get(arc), self._topology.capacity[arc]) != (source, speed):
            taken = f"the {format_rate(speed)} that its ports advertise"
            log.warning(
                "no capacity is given for link %s; taking %s",
                self._topology.arc_name(arc),
                taken if speed < math.inf else "it as unlimited: its ports advertise no speed",
            )
        self._set_capacity(arc, speed, source)

    def _set_capacity(self, arc: int, capacity: float, source: str) -> None:
        for direction in (arc, arc ^ 1):
            self._topology.capacity[direction] = capacity
            self.capacity_source[direction] = source

    def _route_around(self, offline: set[str]) -> None:
        """A switch that we cannot reach may be dead, or may forward as before.

        So it keeps just the links that hold the network together: nothing crosses it that can
        go another way, and its own hosts stay within reach.
        """
        if not offline:
            return
        topology = self._topology
        parts = nx.utils.UnionFind()
        arcs = [arc for out in topology.out.values() for arc in out if topology.up[arc] and arc & 1]
        for arc in sorted(
            arcs, key=lambda arc: len(offline & {topology.tail[arc], topology.head[arc]})
        ):
            a, b = topology.tail[arc], topology.head[arc]
            if parts[a] == parts[b] and (a in offline or b in offline):
                topology.up[arc] = topology.up[arc ^ 1] = False
            parts.union(a, b)


def _pair(a: str, b: str) -> Pair:
    return (a, b) if a <= b else (b, a)
