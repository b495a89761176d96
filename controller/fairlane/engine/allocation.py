"""Flows become arrays, the arrays become prioritised max-min rates."""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fairlane.engine.flow import Flow
from fairlane.fairness import Incidence, LinkShares, bottlenecks, level_rates
from fairlane.model.topology import Path, Topology

Floats = NDArray[np.float64]


def route_of(topology: Topology, flow: Flow, path: Path) -> Path:
    return topology.route(flow.key.src, flow.key.dst, path)


class Allocation:
    """The rates of `flows`, which all have a path, on the first `levels` paths of each."""

    def __init__(
        self, topology: Topology, capacity: Floats, flows: Sequence[Flow], levels: int = 1
    ) -> None:
        self.flows = flows
        # One visit to each flow: with thousands, fetching them from memory is most of the cost.
        weight, want, reserved, packed, members = [], [], [], [], []
        for index, flow in enumerate(flows):
            weight.append(flow.policy.weight)
            want.append(flow.want)
            reserved.append(flow.reserved)
            paths = flow.paths
            if paths[0] is not flow.packed_path:
                flow.packed_path = paths[0]
                flow.packed = array("q", route_of(topology, flow, paths[0])).tobytes()
            packed.append(flow.packed)
            if len(paths) > 1:
                members.append(index)
        self.weight, self.want = np.array(weight, dtype=float), np.array(want, dtype=float)
        # What a flow reserved and does not use is lent to the others.
        self.reserved = np.minimum(reserved, self.want)
        everyone, hops = np.arange(len(flows)), np.fromiter(map(len, packed), np.intp) // 8
        arcs = np.frombuffer(b"".join(packed), np.int64).astype(np.intp)
        first = Incidence(everyone.repeat(hops), arcs, len(flows))
        self.levels: list[tuple[NDArray[np.intp], Incidence]] = [(everyone, first)]
        for level in range(1, levels):
            members = [i for i in members if len(flows[i].paths) > level]
            if not members:
                break
            routes = [route_of(topology, flows[i], flows[i].paths[level]) for i in members]
            self.levels.append((np.array(members, dtype=np.intp), Incidence.of(routes)))
        promised = np.bincount(first.link, self.reserved[first.flow], len(capacity))
        self.capacity = np.maximum(capacity, promised)
        self.rates = level_rates(self.capacity, self.levels, self.weight, self.reserved, self.want)

    def load(self, levels: int | None = None, of: NDArray[np.bool_] | bool = True) -> Floats:
        """The rate allocated on each arc, at the first `levels` levels, to some flows or all."""
        total = np.zeros(len(self.capacity))
        for rates, (members, incidence) in zip(np.where(of, self.rates, 0.0), self.levels[:levels]):
            total += np.bincount(incidence.link, rates[members][incidence.flow], len(total))
        return total

    def left_for(self, level: int) -> Floats:
        """The capacity that higher levels leave."""
        if level == 0:
            return self.capacity
        used = np.where(np.isinf(self.capacity), 0.0, self.load(level))
        return np.maximum(self.capacity - used, 0.0)

    def shares(self, level: int = 0) -> LinkShares:
        """How each link is shared at one level."""
        if level >= len(self.levels):
            nothing = np.zeros(0)
            return LinkShares(self.left_for(level), Incidence.of([]), nothing, nothing, nothing)
        members, incidence = self.levels[level]
        reserved = self.reserved[members] if level == 0 else np.zeros(len(members))
        rates = self.rates[level][members]
        return LinkShares(self.left_for(level), incidence, rates, self.weight[members], reserved)

    def write_back(self) -> None:
        """Give each flow its rate on each path, and what it would get there if it wanted more."""
        for level, (members, _) in enumerate(self.levels):
            rates = self.rates[level][members]
            potential = np.maximum(self.shares(level).wanting_more(), rates).tolist()
            if level == 0:
                for flow, rate, more in zip(self.flows, rates.tolist(), potential):
                    flow.rates, flow.potential = [rate], [more]
                continue
            for index, rate, more in zip(members.tolist(), rates.tolist(), potential):
                self.flows[index].rates.append(rate)
                self.flows[index].potential.append(more)

    @cached_property
    def position(self) -> dict[Flow, int]:
        return {flow: index for index, flow in enumerate(self.flows)}

    @cached_property
    def bottleneck(self) -> list[int]:
        """For each flow's first path, the arc that limits it; negative if none does."""
        first, rates = self.levels[0][1], self.rates[0]
        arcs = bottlenecks(self.capacity, first, rates, self.weight, self.reserved, self.want)
        return list(arcs.tolist())
