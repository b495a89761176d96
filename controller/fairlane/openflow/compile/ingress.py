"""Each flow's rules, meters and select group at its ingress switch."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from fairlane.engine.engine import Changes, Engine
from fairlane.engine.flow import SMALL, TCP, UNPINNED, Connection, Flow, Reading
from fairlane.model.topology import Path
from fairlane.openflow.compile import pipeline
from fairlane.openflow.compile.core import Core
from fairlane.openflow.compile.edge import Edge
from fairlane.openflow.compile.meters import DATAGRAMS, WHOLE, bands, framing, rate_meter
from fairlane.openflow.compile.splitters import Splitters
from fairlane.openflow.inventory.hosts import Host, Hosts
from fairlane.openflow.inventory.switch import Switch
from fairlane.openflow.inventory.wiring import Wiring
from fairlane.openflow.protocol.entries import Entry, meter_key
from fairlane.openflow.telemetry.counters import Counters, Tally


@dataclass(eq=False)
class Installed:
    """What one flow has in its ingress switch."""

    counters: Counters
    #: The number of its class, the index of its source and the address of its destination.
    identity: tuple[int, int, bytes]
    shape: object = None
    rules: list[Entry] = field(default_factory=list)
    paths: list[Path] = field(default_factory=list)
    meters: dict[int, tuple[Entry, Tally]] = field(default_factory=dict)
    calls: dict[Connection, tuple[Entry, Tally]] = field(default_factory=dict)
    group: int = 0
    #: Its main rule's counters, for when it has no meter.
    by_rule: Tally = field(default_factory=Tally)
    #: The bytes on a link for each byte that is counted. Above 1 with offloads.
    framing: float = 1.0

    def meter(self, lane: int) -> int:
        return self.meters[lane][0].number if lane in self.meters else 0


class Ingress:
    def __init__(
        self,
        engine: Engine,
        hosts: Hosts,
        wiring: Wiring,
        core: Core,
        edge: Edge,
        splitters: Splitters,
        counters: dict[Switch, Counters],
    ) -> None:
        self._engine, self._hosts, self._wiring = engine, hosts, wiring
        self._core, self._edge, self._splitters, self._counters = core, edge, splitters, counters
        self.installed: dict[Flow, Installed] = {}
        #: Flows whose switch is out of reach. It goes on using their old paths, so those stay.
        self._frozen: dict[Flow, None] = {}
        self._has_warned_of_offloads = False

    def redo(self, flows: Collection[Flow]) -> None:
        for flow in flows:
            self._engine.changes.flows[flow] = None
            if flow in self.installed:
                self.installed[flow].shape = None

    def follow_offloads(self, readings: Mapping[Flow, Reading]) -> None:
        """Fit the meters of flows whose packets are longer than a frame."""
        for flow, reading in readings.items():
            ratio = framing(reading.packet_size)
            if not reading.packet_size or abs(ratio - self.installed[flow].framing) < 0.005:
                continue
            state = self.installed[flow]
            state.framing = ratio
            self._engine.changes.flows[flow] = None
            if ratio > 1 and not self._has_warned_of_offloads:
                self._has_warned_of_offloads = True
                state.counters.switch.complain(
                    f"gets packets longer than a frame from {flow.key.src}, which make shares "
                    "coarse; on each host, run: ethtool -K IFACE tx off"
                )

    def thaw(self) -> None:
        frozen, self._frozen = self._frozen, {}
        self.redo(frozen)

    def apply(self, changes: Changes, now: float, breathe: Callable[[], None]) -> None:
        current = self._engine.flows
        # Removals first: a flow that has ended and begun again has the same rules.
        for flow in changes.flows:
            if current.get(flow.key) is not flow:
                self._remove(flow, now)
        for count, flow in enumerate(changes.flows):
            if current.get(flow.key) is flow:
                self._update(flow, now)
            if count % 64 == 63:
                breathe()
        calls = sorted(changes.calls, key=lambda call: call[1] in call[0].calls)
        for count, (flow, connection) in enumerate(calls):
            if flow in self.installed:
                self._update_call(flow, self.installed[flow], connection)
            if count % 64 == 63:
                breathe()

    def _update(self, flow: Flow, now: float) -> None:
        src, dst = self._hosts.by_name.get(flow.key.src), self._hosts.by_name.get(flow.key.dst)
        if src is None or dst is None:
            self._remove(flow, now)
            return
        switch = src.end[0]
        identity = self._edge.class_id(flow.key.traffic_class), src.index, dst.mac
        state = self.installed.get(flow)
        if state and (state.counters.switch is not switch or state.identity != identity):
            self._remove(flow, now)
            state = None
        if state and switch.session is None:
            self._frozen[flow] = None
            return
        fresh = state is None
        state = state or self.installed.setdefault(
            flow, Installed(self._counters[switch], identity)
        )
        lanes = list(state.meters)
        by_splitter = self._splitters.wanted_by(flow)
        self._set_meters(flow, state, by_splitter and self._splitters.marks(flow))
        shape = (flow.routing, flow.buckets, bool(flow.small_limit), tuple(state.meters), dst.index)
        if shape != state.shape or by_splitter:
            state.shape = shape
            self._set_rules(flow, state, src, dst, now)
        if fresh or lanes != list(state.meters):
            for connection in flow.calls:
                self._update_call(flow, state, connection)

    def _set_meters(self, flow: Flow, state: Installed, marked: bool) -> None:
        switch = state.counters.switch
        enforced = self._engine.control.enforcement != "none" and not flow.dropped
        wanted = bands(flow, marked) if enforced else {}
        for lane in [lane for lane in state.meters if lane not in wanted]:
            self._drop_meter(flow, state, lane)
        for lane, band in wanted.items():
            number = state.meter(lane) or switch.meter_ids.take((flow.key, lane))
            if number:
                entry = rate_meter(number, band, 1.0 if lane == SMALL else state.framing)
                state.meters[lane] = entry, state.counters.tally(meter_key(number))
                switch.want(entry)
            elif switch.has_meters:
                switch.complain("has no room for more meters; Fairlane does without them")
        state.counters.needs_rules |= WHOLE not in state.meters

    def _drop_meter(self, flow: Flow, state: Installed, lane: int) -> None:
        entry, _ = state.meters.pop(lane)
        state.counters.switch.unwant(entry)
        state.counters.switch.meter_ids.free((flow.key, lane))
        del state.counters.tallies[entry.key]

    def _set_rules(self, flow: Flow, state: Installed, src: Host, dst: Host, now: float) -> None:
        counters, old_rules, old_paths = state.counters, state.rules, state.paths
        switch, make = counters.switch, pipeline.FlowMatch(*state.identity)
        state.paths, rules, group = [], [], 0
        tree = self._core.tree_label(dst.end[0].name)

        def label_of(path: Path, own: bool) -> int:
            if not own or not path:
                return tree
            state.paths.append(path)
            return self._core.take(path) or tree

        paths = [] if flow.dropped else flow.paths
        labels = [label_of(path, flow.placed or n > 0) for n, path in enumerate(paths)]
        addresses = [pipeline.label(label, dst.index) for label in labels]
        meter = state.meter(WHOLE)
        service = self._splitters.carry(flow, src, dst, labels)
        if not paths:
            rules.append(
                make.dropped()
                if flow.dropped
                else make.along(pipeline.label(tree, dst.index), meter)
            )
        elif service:
            rules.append(make.to_splitter(*service, meter))
        elif len(paths) == len(flow.buckets) and flow.split == "connection":
            group = switch.group_ids.take(flow.key)
            ports = [self._wiring.end_of[path[0]][1] for path in paths]
            rules.append(make.spread(group, addresses[0], meter))
            rules.append(pipeline.select(group, list(zip(flow.buckets, addresses, ports))))
            rules.extend(make.along(address, meter, n) for n, address in enumerate(addresses, 1))
        else:
            rules.append(make.along(addresses[0], meter))
        if paths and flow.small_limit:
            address = pipeline.label(label_of(flow.small_path, flow.small_placed), dst.index)
            rules.append(make.along(address, state.meter(SMALL), SMALL))

        state.rules = rules
        for entry in rules:
            switch.want(entry)
        for entry in old_rules:
            switch.unwant(entry)
        for path in old_paths:
            self._core.give_back(path, now)
        counters.tallies[rules[0].key] = state.by_rule
        self._set_group(flow, state, group)

    def _set_group(self, flow: Flow, state: Installed, group: int) -> None:
        buckets = state.counters.buckets
        if state.group and not group:
            del buckets[state.group]
            state.counters.switch.group_ids.free(flow.key)
        elif group and len(buckets.get(group, ())) != len(flow.buckets):
            buckets[group] = [Tally() for _ in flow.buckets]
        state.group = group

    def _update_call(self, flow: Flow, state: Installed, connection: Connection) -> None:
        counters, call = state.counters, flow.calls.get(connection)
        old = state.calls.pop(connection, None)
        if call is not None:
            lane = DATAGRAMS if call.lane == UNPINNED and connection.protocol != TCP else call.lane
            meter = 0 if lane in (UNPINNED, SMALL) else state.meter(lane)
            entry = pipeline.connection_rule(*state.identity, connection, call.lane, meter)
            state.calls[connection] = entry, counters.tally(entry.key)
            counters.switch.want(entry)
        elif old is not None:
            counters.switch.unwant(old[0])
            counters.tallies.pop(old[0].key, None)

    def _remove(self, flow: Flow, now: float) -> None:
        self._frozen.pop(flow, None)
        self._splitters.forget(flow)
        state = self.installed.pop(flow, None)
        if state is None:
            return
        for entry in (*state.rules, *(entry for entry, _ in state.calls.values())):
            state.counters.switch.unwant(entry)
            state.counters.tallies.pop(entry.key, None)
        for lane in list(state.meters):
            self._drop_meter(flow, state, lane)
        for path in state.paths:
            self._core.give_back(path, now)
        self._set_group(flow, state, 0)
