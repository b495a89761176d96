"""All that a switch floods counts as one more flow on the links that it leaves by."""

from __future__ import annotations

import math
from collections import defaultdict
from functools import partial

import numpy as np

from fairlane import tuning
from fairlane.engine.allocate import allocate
from fairlane.openflow.compile.flooding import Flooding
from fairlane.openflow.inventory.inventory import Inventory
from fairlane.openflow.inventory.switch import LiveSwitch
from fairlane.openflow.protocol import pipeline, wire
from fairlane.openflow.protocol.statistics import rule_counts
from fairlane.openflow.reconcile.fabric import Fabric


class FloodShare:
    def __init__(self, fabric: Fabric, inventory: Inventory, flooding: Flooding) -> None:
        self._fabric, self._flooding = fabric, flooding
        self._engine, self._hosts, self._wiring = (
            inventory.engine,
            inventory.hosts,
            inventory.wiring,
        )
        self._limits: dict[LiveSwitch, float] = {}
        #: The latest readings of each switch: when, and the bytes of each of its rules for floods.
        self._readings: dict[LiveSwitch, list[tuple[float, dict[int, int]]]] = {}
        #: For each switch that floods much, the rate that comes to each of those rules.
        self._offered: dict[LiveSwitch, dict[int, float]] = {}
        self._next_reading = 0.0

    def tick(self, now: float) -> None:
        if now < self._next_reading:
            return
        self._next_reading = now + tuning.FLOODS_PERIOD
        for switch in self._fabric.switches.values():
            if switch.session and switch.answers:
                which = wire.which_rules(pipeline.FLOOD)
                switch.session.ask(wire.FLOW_STATS, which, partial(self._take, switch))

    def forget(self, switch: LiveSwitch) -> None:
        for table in (self._limits, self._readings, self._offered):
            table.pop(switch, None)
        self._fabric.put(("flood limit", switch), ())

    def account(self) -> None:
        """Tell the engine what floods take of each arc."""
        engine = self._engine
        if not self._offered:
            engine.set_background(0.0)
            return
        load = np.zeros(len(engine.topology.capacity))
        links, downlinks = self._exits()
        for switch, rates in self._offered.items():
            # A rule also counts what the meter before it has dropped.
            total = sum(rates.values())
            passed = min(1.0, self._limits.get(switch, math.inf) / total)
            load[downlinks[switch]] = passed * total
            for port, arc in links[switch].items():
                load[arc] = passed * (total - rates.get(pipeline.block(port).key, 0.0))
        engine.set_background(load)

    def limit(self) -> None:
        engine, allocation = self._engine, self._engine.allocation
        if self._offered:
            # The engine's own allocation is of what the floods leave.
            flows, usable = engine.flows, engine.router.usable
            allocation = allocate(flows, flows.routes, usable, 0.0, engine.control.paths)
        capacity, room = engine.topology.capacity, allocation.shares().new_flow_rate().tolist()
        exits, downlinks = self._exits()
        most, least = tuning.FLOODS_MOST, tuning.FLOODS_LEAST
        for switch in self._fabric.switches.values():
            links, own = exits[switch].values(), downlinks[switch]
            # One slow host must not hold up a stream for the others, unless it has flows to lose.
            widest = max((capacity[arc] for arc in own), default=math.inf)
            idle = most * min([widest, *(capacity[arc] for arc in links)])
            busy = [a for a in (*links, *own) if a < len(room) and room[a] < most * capacity[a]]
            limit = max(least, min([idle, *(room[arc] for arc in busy)]))
            old = self._limits.get(switch, 0.0)
            if not tuning.FLOODS_FALL * old <= limit <= tuning.FLOODS_RISE * old:
                self._limits[switch] = limit
                data, other = (switch.meter_ids.take(("flood", kind)) for kind in (0, 1))
                rules = pipeline.flood_limits(
                    (data, limit, tuning.SHALLOW if busy else tuning.DEEP),
                    (other, max(least, tuning.NEIGHBOUR_SHARE * idle), 1.0),
                )
                self._fabric.put(("flood limit", switch), [(switch, rule) for rule in rules])

    def _exits(self) -> tuple[dict[LiveSwitch, dict[int, int]], dict[LiveSwitch, list[int]]]:
        """For each switch, the arc of each of its ports on the tree, and its arcs to hosts."""
        links: dict[LiveSwitch, dict[int, int]] = defaultdict(dict)
        for (switch, port), arc in self._wiring.arc_at.items():
            if (switch, port) in self._flooding.tree:
                links[switch][port] = arc
        downlinks = defaultdict(list)
        for name, host in self._hosts.by_name.items():
            downlinks[host.end[0]].append(self._engine.topology.uplink[name] ^ 1)
        return links, downlinks

    def _take(self, switch: LiveSwitch, body: bytes | None, now: float) -> None:
        """Rule counters advance in steps, which two intervals even out."""
        counts = rule_counts(body or b"")
        octets = dict(zip(counts.key.tolist(), counts.octets.tolist()))
        readings = self._readings[switch] = [*self._readings.get(switch, ())[-2:], (now, octets)]
        then, old = readings[0]
        rates = {
            key: 8 * (size - old[key]) / (now - then)
            for key, size in octets.items()
            if size > old.get(key, size) and now > then
        }
        self._offered[switch] = rates
        if sum(rates.values()) < tuning.FLOODS_NOISE:
            del self._offered[switch]
