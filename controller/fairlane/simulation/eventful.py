"""The simulator for a network that changes: links fail, policies change, reservations come."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import partial

from fairlane.admission import Admitted
from fairlane.formats.matching import class_of
from fairlane.model.events import Event, LinkEvent, PolicyEvent, ReserveEvent
from fairlane.model.network import Network
from fairlane.model.policy import DEFAULT_CLASS
from fairlane.model.reservation import Reservation
from fairlane.model.topology import Path, Topology
from fairlane.simulation.simulator import Signalling, Simulator
from fairlane.simulation.traffic import Flow, Kind


@dataclass
class Effect:
    """What an event did to the flows that were under way."""

    at: float
    #: The flows that it stopped, each with when it sent again. None: it never did.
    stopped: dict[int, float | None] = field(default_factory=dict)
    #: The id of its reservation, if that found no room.
    refused: str | None = None


@dataclass
class _Standing:
    """A reservation. The flows that it covers share it, as the controller makes them one flow."""

    reservation: Reservation
    flows: dict[Flow, None] = field(default_factory=dict)


class EventfulSimulator(Simulator):
    """A flow that loses its path is routed again, or waits until there is one.

    With `patient`, a flow whose reserved rate is refused waits too, and asks again when room may
    have come, as a sender in the lab does. Otherwise it is a call, and is lost.
    """

    def __init__(
        self,
        network: Network,
        topology: Topology,
        kinds: Collection[Kind],
        signalling: Signalling,
        patient: bool,
    ) -> None:
        super().__init__(topology, network.control, kinds, signalling, network.tenants)
        self._patient, self._rigid = patient, False
        self._hosts = {host.name: host for host in network.hosts}
        # The topology's capacities are less any steady load, which stays as links change.
        self._steady = [
            whole - left if whole < math.inf else 0.0
            for whole, left in zip(Topology.of(network).capacity, topology.capacity)
        ]
        #: Every flow that has arrived, and has neither ended nor been lost.
        self._present: dict[Flow, None] = {}
        self._waiting: dict[Flow, None] = {}
        #: The path that each reserved flow had before a failure moved it.
        self._home: dict[Flow | str, Path] = {}
        #: Arcs that lose everything, but that routing still believes in.
        self._unnoticed: set[int] = set()
        self._policies: list[PolicyEvent] = []
        self._standing: dict[str, _Standing] = {}
        self._stopped_by: dict[Flow, Effect] = {}
        self._sent: defaultdict[str, float] = defaultdict(float)

    def apply(self, event: Event) -> Effect:
        """Let the event happen now."""
        effect = Effect(self.now)
        if isinstance(event, LinkEvent):
            self._change_link(event, effect)
        elif isinstance(event, PolicyEvent):
            self._policies.append(event)
            self._again([flow for flow in self._present if self._takes(flow, event)])
        elif isinstance(event, ReserveEvent):
            effect.refused = None if self._reserve(event.reservation) else event.reservation.id
        elif event.reservation_id in self._standing:
            self._admission.release(event.reservation_id)
            self._again(self._standing.pop(event.reservation_id).flows)
        self._retry()
        self.settle()
        return effect

    def sent(self) -> dict[str, float]:
        """The bits that each kind has sent so far."""
        bits = self._sent.copy()
        for flow in self.active.values():
            bits[flow.request.kind.name] += flow.sent_by(self.now)
        return bits

    def _welcome(self, flow: Flow) -> None:
        for event in self._policies:
            self._takes(flow, event)
        self._present[flow] = None
        request = flow.request
        if self._patient and request.duration < math.inf:
            # Its sender keeps to the schedule, whether or not it gets through.
            self.at(request.start + request.duration, partial(self._give_up, flow))
        self._place(flow, signalled=True)

    def _place(self, flow: Flow, signalled: bool) -> None:
        """Give a flow that is not sending a path, or let it wait."""
        self._waiting.pop(flow, None)
        request, policy = flow.request, flow.request.kind.policy
        flow.maximum = min(policy.maximum, request.peak)
        standing = self._cover(flow)
        was_admitted = flow in self._home
        flow.admitted = True
        if standing:
            path = self._admission.path_of(standing.reservation.id)
        elif policy.reserved:
            path = self._admit(flow, learn=not flow.legs and self.now == request.start)
        else:
            path = None
        refused = not flow.admitted
        if refused and path is None and not self._patient:
            self._give_up(flow)
            return
        if path is None and (was_admitted or not refused):
            # A flow that loses its guarantee goes on without one.
            path = self._router.first_path(flow)
        if refused and self._patient:
            self._waiting[flow] = None
        if path is None or not self.topology.is_up(self._route(flow, path)):
            self._waiting[flow] = None
            if not refused:
                self._open(flow)
                self.settle()
            return
        self._start(flow, path, policy.reserved if flow.admitted else 0.0, signalled)

    def _begin(self, flow: Flow) -> None:
        route = self._route(flow, flow.legs[0].path)
        if self._unnoticed.intersection(route):
            self._open(flow)
            self._waiting[flow] = None
            self.settle()
            return
        super()._begin(flow)
        if flow in self._stopped_by:
            self._stopped_by.pop(flow).stopped[flow.number] = self.now
        for standing in self._standing.values():
            if flow in standing.flows:
                self._divide(standing)

    def _add_paths(self, flow: Flow) -> None:
        covered = any(flow in standing.flows for standing in self._standing.values())
        if not self._unnoticed and not covered:
            super()._add_paths(flow)

    def _optimise(self) -> None:
        # Legs on a silent link would carry traffic here, so the solver waits until it is noticed.
        if not self._unnoticed:
            super()._optimise()

    def _end(self, flow: Flow) -> None:
        super()._end(flow)
        # It has no legs if no path ever joined its hosts.
        flow.admitted = flow.admitted and bool(flow.legs)
        self._sent[flow.request.kind.name] += flow.sent_by(self.now)
        del self._present[flow]
        self._waiting.pop(flow, None)
        self._home.pop(flow, None)
        for standing in self._standing.values():
            if flow in standing.flows:
                del standing.flows[flow]
                self._divide(standing)
        if flow.request.kind.policy.reserved and self._waiting:
            # Later in this instant, when all that ends now has ended.
            self.at(self.now, self._retry)

    def _give_up(self, flow: Flow) -> None:
        if flow.number in self.active:
            self._end(flow)
        elif flow in self._present:
            self.lift(flow)
            self._admission.release(flow.number)
            del self._present[flow]
            self._waiting.pop(flow, None)

    def _again(self, flows: Iterable[Flow], signalled: bool = False) -> None:
        """Place each flow anew, around all the others."""
        for flow in list(flows):
            if flow in self._present:
                self.lift(flow)
                self.settle()
                self._place(flow, signalled)

    def _retry(self) -> None:
        for flow in list(self._waiting):
            # What a silent link has stopped, nobody yet knows to move.
            routes = (self._route(flow, leg.path) for leg in flow.legs)
            if not any(map(self._unnoticed.intersection, routes)):
                self._again([flow], signalled=not flow.sending)

    def _route(self, flow: Flow, path: Path) -> Path:
        return self.topology.route(flow.request.src, flow.request.dst, path)

    def _takes(self, flow: Flow, event: PolicyEvent) -> bool:
        """Change the flow's policy, if the event is for it."""
        kind = flow.request.kind
        named = kind.spec is not None and kind.spec.name == event.flow
        if not named and event.traffic_class != kind.traffic_class:
            return False
        policy = event.applied_to(kind.policy)
        flow.request = flow.request._replace(kind=replace(kind, policy=policy))
        if policy.reserved != kind.policy.reserved:
            self._admission.release(flow.number)
            self._home.pop(flow, None)
        return True

    def _change_link(self, event: LinkEvent, effect: Effect) -> None:
        topology = self.topology
        arc = topology.uplink[event.link] if isinstance(event.link, str) else 2 * event.link
        arcs = {arc, arc ^ 1}
        if event.state is None and event.capacity is None:
            return
        crossing = [
            flow
            for flow in self._present
            if flow not in self._waiting or flow.sending
            if any(arcs.intersection(self._route(flow, leg.path)) for leg in flow.legs)
        ]
        fails = event.state in ("down", "silent")
        for flow in crossing:
            if fails and flow.sending:
                effect.stopped[flow.number], self._stopped_by[flow] = None, effect
            self.lift(flow)
            self._waiting[flow] = None
        if event.capacity is not None:
            for each in arcs:
                topology.capacity[each] = max(event.capacity - self._steady[each], 0.0)
                usable = topology.capacity[each] * (1 - self._control.headroom)
                self.allocation.tiers[0].resize(each, usable)
        if event.state == "silent" and topology.up[arc]:
            self._unnoticed |= arcs
            delay = self.signalling.detection
            self.at(
                self.now + (self._control.interval if delay is None else delay),
                partial(self._notice, arcs),
            )
            return
        if event.state:
            self._unnoticed -= arcs
            topology.up[arc] = topology.up[arc ^ 1] = not fails
        self._topology_changed()
        if not fails:
            self._again(flow for flow in crossing if flow not in self._stopped_by)
            self._return_home()
            # Flows that went round may now have a better way, as the controller would find.
            self._again(flow for flow in self._present if flow.sending)

    def _notice(self, arcs: set[int]) -> None:
        if arcs <= self._unnoticed:
            self._unnoticed -= arcs
            for arc in arcs:
                self.topology.up[arc] = False
            self._topology_changed()
            self._retry()

    def _topology_changed(self) -> None:
        self._router.topology_changed()
        held = {flow.number: flow for flow in self._present}
        paths = {key: self._admission.path_of(key) for key in (*held, *self._standing)}
        for key in self._admission.topology_changed():
            assert isinstance(key, (int, str))
            self._home.setdefault(held[key] if isinstance(key, int) else key, paths[key] or ())
            if isinstance(key, int):
                self.lift(held[key])
                self._waiting[held[key]] = None
        for standing in self._standing.values():
            if self._admission.path_of(standing.reservation.id) is None:
                self._book(standing.reservation)
                self._again(flow for flow in standing.flows if flow.sending)
        self.settle()

    def _return_home(self) -> None:
        for owner, path in list(self._home.items()):
            if isinstance(owner, str):
                back = owner not in self._standing or self._book(
                    self._standing[owner].reservation, [path]
                )
            elif owner in self._present and owner.request.kind.policy.reserved:
                _, src, dst, kind, *_ = owner.request
                answer = self._admission.request(
                    owner.number, src, dst, kind.policy.reserved, [path], learn=False
                )
                back = isinstance(answer, Admitted)
            else:
                back = True
            if back:
                del self._home[owner]

    def _reserve(self, reservation: Reservation) -> bool:
        if not self._book(reservation):
            return False
        self._standing[reservation.id] = _Standing(reservation)
        self._again([flow for flow in self._present if self._cover(flow)])
        return True

    def _book(self, reservation: Reservation, paths: list[Path] | None = None) -> bool:
        wish = reservation.id, reservation.src, reservation.dst, reservation.rate
        new = reservation.id not in self._standing
        return isinstance(self._admission.request(*wish, paths, learn=new), Admitted)

    def _cover(self, flow: Flow) -> _Standing | None:
        """The reservation that the flow's packets match, which then counts it among its own."""
        spec = flow.request.kind.spec
        for standing in self._standing.values() if spec else ():
            classes = [standing.reservation.as_class()]
            if spec and class_of(spec, classes, self._hosts) is not DEFAULT_CLASS:
                standing.flows[flow] = None
                self._admission.release(flow.number)
                return standing
        return None

    def _divide(self, standing: _Standing) -> None:
        reservation = standing.reservation
        flows = [flow for flow in standing.flows if flow.sending]
        booked = self._admission.path_of(reservation.id) is not None
        part = 1 / max(len(flows), 1)
        paths = [flow.legs[0].path for flow in flows]
        for flow in flows:
            self.lift(flow)
        for flow, path in zip(flows, paths):
            flow.maximum = most = min(reservation.maximum * part, flow.request.peak)
            leg = self._leg(flow, path, reservation.rate * part if booked else 0.0, most)
            leg.weight = reservation.weight * part
            self.send(flow, [leg])
        self.settle()
