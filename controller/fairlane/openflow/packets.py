"""What the controller does with a packet from a host. Nothing is ever flooded between switches."""

from __future__ import annotations

from collections import Counter, deque
from functools import partial
from typing import Any

from fairlane.engine.engine import Engine
from fairlane.engine.flow import UDP, Connection, Flow, FlowKey
from fairlane.openflow import frames, wire
from fairlane.openflow.discovery import Discovery, End
from fairlane.openflow.fabric import Fabric
from fairlane.openflow.frames import Frame
from fairlane.openflow.hosts import Host, Hosts, ip_bytes
from fairlane.openflow.splitters import Splitters
from fairlane.openflow.switch import Switch
from fairlane.splitter import protocol

#: A frame that we flooded and that comes back within this time has gone round a loop.
_ECHO = 1.0
_MAX_HELD, _MAX_REMEMBERED = 1024, 4096
#: Hosts that have not been seen are asked for often at first, and later seldom.
_EAGER, _OFTEN, _SELDOM = 5.0, 0.25, 5.0


class Packets:
    def __init__(
        self,
        fabric: Fabric,
        engine: Engine,
        discovery: Discovery,
        hosts: Hosts,
        splitters: Splitters,
        counters: Counter[str],
    ) -> None:
        self._fabric, self._engine, self._discovery = fabric, engine, discovery
        self._hosts, self._splitters, self._counters = hosts, splitters, counters
        #: The switches' own interfaces chatter, and are no hosts.
        self._switch_macs: dict[bytes, None] = {}
        self._port_macs: dict[End, bytes] = {}
        #: Whether flows may be made, and whether they may be admitted.
        self.making_flows = self.admitting = True
        self._held: deque[tuple[float, End, bytes, bool]] = deque(maxlen=_MAX_HELD)
        self._flooded: dict[int, tuple[float, End]] = {}
        self._asked: dict[tuple[bytes, bytes], float] = {}
        self._fragments: dict[Connection, Flow] = {}
        self._next_search = 0.0

    def take(self, end: End, data: bytes, sent: bool, now: float, may_hold: bool = True) -> None:
        """`sent`: the switch has forwarded the packet, and this is a copy."""
        frame = frames.read(data)
        if frame is None or end[1] not in end[0].ports or end[1] >= wire.MAX_PORT:
            return
        if self._splitters.is_service(end):
            if frame.ethertype == protocol.ETHERTYPE:
                self._splitters.take_heartbeat(end, data, now)
        elif frame.dst[:5] == frames.NEAREST_BRIDGE[:5]:
            if frame.ethertype == frames.LLDP:
                self._discovery.take_probe(end, data, now)
        elif self._is_from_host(end, frame, data, now):
            if may_hold and not sent and now < self._discovery.settled_at:
                # Until discovery has settled, this port or the one to send to may be a link.
                self._held.append((now + 2 * (self._discovery.settled_at - now), end, data, sent))
            else:
                self._from_host(end, frame, data, sent, now)

    def tick(self, now: float) -> None:
        held = self._held
        while held and (now >= self._discovery.settled_at or now >= held[0][0]):
            _, end, data, sent = held.popleft()
            self.take(end, data, sent, now, may_hold=False)
        if now >= max(self._next_search, self._discovery.settled_at):
            eager = now - self._discovery.settled_at < _EAGER
            self._next_search = now + (_OFTEN if eager else _SELDOM)
            self._search(now)
            self._fragments = {c: flow for c, flow in self._fragments.items() if c in flow.calls}

    def port_changed(self, end: End) -> None:
        self._next_search = 0.0
        self._switch_macs.pop(self._port_macs.pop(end, b""), None)
        port = end[0].ports.get(end[1])
        if port is not None and any(port.mac):
            self._port_macs[end], self._switch_macs[port.mac] = port.mac, None
            if port.mac in self._hosts.by_mac:
                self._hosts.remove(self._hosts.by_mac[port.mac])

    def _is_from_host(self, end: End, frame: Frame, data: bytes, now: float) -> bool:
        src = frame.src
        if src[0] & 1 or src in self._switch_macs or src == frames.OWN_MAC or not any(src):
            return False
        if self._flooded:
            when, origin = self._flooded.get(hash(data), (0.0, end))
            if origin != end and now - when < _ECHO:
                return False
        return not self._discovery.is_cabled(end)

    def _from_host(self, end: End, frame: Frame, data: bytes, sent: bool, now: float) -> None:
        src = self._hosts.learn(end, frame.src, self._sender_ip(frame), now)
        if src is None or frame.dst == frames.OWN_MAC:
            return
        dst = self._hosts.addressed(frame.dst)
        if frame.arp:
            self._arp(src, dst, frame, data, sent, now)
        elif dst is None:
            if not sent:
                self._flood(end, data, now)
        elif dst is not src:
            self._unicast(src, dst, frame, data, sent, now)

    def _sender_ip(self, frame: Frame) -> bytes | None:
        ip = None
        if frame.arp:
            ip = frame.arp.sender_ip
        elif frame.connection and frame.ethertype == frames.IPV4:
            # A router sends from many addresses, so only a host's first is learned this way.
            host, ip = self._hosts.by_mac.get(frame.src), frame.connection.src_ip
            ip = None if (host and host.ips) or ip in self._hosts.by_ip else ip
        return ip if ip and 0 < ip[0] < 224 else None

    def _arp(
        self, src: Host, dst: Host | None, frame: Frame, data: bytes, sent: bool, now: float
    ) -> None:
        assert frame.arp is not None
        target = self._hosts.by_ip.get(frame.arp.target_ip)
        if frame.arp.operation == frames.REQUEST and (sent or frame.dst == frames.BROADCAST):
            # A request that is repeated was not answered: the address may be elsewhere by now.
            question = src.mac, frame.arp.target_ip
            repeated = now - self._asked.get(question, -2 * _ECHO) < 2 * _ECHO
            _remember(self._asked, question, now)
            if target is None or target is src or (repeated and sent) or target.away is not None:
                self._flood(src.end, frames.BROADCAST + data[6:], now)
            elif not sent:
                self._deliver(src, frames.arp_reply(frame, target.mac))
        elif not sent and dst is not None:
            self._deliver(dst, data)
        elif not sent:
            self._flood(src.end, data, now)

    def _unicast(
        self, src: Host, dst: Host, frame: Frame, data: bytes, sent: bool, now: float
    ) -> None:
        engine, connection = self._engine, frame.connection
        name = engine.classes.classify(src.name, dst.name, connection, frame.dscp)
        key = FlowKey(name, src.name, dst.name)
        gated = engine.classes.by_name[name].policy.reserved > 0
        if self.making_flows and (self.admitting or not gated):
            if connection and connection.protocol == UDP:
                connection = self._as_switches_see(connection, frame.fragment, key)
            known = key in engine.flows and connection in engine.flows[key].calls
            flow = engine.packet(now, key, connection)
            self._counters["connections"] += not known and connection in flow.calls
            if connection and frame.fragment and connection in flow.calls:
                self._fragments[connection] = flow
            if flow.dropped:
                return
        elif gated:
            return
        if not sent:
            self._deliver(dst, data)

    def _as_switches_see(self, connection: Connection, fragment: bool, key: FlowKey) -> Connection:
        """Switches see no ports in fragments, so those between two addresses have one class.

        It is learned anew from the next first fragment whenever another class starts there.
        """
        portless = connection._replace(src_port=0, dst_port=0)
        owner = self._fragments.get(portless)
        if owner is not None and owner.key != key and portless in owner.calls:
            flow = self._engine.flows.get(key)
            if fragment or flow is None or connection not in flow.calls:
                self._engine.remove_call(owner, portless)
        return portless if fragment else connection

    def _deliver(self, host: Host, data: bytes) -> None:
        """Once the rules that its answer will need are in place."""
        send = partial(host.end[0].emit, [host.end[1]], data)
        if self._fabric.paused:
            send()
        else:
            self._fabric.when_confirmed(send)

    def _flood(self, origin: End, data: bytes, now: float) -> None:
        _remember(self._flooded, hash(data), (now, origin))
        for switch in self._fabric.switches.values():
            switch.emit(
                [port for port in self._host_ports(switch, now) if (switch, port) != origin], data
            )

    def _host_ports(self, switch: Switch, now: float) -> list[int]:
        return [
            end[1]
            for end in self._discovery.open_ends(switch)
            if (end in self._hosts.at or self._discovery.is_settled(end, now))
            and not self._splitters.is_service(end)
        ]

    def _search(self, now: float) -> None:
        """Ask for the file's hosts that have not spoken, and for hosts whose port went down."""
        hosts = self._hosts
        away = [host.ips[0] for host in hosts.by_mac.values() if host.away and host.ips][:16]
        unseen: dict[str, list[bytes]] = {}
        for name, listed in hosts.listed.items():
            if name not in hosts.by_name:
                unseen.setdefault(listed.switch, []).append(ip_bytes(listed.ip))
        for switch in self._fabric.switches.values() if away or unseen else ():
            ports = [
                port
                for port in self._host_ports(switch, now)
                # A host that has only sent IPv6 noise is known, but not by its address.
                if not any(h.ips and h.away is None for h in hosts.at.get((switch, port), ()))
            ]
            for ip in (*unseen.get(switch.name, ()), *away) if ports else ():
                switch.emit(ports, frames.arp_probe(ip))


def _remember(table: dict[Any, Any], key: object, value: object) -> None:
    table.pop(key, None)
    table[key] = value
    if len(table) > _MAX_REMEMBERED:
        del table[next(iter(table))]
