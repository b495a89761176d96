"""An engine in a closed loop with senders that obey its meters. There are no switches."""

from __future__ import annotations

import math
import random

from fairlane.engine.engine import Engine
from fairlane.engine.flow import TCP, Connection, Flow, FlowKey, Reading, Usage
from fairlane.model.network import Network
from fairlane.model.topology import Topology


class Loop:
    """Senders are off by up to `noise` in each round."""

    def __init__(self, network: Network, noise: float = 0.0) -> None:
        self.topology = Topology.of(network)
        self.engine = Engine(self.topology, network.control, network.classes)
        self.now = 0.0
        self.offered: dict[Flow, float] = {}
        self._noise, self._random = noise, random.Random(0)

    def start(self, src, dst, rate=math.inf, streams=1, traffic_class="default") -> Flow:
        for port in range(1, streams + 1):
            connection = Connection(bytes(4), bytes(4), TCP, port, 5201)
            flow = self.engine.packet(self.now, FlowKey(traffic_class, src, dst), connection)
        self.offered[flow] = rate
        return flow

    def run(self, rounds: int) -> None:
        engine = self.engine
        for _ in range(rounds):
            self.now += engine.control.interval
            engine.observe(self.now, {flow: self._reading(flow) for flow in engine.flows.values()})
            engine.decide(self.now)

    def _reading(self, flow: Flow) -> Reading:
        offered = min(self.offered.get(flow, 0.0), 1.1 * flow.limit)
        offered *= 1 + self._random.uniform(-self._noise, self._noise)
        calls = [(connection, offered / len(flow.calls), 1514.0) for connection in flow.calls]
        return Reading(Usage(offered, min(offered, flow.limit)), 1514.0, calls)

    def switches(self, flow: Flow) -> list[list[str]]:
        ingress = self.topology.switch_of(flow.key.src)
        return [self.topology.switches_on(ingress, path) for path in flow.paths]

    def set_link(self, a: str, b: str, up: bool) -> None:
        [arc] = self.topology.arcs_between(a, b)
        self.topology.up[arc] = self.topology.up[arc ^ 1] = up
        self.engine.topology_changed()
