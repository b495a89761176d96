"""The control loop's state, and the events that change it."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from fairlane.engine import contention, lanes, limits, pinning, placement
from fairlane.engine.allocation import Allocation, Floats, route_of
from fairlane.engine.classes import Classes
from fairlane.engine.flow import SMALL, TCP, UDP, Call, Connection, Flow, FlowKey, Reading
from fairlane.engine.guarantees import Guarantees, pool_twins
from fairlane.engine.router import MANY_FLOWS, Router
from fairlane.engine.routes import Routes
from fairlane.model.network import Control
from fairlane.model.policy import Policy, TrafficClass
from fairlane.model.topology import Path, Topology

#: The most connections of one host that get a rule each.
MAX_HOST_CALLS = 512
#: The routing effort of one round, per second of the interval. See `Router.effort`.
_EFFORT = 120_000
#: The most flows that are routed on their first packet, between two looks at the counters.
_EARLY_ROUTES = 16


@dataclass
class Changes:
    """What the switches have not been told yet. A flow or call that is gone is to be removed."""

    flows: dict[Flow, None] = field(default_factory=dict)
    calls: dict[tuple[Flow, Connection], None] = field(default_factory=dict)
    classes: bool = False


class Engine:
    """Measure, admit, route, allocate, split. `plan` and the live controller both drive it."""

    def __init__(
        self, topology: Topology, control: Control, classes: Sequence[TrafficClass] = ()
    ) -> None:
        self.topology, self.control = topology, control
        self.classes = Classes(classes)
        self.router = Router(topology, control)
        self.routes = Routes(self.router)
        self.guarantees = Guarantees(self.router)
        self.flows: dict[FlowKey, Flow] = {}
        self.changes = Changes(classes=True)
        #: Whether a flow can be handed to a splitter.
        self.can_split: Callable[[Flow], bool] = lambda flow: True
        #: Something has happened that should not wait for the next round.
        self.hurry = False
        #: The arcs whose ports have weighted queues, with the rates of their shapers.
        self.queued: Mapping[int, float] = {}
        #: Load on each arc that no flow accounts for, and that is taken off first.
        self.background: Floats | float = 0.0
        self.moves = 0
        self.allocation = Allocation(topology, self.router.usable, [])
        self._room: list[float] = []
        self._host_calls: Counter[str] = Counter()
        self._between: defaultdict[tuple[str, ...], list[Flow]] = defaultdict(list)
        self._fresh: set[Flow] = set()
        #: Flows with a new connection, which may be about to send.
        self._opened: dict[Flow, None] = {}
        self._early_routes = _EARLY_ROUTES

    @property
    def watched(self) -> Collection[Flow]:
        """The flows that are worth a glance between rounds. Among many, one end changes little."""
        return self._opened if len(self.flows) > MANY_FLOWS else self.flows.values()

    def take_changes(self) -> Changes:
        changes, self.changes = self.changes, Changes()
        return changes

    # Traffic

    def packet(self, now: float, key: FlowKey, connection: Connection | None) -> Flow:
        """A switch has seen a packet that no connection's rule matches."""
        flow = self.flows.get(key)
        if flow is None:
            flow = self.add_flow(now, key)
            if flow.policy.reserved:
                self._judge(flow, now)
            self.announce(flow)
        elif flow.refusal and connection not in flow.calls and now - flow.judged > 0.5:
            self._judge(flow, now)
        if connection is not None and connection not in flow.calls:
            flow.active = now
            self.add_call(now, flow, connection, lanes.first_lane(flow, connection))
            if connection.protocol == UDP and not flow.streams and not flow.flood:
                # Until it is measured: a flood's first burst would cost others their handshakes.
                flow.flood, flow.yields = True, False
                self.announce(flow)
            if not flow.sending and not flow.dropped and flow not in self._opened:
                self._open(now, flow, connection)
        return flow

    def _open(self, now: float, flow: Flow, connection: Connection) -> None:
        """A flow that was not sending may be about to. Most transfers end before the next round."""
        self._opened[flow], flow.opened = None, now
        flow.demand.take_off()
        flow.policed = False
        src_ip, dst_ip, protocol, src_port, dst_port = connection
        asked = Connection(dst_ip, src_ip, protocol, dst_port, src_port)
        is_answer = any(asked in other.calls for other in flow.opposite)
        if protocol == TCP and self._early_routes and not is_answer and not flow.fixed:
            self._early_routes -= placement.place_early(self.router, flow, self._new_flow_rates())
        self.announce(flow)

    def add_flow(self, now: float, key: FlowKey, standing: bool = False) -> Flow:
        name = key.traffic_class
        rank = (-self.classes.priority[name], key.src, key.dst)
        flow = Flow(key, self.classes.by_name[name].policy, rank, now, standing)
        self.flows[key] = flow
        self._between[key.src, key.dst].append(flow)
        flow.opposite = self._between[key.dst, key.src]
        self._use_default_paths(flow)
        if flow.policy.path is not None and not flow.policy.reserved:
            path = self.router.pinned(flow, self.topology.capacity)
            if path is not None:
                flow.move_to(path)
        self.set_first_limit(flow)
        return flow

    def add_call(self, now: float, flow: Flow, connection: Connection, lane: int) -> None:
        if len(flow.calls) < lanes.MAX_CALLS and self._host_calls[flow.key.src] < MAX_HOST_CALLS:
            flow.calls[connection] = Call(now, lane)
            self._host_calls[flow.key.src] += 1
            self.changes.calls[flow, connection] = None
            if lane == SMALL and not flow.small_limit:
                flow.small_limit = lanes.small_allowance(flow)
                self.announce(flow)

    def remove_call(self, flow: Flow, connection: Connection) -> None:
        flow.calls.pop(connection, None)
        self._host_calls[flow.key.src] -= 1
        self.changes.calls[flow, connection] = None

    def remove_flow(self, flow: Flow) -> None:
        for connection in list(flow.calls):
            self.remove_call(flow, connection)
        del self.flows[flow.key]
        pair = flow.key[1:]
        self._between[pair].remove(flow)
        if not self._between[pair] and not flow.opposite:
            del self._between[pair]
            self._between.pop(pair[::-1], None)
        if flow.standing:
            self.classes.remove(flow.key.traffic_class)
            self.changes.classes = True
        self.guarantees.release(flow)
        self.routes.leave(flow)
        self._opened.pop(flow, None)
        self.changes.flows[flow] = None

    def make_bulk(self, now: float, flow: Flow, demand: float = math.inf) -> None:
        flow.demand.rate = demand
        self._start(now, flow)

    def _start(self, now: float, flow: Flow) -> None:
        flow.bulk, flow.sending, flow.quiet = True, True, 0
        self.routes.arrive(flow, now)
        self.hurry = True

    def _pause(self, flow: Flow) -> None:
        flow.sending, flow.streams = False, 0
        for call in flow.calls.values():
            call.large = False
        self.routes.leave(flow)
        self.hurry = True

    def _judge(self, flow: Flow, now: float) -> None:
        if self.guarantees.request(flow, now):
            self._admitted(flow, now)

    def _admitted(self, flow: Flow, now: float) -> None:
        # Its guarantee holds from the first packet, not from the first measurement.
        self.make_bulk(now, flow)
        self.set_first_limit(flow)
        self.announce(flow)

    def set_first_limit(self, flow: Flow) -> None:
        route, room = (
            route_of(self.topology, flow, flow.paths[0] if flow.paths else ()),
            self._new_flow_rates(),
        )
        limits.first_limit(flow, min(room[arc] for arc in route))

    def _new_flow_rates(self) -> list[float]:
        if len(self._room) != len(self.topology.capacity):
            self._room = self.router.usable.tolist()
            known = self.allocation.shares().new_flow_rate().tolist()
            self._room[: len(known)] = map(min, known, self._room)
        return self._room

    # The round

    def observe(
        self,
        now: float,
        readings: Mapping[Flow, Reading],
        breathe: Callable[[], None] = lambda: None,
    ) -> None:
        """Take in counters. A flow without a reading keeps its estimates."""
        interval, idle = self.control.interval, self.control.idle
        for flow, reading in readings.items():
            flow.reading = reading
        breathe()
        for count, (flow, reading) in enumerate(readings.items()):
            if count % 256 == 255:
                breathe()
            if self.flows.get(flow.key) is not flow:
                continue
            if reading.main.offered or reading.small.offered:
                flow.active = now
            elif not flow.standing and now - flow.active > idle - 0.2 * interval:
                self.remove_flow(flow)
                continue
            streams = flow.streams
            bulk = not flow.dropped and lanes.judge(flow)
            flow.bulk &= bulk
            for connection in lanes.sort_calls(flow, now, interval, idle):
                if connection in flow.calls:
                    self.changes.calls[flow, connection] = None
                else:
                    self.remove_call(flow, connection)
            flow.yields, flow.flood = lanes.yields(flow), limits.is_flood(flow)
            sending = bulk and not flow.quiet and not lanes.has_paused(flow, reading)
            if sending and not flow.sending:
                self.make_bulk(now, flow, flow.demand.rate if flow.bulk else math.inf)
            elif flow.sending and not sending:
                self._pause(flow)
            flow.evading = bool(self.queued) and contention.evades_queue(flow, now)
            self.routes.measured(flow, now, streams)
            if flow.dropped and reading.main.offered and self.guarantees.retry(flow):
                self._admitted(flow, now)
            self._fresh.add(flow)

    def glance(self, now: float, readings: Mapping[Flow, Reading]) -> None:
        """Take in a moment's counters. They tell who is sending, but not how much it wants."""
        for flow, reading in readings.items():
            if self.flows.get(flow.key) is not flow or flow.dropped:
                continue
            if flow.sending:
                if lanes.has_paused(flow, reading):
                    self._pause(flow)
            elif lanes.is_heavy(flow, reading):
                if not flow.bulk:
                    flow.reading, flow.acks = reading, False
                    flow.demand.take_off()
                self._start(now, flow)
        since = now - self.control.interval / 2
        self._opened = {f: None for f in self._opened if not f.sending and f.opened > since}
        self._room, self._early_routes = [], _EARLY_ROUTES

    def decide(
        self, now: float, breathe: Callable[[], None] = lambda: None, effort: float | None = None
    ) -> None:
        """Route what is due, allocate, and note what changed. `breathe` is called between steps."""
        self.hurry = False
        self.router.effort = effort or _EFFORT * self.control.interval
        # One pass: with thousands of flows, fetching each from memory is most of the cost.
        standing, carried, spread, exempt = [], [], [], []
        for flow in self.flows.values():
            if flow.displaced and self.guarantees.retry(flow):
                self.routes.unsettle()
            if flow.policy.split != flow.split or flow.split == "packet":
                self._choose_split(flow)
            if flow.standing:
                standing.append(flow)
            if flow.paths and not flow.dropped:
                carried.append(flow)
                if len(flow.paths) > 1:
                    spread.append(flow)
                if flow.exempt:
                    exempt.append(flow)
        by_name = self.classes.by_name
        pool_twins(standing, {flow: by_name[flow.key.traffic_class].match for flow in standing})
        for flow in spread:
            placement.trim(self.router, flow)
        breathe()
        self.routes.update(carried, breathe)
        self._allocate(carried, exempt)
        breathe()
        if self.routes.place_small(self.allocation):
            self._allocate(carried, exempt)
        self.allocation.write_back()
        contention.count_rivals(self.allocation, self.queued, self.router.usable)
        breathe()
        for count, flow in enumerate(carried):
            self._enforce(flow, now)
            if flow in self._fresh:
                self._fresh.remove(flow)
                flow.remember(now)
            if count % 256 == 255:
                breathe()
        for flow in self._fresh:
            flow.remember(now)
        self._fresh, self._room = set(), []

    def _choose_split(self, flow: Flow) -> bool:
        split: str = flow.policy.split
        if split == "packet" and not self.can_split(flow):
            split = "connection"
        changed, flow.split = split != flow.split, split
        if changed:
            self.routes.unsettle()
        return changed

    def _allocate(self, flows: Sequence[Flow], with_small_traffic: Sequence[Flow]) -> None:
        exempt = [0.0] * len(self.topology.capacity)
        for flow in with_small_traffic:
            path = flow.small_path if flow.bulk else flow.paths[0]
            for arc in route_of(self.topology, flow, path):
                exempt[arc] += flow.exempt
        usable = self.router.usable
        capacity = np.maximum(usable - exempt - self.background, usable / 2)
        self.allocation = Allocation(self.topology, capacity, flows, self.control.paths)

    def _enforce(self, flow: Flow, now: float) -> None:
        if len(flow.paths) > 1 or flow.buckets:
            moved = pinning.pin(flow)
            for connection in moved:
                self.changes.calls[flow, connection] = None
            pinning.steer(flow, self.control.interval, flow in self._fresh, moved)
        limits.set_limits(flow, now, self.control.interval)
        self.announce(flow)

    def announce(self, flow: Flow) -> None:
        """Note the flow as changed if what the switches should do with it is different."""
        held = (flow.limit, *flow.path_limits) if flow.held or flow.policy.mark else ()
        meters = held, flow.yields, flow.flood, len(flow.path_limits), flow.small_limit
        decision, old = (*flow.routing, meters, flow.buckets), flow.decision
        if decision != old:
            was_placed = bool(old) and old[1]
            self.moves += was_placed and old[0][:1] != decision[0][:1]
            flow.decision = decision
            self.changes.flows[flow] = None

    # The network

    def attach(self, host: str, switch: str, capacity: float, down: float | None = None) -> None:
        """`down` is the capacity towards the host, where that differs."""
        topology = self.topology
        arc, both = topology.uplink.get(host), (capacity, capacity if down is None else down)
        known = arc is not None and (topology.capacity[arc], topology.capacity[arc ^ 1]) == both
        if known and topology.switch_of(host) == switch:
            return
        topology.attach(host, switch, capacity)
        topology.capacity[topology.uplink[host] ^ 1] = both[1]
        if arc is None:
            self.router.capacity_changed()
            self._room = []
        else:
            self.topology_changed()

    def set_queued(self, queued: Mapping[int, float]) -> None:
        self.hurry |= queued != self.queued and bool(self.flows)
        self.queued = queued

    def detach(self, host: str) -> None:
        for flow in [flow for key, flow in self.flows.items() if host in key[1:]]:
            self.remove_flow(flow)
        self._host_calls.pop(host, None)
        self.topology.detach(host)

    def topology_changed(self) -> None:
        """Links or hosts have changed. Flows that lost a path take the default one at once."""
        self.router.topology_changed()
        self._room = []
        for flow in self.flows.values():
            sound = [path for path in flow.paths if self._joins(flow, path)]
            if sound != flow.paths or not sound or flow.policy.path is not None:
                flow.placed = bool(sound) and sound[0] == flow.paths[0]
                flow.paths = sound if flow.placed else []
                self.routes.wait(flow)
            flow.small_placed = flow.small_placed and self._joins(flow, flow.small_path)
            self._use_default_paths(flow)
        self.guarantees.topology_changed(self.flows.values())
        self.routes.unsettle()
        self.hurry = bool(self.flows)
        for flow in self.flows.values():
            if len(flow.paths) != len(flow.potential):
                flow.rates, flow.potential, flow.path_limits, flow.buckets = [], [], [], ()
                del flow.paths[1:]
                for connection in pinning.pin(flow):
                    self.changes.calls[flow, connection] = None
            self.announce(flow)

    def _joins(self, flow: Flow, path: Path) -> bool:
        topology = self.topology
        src, dst = self.router.ends(flow)
        if not path:
            return src == dst
        ends = topology.tail[path[0]], topology.head[path[-1]]
        return ends == (src, dst) and topology.is_up(path)

    def _use_default_paths(self, flow: Flow) -> None:
        if flow.placed and flow.small_placed:
            return
        path = self.router.default_path(*self.router.ends(flow))
        if not flow.placed:
            flow.paths = [] if path is None else [path]
        if not flow.small_placed:
            flow.small_path = path or ()

    def splitters_changed(self) -> None:
        for flow in self.flows.values():
            if flow.policy.mark or flow.policy.split == "packet":
                self.changes.flows[flow] = None
                self.hurry |= self._choose_split(flow)

    # Policy

    def set_control(self, control: Control) -> None:
        if control == self.control:
            return
        rule = self.control.routing, self.control.exponent
        self.control = self.router.control = control
        self.router.topology_changed()
        self.guarantees.control_changed(self.flows.values())
        self.topology_changed()
        for flow in self.flows.values():
            self.changes.flows[flow] = None
            if rule != (control.routing, control.exponent):
                self.routes.wait(flow)

    def set_classes(self, now: float, classes: Collection[TrafficClass]) -> None:
        """Replace the classes, but for reservations. Flows that still match keep going."""
        old, self.classes = self.classes, Classes(classes)
        for flow in list(self.flows.values()):
            was = old.by_name[flow.key.traffic_class]
            new = self.classes.by_name.get(was.name)
            if flow.standing:
                self.classes.add_reservation(was)
            elif new is None or new.match != was.match:
                self.remove_flow(flow)
            elif new.policy != flow.policy:
                self.set_policy(now, flow, new.policy)
        self.changes.classes = True

    def change_class(self, now: float, changed: TrafficClass) -> None:
        """Give a class another policy, with the same match."""
        self.classes.by_name[changed.name] = changed
        for key, flow in self.flows.items():
            if key.traffic_class == changed.name:
                self.set_policy(now, flow, changed.policy)

    def set_policy(self, now: float, flow: Flow, policy: Policy) -> None:
        old, flow.policy = flow.policy, policy
        if (old.reserved, old.path) != (policy.reserved, policy.path):
            self.guarantees.release(flow)
            self.routes.wait(flow)
            if policy.reserved:
                self._judge(flow, now)
        self.routes.unsettle()
        self.changes.flows[flow], self.hurry = None, True
