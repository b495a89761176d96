"""The controller: events from switches go in, messages come out. It knows no framework."""

from __future__ import annotations

import logging
from collections import Counter, deque
from collections.abc import Callable
from functools import partial

from fairlane.engine.engine import Engine
from fairlane.engine.reservations import Reservations
from fairlane.model.network import Network
from fairlane.model.topology import Path, Topology
from fairlane.openflow.compile import pipeline
from fairlane.openflow.compile.core import Core
from fairlane.openflow.compile.edge import Edge
from fairlane.openflow.compile.flooding import Flooding
from fairlane.openflow.compile.ingress import Ingress
from fairlane.openflow.compile.splitters import Background, Splitters
from fairlane.openflow.inventory.capacities import Capacities, Shapers
from fairlane.openflow.inventory.discovery import Cable, Discovery, End
from fairlane.openflow.inventory.hosts import Hosts
from fairlane.openflow.inventory.packets import Packets
from fairlane.openflow.inventory.roster import Roster
from fairlane.openflow.inventory.search import Search
from fairlane.openflow.inventory.switch import Switch
from fairlane.openflow.inventory.wiring import Wiring
from fairlane.openflow.protocol import replies, wire
from fairlane.openflow.protocol.session import Port, Session
from fairlane.openflow.reconcile import audit
from fairlane.openflow.reconcile.adoption import Adoption
from fairlane.openflow.reconcile.fabric import Fabric
from fairlane.openflow.telemetry.counters import Counters
from fairlane.openflow.telemetry.flood_share import FloodShare
from fairlane.openflow.telemetry.rounds import Rounds

log = logging.getLogger("fairlane")

#: Packets that may wait from one switch, and that are handled before anything else gets a turn.
_BACKLOG, _BATCH = 2048, 512
_TICK = 0.05
#: How long after the last switch has connected the network is taken as it is.
_LATECOMERS = 2.0
_NOT_MASTER = (1, 10)


class Controller:
    """The framework calls the event methods, which only queue. `step` does the work."""

    def __init__(
        self,
        network: Network,
        clock: Callable[[], float],
        background: Background = lambda job: job(),
    ) -> None:
        self.network, self.clock = network, clock
        self.totals: Counter[str] = Counter()
        self.engine = engine = Engine(Topology.of(network), network.control, network.classes)
        self.reservations = Reservations(engine)
        self.fabric = fabric = Fabric(self.totals)
        self.roster = Roster(fabric, network, self.totals)
        self.discovery = discovery = Discovery()
        self.capacities = capacities = Capacities()
        self.wiring = wiring = Wiring(engine.topology, discovery, capacities, network)
        self.hosts = hosts = Hosts(engine, capacities, network)
        self.counters: dict[Switch, Counters] = {}
        self._core = core = Core(fabric, wiring, engine.router)
        self.splitters = splitters = Splitters(fabric, engine, hosts, network, background)
        self.flooding = flooding = Flooding(
            fabric, engine, discovery, wiring, hosts, splitters.is_service
        )
        self._flood_share = FloodShare(fabric, engine, wiring, hosts, flooding)
        self._edge = edge = Edge(fabric, engine, discovery, hosts, core, flooding)
        self.ingress = Ingress(engine, hosts, wiring, core, edge, splitters, self.counters)
        self._search = search = Search(fabric, discovery, hosts, flooding)
        self.packets = Packets(
            fabric, engine, discovery, hosts, flooding, search, splitters, self.totals
        )
        self._adoption = Adoption(engine, discovery, wiring, hosts, core, edge)
        self.rounds = Rounds(engine, self.ingress, self.counters, clock, lambda: None)
        self.roster.on_up, self.roster.on_forget = self._switch_up, self._forget
        self.roster.on_first_read = self._adopt
        fabric.waves.neighbour = discovery.neighbour
        discovery.hosts_at, discovery.on_change = hosts.describe, self._cable_changed
        discovery.on_port, hosts.on_stray = self._redo_port, discovery.suspect
        hosts.admits = flooding.admits
        engine.topology_changed()
        #: The network has been found, so reservations can be placed.
        self.settled = self.packets.admitting = False
        #: Called when that happens, before flows are adopted.
        self.on_settled: Callable[[], None] = lambda: None
        #: Why the latest edit of the network file was not applied.
        self.refused_reload = ""
        self._wanted = self._confirmed = 0
        self._events: deque[Callable[[], object]] = deque()
        self._inbox: deque[tuple[Session, bytes]] = deque()
        self._ports: dict[End, None] = {}
        self._links_changed = self._topology_changed = self._tree_changed = False
        self._next_tick = self._next_upkeep = 0.0

    # Events

    def connected(self, session: Session) -> None:
        self._events.append(partial(self.roster.greet, session))

    def disconnected(self, session: Session) -> None:
        self._events.append(partial(self._part, session))

    def mismatched(self, peer: str) -> None:
        self._events.append(partial(self.roster.refuse, peer, self.clock()))

    def port_status(self, session: Session, port: Port, deleted: bool) -> None:
        self._events.append(partial(self._port_status, session, port, deleted))

    def multipart(self, session: Session, xid: int, message: bytes) -> None:
        """Also takes the reply to a role request."""
        session.heard = now = self.clock()
        self._events.append(partial(self._take_part, session, xid, message, now))

    def barrier_reply(self, session: Session, xid: int) -> None:
        session.heard = now = self.clock()
        self._events.append(partial(session.finish, xid, now))

    def error(self, session: Session, xid: int, error: tuple[int, int], data: bytes) -> None:
        self._events.append(partial(self._error, session, xid, error, data))

    def packet_in(self, session: Session, message: bytes) -> None:
        self.totals["packet_ins"] += 1
        if session.packets_queued - session.packets_handled < _BACKLOG:
            session.packets_queued += 1
            self._inbox.append((session, message))

    # Work

    def step(self) -> float:
        """Do what is due. Returns for how long there is nothing to do, unless an event comes."""
        while self._events:
            self._guarded(self._events.popleft())
        now = self.clock()
        self._follow_topology(now)
        for _ in range(min(len(self._inbox), _BATCH)):
            session, message = self._inbox.popleft()
            session.packets_handled += 1
            switch = self.roster.by_session.get(session)
            if switch is not None and switch.read:
                self._guarded(partial(self._take_packet, switch, message, now))
        if now >= self._next_tick:
            self._next_tick = now + _TICK
            self._tick(now)
        self.send()
        self._flood_share.account()
        if not self.fabric.paused and self.rounds.step():
            self.totals["rounds"] += 1
            self._flood_share.limit()
            self.send()
            self.rounds.sent()
        self._flush()
        if self._events or self._inbox:
            return 0.0
        return max(0.0, min(self._next_tick, self.rounds.due) - self.clock())

    def send(self) -> None:
        """Turn what has changed into messages."""
        now = self.clock()
        self._follow_topology(now)
        if not self.fabric.paused:
            self._compile(now)
        self.fabric.pump(now)
        self._flush()

    def has_caught_up(self) -> bool:
        """Whether the switches have confirmed the rules for the links and hosts that are known."""
        due = self.fabric.paused or self.hosts.changed or self._ports
        return self._wanted == self._confirmed and not due and self.discovery.is_quiet

    def set_network(self, network: Network) -> None:
        self.network = network
        for part in (self.roster, self.wiring, self.hosts, self.splitters):
            part.set_network(network)
        for switch in network.switches:
            self.engine.topology.add_switch(switch.name)
        self._links_changed = True
        self._follow_topology(self.clock())
        self.engine.set_control(network.control)
        self.engine.set_classes(self.clock(), network.classes)
        for connected in self.fabric.switches.values():
            self._ports.update(dict.fromkeys((connected, port) for port in connected.ports))

    def take_shapers(self, rates: Shapers) -> None:
        """All shaped ports, with the rates at which each and its far end send. None: not known."""
        old = self.capacities.shapers
        if rates == old:
            return
        self.capacities.shapers = dict(rates)
        for end in [end for end in {**old, **rates} if old.get(end) != rates.get(end)]:
            self.wiring.shaper_changed(end)
            self.hosts.shaper_changed(end)
        self._links_changed = True
        self._follow_topology(self.clock())

    def _guarded(self, work: Callable[[], object]) -> None:
        try:
            work()
        except Exception:
            # One bad message must not take the controller from all the others.
            log.exception("a message from a switch could not be handled")

    def _flush(self) -> None:
        for session in self.roster.sessions:
            session.flush()

    def _tick(self, now: float) -> None:
        for part in (
            self.roster,
            self.discovery,
            self.hosts,
            self._search,
            self.packets,
            self.capacities,
        ):
            part.tick(now)
        self._follow_topology(now)
        arrival = self.roster.last_arrival
        if self._adoption.active:
            if self._adoption.is_complete(now) and self.discovery.is_quiet:
                self._settle()
                self._adoption.finish(now)
                self.fabric.paused, self.packets.making_flows = False, True
                self.rounds.measure_first()
        elif arrival is not None and not self.settled and now >= self.discovery.settled_at:
            listed = bool(self.network.links) and self.wiring.complete
            if listed or now - arrival > _LATECOMERS:
                self._settle()
        if now >= self._next_upkeep and not self.fabric.paused:
            self._next_upkeep = now + 5 * _TICK
            self._core.tick(now)
            self._flood_share.tick(now)
            self._redo_users_of(self._core.mended())
            self.splitters.tick(now)
            self.splitters.prepare(now)

    def _settle(self) -> None:
        if not self.settled:
            self.settled = self.packets.admitting = True
            self.on_settled()

    def _follow_topology(self, now: float) -> None:
        if self._links_changed or self.hosts.changed:
            cables = self.discovery.cables
            crowded = {c for end in self.hosts.at if (c := cables.get(end)) and c.is_link}
            self._links_changed |= crowded != self.wiring.crowded
            self.wiring.crowded = crowded
        if self._links_changed:
            self._links_changed, self._tree_changed = False, True
            offline = {name for name, s in self.fabric.switches.items() if s.session is None}
            if self.wiring.update(offline):
                self.engine.topology_changed()
                self._topology_changed = True

    def _compile(self, now: float) -> None:
        engine, hosts = self.engine, self.hosts
        regrown = self._tree_changed or self.flooding.is_stale
        if regrown:
            self._regrow()
        ports, self._ports = self._ports, {}
        for end in ports:
            self._edge.update_port(end)
        macs, hosts.changed = list(hosts.changed), {}
        if macs or ports or self._topology_changed:
            roots = dict.fromkeys(switch.name for switch, _ in hosts.at)
            self._core.update(roots, self._topology_changed)
            self._edge.update_hosts(macs)
            self._search.forget_found(now)
        if regrown or ports:
            self.flooding.update({switch for switch, _ in ports})
            self._flood_share.limit()
        if macs or self._topology_changed:
            names = {hosts.by_mac[mac].name for mac in macs if mac in hosts.by_mac}
            self.ingress.redo(
                [
                    flow
                    for key, flow in engine.flows.items()
                    if self.wiring.rewired or flow.standing or not names.isdisjoint(key[1:])
                ]
            )
            self._topology_changed = self.wiring.rewired = False
        if macs or ports:
            self._wanted += 1
            self.fabric.when_confirmed(partial(setattr, self, "_confirmed", self._wanted))
        changes = engine.take_changes()
        if macs or ports or changes.classes:
            self._edge.update_classes()
        self.ingress.apply(changes, now, lambda: None)
        self.splitters.configure()

    def _regrow(self) -> None:
        flooding, hosts, had_islands = self.flooding, self.hosts, self.flooding.joins_islands
        for end in flooding.grow():
            self._redo_port(end)
            cable = self.discovery.cables.get(end)
            for each in cable.ends if cable else [end]:
                for host in list(hosts.at.get(each, ())):
                    hosts.relocate(host, flooding.doors(each))
        if had_islands or flooding.joins_islands:
            hosts.changed.update(dict.fromkeys(hosts.by_mac))
        self._tree_changed = False

    def _redo_port(self, end: End) -> None:
        self._ports[end] = None
        self._search.hurry()

    # Handlers

    def _switch_up(self, switch: Switch, now: float) -> None:
        self.engine.topology.add_switch(switch.name)
        if switch not in self.counters:
            self.counters[switch] = Counters(switch, self.clock)
        self.counters[switch].reconnected()
        self.discovery.switch_up(switch, now)
        for port in {*switch.ports, *switch.known_ports}:
            self._port_changed((switch, port), now)
        switch.known_ports = set(switch.ports)
        self.ingress.thaw()
        self._links_changed = True

    def _adopt(self, switch: Switch, contents: audit.Contents, now: float) -> None:
        if not self.settled:
            self._adoption.take(switch, contents, now)
            for rule in contents.rules:
                if (rule.table, rule.priority) == (pipeline.PORT, pipeline.CABLE_PORT):
                    port = replies.fields(rule.match).get(wire.IN_PORT, b"")
                    self.discovery.relaying.add((switch, int.from_bytes(port, "big")))
            self.fabric.paused = self._adoption.active
            self.packets.making_flows = not self._adoption.active

    def _part(self, session: Session) -> None:
        switch = self.roster.part(session, self.clock())
        if switch in self.counters:
            self.counters[switch].reconnected()
            self._links_changed = True

    def _forget(self, switch: Switch) -> None:
        self.discovery.forget(switch, self.clock())
        for host in [host for host in self.hosts.by_mac.values() if host.end[0] is switch]:
            self.hosts.remove(host)
        self._ports.update(dict.fromkeys((switch, port) for port in switch.known_ports))
        self.counters.pop(switch, None)
        self._flood_share.forget(switch)
        self.ingress.thaw()
        self._links_changed = True

    def _take_part(self, session: Session, xid: int, message: bytes, now: float) -> None:
        try:
            session.take_part(xid, message, now)
        except replies.Malformed:
            if session in self.roster.by_session:
                self.roster.by_session[session].complain("sent a malformed reply; it is ignored")

    def _take_packet(self, switch: Switch, message: bytes, now: float) -> None:
        try:
            port, metadata, data = replies.packet_in(message)
        except replies.Malformed:
            switch.complain("sent a malformed packet-in; it is ignored")
            return
        self.packets.take((switch, port), data, bool(metadata & pipeline.SENT), now)

    def _port_status(self, session: Session, port: Port, deleted: bool) -> None:
        old = session.ports.pop(port.number, None)
        if not deleted:
            session.ports[port.number] = port
        switch = self.roster.by_session.get(session)
        if switch is not None and switch.read and (deleted or old != port):
            (switch.known_ports.discard if deleted else switch.known_ports.add)(port.number)
            self.discovery.port_changed((switch, port.number), self.clock())
            self._port_changed((switch, port.number), self.clock())

    def _port_changed(self, end: End, now: float) -> None:
        self._redo_port(end)
        self._tree_changed |= end in self.discovery.cables
        self.hosts.port_changed(end, now)
        self.splitters.port_changed(end)
        self.packets.port_changed(end)

    def _cable_changed(self, cable: Cable) -> None:
        self.wiring.cable_changed(cable)
        self._links_changed = True
        if self.settled and cable.is_link:
            (a, _), (b, _) = cable.ends
            log.info("the link between %s and %s is %s", a, b, "up" if cable.working else "down")
        for end in cable.ends:
            self._redo_port(end)
            # Hosts that seemed to be here may be anywhere beyond. Those on a bridge are found anew.
            for host in list(self.hosts.at.get(end, ())):
                if cable.working and not self.hosts.is_in_place(host):
                    self.hosts.remove(host)
                else:
                    self.hosts.changed[host.mac] = None

    def _error(self, session: Session, xid: int, error: tuple[int, int], data: bytes) -> None:
        self.totals["openflow_errors"] += 1
        switch = self.roster.by_session.get(session)
        if session.awaits(xid):
            session.finish(xid, self.clock(), refused=True)
        elif error == _NOT_MASTER:
            self.roster.stand_back(session, self.clock())
        elif switch is not None:
            entry = audit.take_error(switch, error, data)
            path = self._core.refused(entry) if entry and entry.table == pipeline.LABEL else None
            if path is not None:
                self._redo_users_of({path})

    def _redo_users_of(self, paths: set[Path]) -> None:
        installed = self.ingress.installed if paths else {}
        self.ingress.redo([flow for flow in installed if paths.intersection(installed[flow].paths)])
