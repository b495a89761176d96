"""The tables in every switch, and the rules that go in them.

    PORT -> CLASS -> CONNECTION -> FLOW -> DESTINATION -> LABEL -> NOTIFY
    A packet from another switch goes straight from PORT to LABEL.

The ingress writes a label in the destination MAC, 02:PP:PP:DD:DH:HH: a path, a detour around a
failed link (0: none) and a host. The egress restores the host's own address.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from fairlane.engine.classes import PROTOCOLS, prefix_of
from fairlane.engine.flow import ICMP, ICMPV6, TCP, UDP, Connection
from fairlane.model.policy import Match
from fairlane.openflow import entries, frames, wire
from fairlane.openflow.entries import EDGE, Entry, rule
from fairlane.openflow.wire import apply, field, goto, number, output, write_metadata

PORT, CLASS, CONNECTION, FLOW, DESTINATION, LABEL, NOTIFY = range(7)

#: Metadata.
HOST_BITS, CLASS_BITS, LANE_BITS = 0xFFFF, 0xFFFF << 16, 0xF << 32
#: The controller needs no copy; the switch forwards the packet itself; a copy has been made.
KNOWN, SENT, COPIED = 1 << 40, 1 << 41, 1 << 42

MAX_PATH, MAX_DETOUR, MAX_HOST = 0xFFFF, 0xFFF, 0xFFF
_LABEL, _LABEL_MASK = 0x02 << 40, 0xFF << 40

#: Priorities that tell rules apart when they are read back.
LINK_PORT, SERVICE_PORT, HOST_PORT, HOST_ARP = 10, 11, 20, 21
GATE, WHOLE_FLOW, LANE = 10, 20, 30
BY_PATH, BY_DETOUR, BY_HOST = 10, 20, 30
_EARLY_COPY = 2

#: A port's failover group has the port's number. Select groups come after.
FIRST_SELECT_GROUP, LAST_SELECT_GROUP = 0x7000_0000, 0x700F_FFFF

#: Packets per second, and burst, from one port to the controller: for copies, and for the rest.
_COPIES, _MISSES = (100, 100), (300, 300)

_PORTS = {TCP: (wire.TCP_SRC, wire.TCP_DST), UDP: (wire.UDP_SRC, wire.UDP_DST)}
_FAMILIES = {
    4: (number(wire.ETH_TYPE, 2, frames.IPV4), wire.IPV4_SRC, wire.IPV4_DST),
    6: (number(wire.ETH_TYPE, 2, frames.IPV6), wire.IPV6_SRC, wire.IPV6_DST),
}
_ARP = number(wire.ETH_TYPE, 2, frames.ARP)
_TO_CONTROLLER = apply(output(wire.CONTROLLER))
_HOLD = write_metadata(0, KNOWN) + goto(NOTIFY)
_SENT = write_metadata(SENT, SENT)


def label(path: int, host: int) -> bytes:
    return (_LABEL | path << 24 | host).to_bytes(6, "big")


def read_label(mac: bytes) -> tuple[int, int] | None:
    """The path and the host."""
    value = int.from_bytes(mac, "big")
    return (value >> 24 & MAX_PATH, value & MAX_HOST) if mac[:1] == b"\x02" else None


def _metadata(value: int, mask: int) -> bytes:
    return number(wire.METADATA, 8, value, mask)


def _labelled(value: int = 0, mask: int = 0) -> bytes:
    return number(wire.ETH_DST, 6, _LABEL | value, _LABEL_MASK | mask)


def _in_port(port: int) -> bytes:
    return number(wire.IN_PORT, 4, port)


BASE = (
    rule(NOTIFY, 1, _metadata(0, KNOWN | SENT), _TO_CONTROLLER),
    rule(NOTIFY, 0, b"", b""),
    rule(LABEL, 0, b"", b""),
    rule(DESTINATION, 0, b"", _HOLD),
    rule(FLOW, 0, b"", goto(DESTINATION)),
    *(rule(CONNECTION, 1, family[0], goto(FLOW)) for family in _FAMILIES.values()),
    rule(CONNECTION, 0, b"", write_metadata(KNOWN, KNOWN) + goto(FLOW)),
    rule(CLASS, 0, b"", goto(CONNECTION)),
    rule(PORT, 0, b"", goto(NOTIFY)),
)


# Ports


def port_limits(port: int, copies: int, misses: int) -> Iterator[Entry]:
    """What one port may send to the controller.

    The meters come after forwarding, so they drop the copy and never the packet.
    """
    for meter, limit, flags in (
        (copies, _COPIES, _metadata(SENT, KNOWN | SENT | COPIED)),
        (misses, _MISSES, _metadata(0, KNOWN | SENT)),
    ):
        if meter:
            yield entries.meter(meter, wire.meter_body(*limit, packets=True))
        yield rule(NOTIFY, 10, _in_port(port) + flags, _TO_CONTROLLER, meter=meter)


def early_copies(port: int, copies: int) -> Iterator[Entry]:
    """Copy a new connection's packets before its flow's meter, which may be too full for any."""
    actions = wire.load(wire.NX_METADATA, SENT.bit_length() - 1, 1, 1) + wire.metered_copy(copies)
    instructions = apply(actions) + write_metadata(COPIED, SENT | COPIED) + goto(FLOW)
    unicast = _in_port(port) + number(wire.ETH_DST, 6, 0, 1 << 40)
    for ethertype, _, _ in _FAMILIES.values():
        yield rule(CONNECTION, _EARLY_COPY, unicast + ethertype, instructions)


def is_early_copy(entry: Entry) -> bool:
    return (entry.table, entry.priority) == (CONNECTION, _EARLY_COPY)


def labelled_port(port: int, priority: int, may_turn_back: bool) -> Entry:
    """A link or a splitter. A detour can leave by the port it came in, which OpenFlow forbids."""
    forget = apply(wire.load(wire.NX_IN_PORT, 0, 16, 0xFFFF)) if may_turn_back else b""
    instructions = forget + write_metadata(KNOWN | SENT, KNOWN | SENT) + goto(LABEL)
    return rule(PORT, priority, _in_port(port) + _labelled(), instructions)


# Hosts


def host_port(port: int, mac: bytes, host: int, misses: int) -> list[Entry]:
    fields = _in_port(port) + field(wire.ETH_SRC, mac)
    source = write_metadata(host, HOST_BITS)
    return [
        rule(PORT, HOST_PORT, fields, source + goto(CLASS), EDGE),
        rule(PORT, HOST_ARP, fields + _ARP, source + goto(DESTINATION), EDGE, misses),
    ]


def delivery(host: int, port: int, mac: bytes | None) -> Entry:
    """At the egress. A splitter has no address to restore."""
    restore = wire.set_destination(mac) if mac else b""
    instructions = apply(restore + output(port)) + goto(NOTIFY)
    return rule(LABEL, BY_HOST, _labelled(host, MAX_HOST), instructions)


def destination(mac: bytes, ips: Sequence[bytes], address: bytes) -> list[Entry]:
    """The default path to a host. ARP requests for it take that too, and need no controller."""
    instructions = apply(wire.set_destination(address)) + write_metadata(SENT, KNOWN | SENT)
    requests = field(wire.ETH_DST, frames.BROADCAST) + _ARP + number(wire.ARP_OP, 2, frames.REQUEST)
    matches = [field(wire.ETH_DST, mac), *(requests + field(wire.ARP_TPA, ip) for ip in ips)]
    return [rule(DESTINATION, 10, fields, instructions + goto(LABEL), EDGE) for fields in matches]


# Paths


def hop(path: int, port: int) -> Entry:
    """A frame on a detour does not match: its path may lead back to the failed link."""
    by_group, plain = (
        apply(action) + goto(NOTIFY) for action in (wire.to_group(port), output(port))
    )
    fields = _labelled(path << 24, MAX_PATH << 24 | MAX_DETOUR << 12)
    return rule(LABEL, BY_PATH, fields, by_group, groups=(port,), plain=plain)


def failover(port: int, spare: int | None, detour: int) -> Entry:
    buckets = [wire.bucket(output(port), watch_port=port)]
    if spare is not None:
        mark = _set_detour(detour) if detour else b""
        buckets.append(wire.bucket(mark + output(spare), watch_port=spare))
    return entries.group(port, wire.FAST_FAILOVER, buckets)


def detour_hop(detour: int, port: int, last: bool) -> Entry:
    """A detour has no detours of its own, so no set of failures can make a loop."""
    actions = (_set_detour(0) if last else b"") + output(port)
    return rule(LABEL, BY_DETOUR, _labelled(detour << 12, MAX_DETOUR << 12), apply(actions))


def _set_detour(detour: int) -> bytes:
    return wire.load(wire.NX_ETH_DST, 12, 12, detour)


# Classes


def class_rules(
    match: Match, priority: int, identifier: int, src: int | None, dst: bytes | None
) -> Iterator[Entry]:
    """`src` and `dst` stand for the hosts that the match names, if it does."""
    hosts = b"" if src is None else _metadata(src, HOST_BITS)
    hosts += b"" if dst is None else field(wire.ETH_DST, dst)
    prefixes = prefix_of(match.src), prefix_of(match.dst)
    instructions = write_metadata(identifier << 16, CLASS_BITS) + goto(CONNECTION)
    for version, (ethertype, *address_fields) in _FAMILIES.items():
        if any(prefix and prefix.version != version for prefix in prefixes):
            continue
        common = hosts + ethertype
        common += b"" if match.dscp is None else number(wire.IP_DSCP, 1, match.dscp)
        for kind, prefix in zip(address_fields, prefixes):
            if prefix and prefix.prefixlen:
                common += field(kind, prefix.network_address.packed, prefix.netmask.packed)
        for protocol in PROTOCOLS[match.protocol]:
            if protocol == (ICMPV6 if version == 4 else ICMP):
                continue
            fields = common + number(wire.IP_PROTO, 1, protocol)
            for kind, port in zip(_PORTS.get(protocol, ()), (match.src_port, match.dst_port)):
                fields += b"" if port is None else number(kind, 2, port)
            yield rule(CLASS, priority, fields, instructions, EDGE)


def gate(identifier: int) -> Entry:
    """Holds back a class that needs admission, until its flow has a rule."""
    return rule(FLOW, GATE, _metadata(identifier << 16, CLASS_BITS), _HOLD)


# Flows


def connection_rule(
    identifier: int, src: int, dst: bytes, connection: Connection, lane: int, meter: int
) -> Entry:
    """Counts a connection and picks its lane. For fragments it also sets the class."""
    src_ip, dst_ip, protocol, src_port, dst_port = connection
    ethertype, src_field, dst_field = _FAMILIES[4 if len(src_ip) == 4 else 6]
    owner = identifier << 16 | src
    mask = HOST_BITS if is_fragments(connection) else HOST_BITS | CLASS_BITS
    fields = _metadata(owner & mask, mask) + field(wire.ETH_DST, dst) + ethertype
    fields += field(src_field, src_ip) + field(dst_field, dst_ip)
    fields += number(wire.IP_PROTO, 1, protocol)
    if protocol in _PORTS:
        fields += number(_PORTS[protocol][0], 2, src_port) + number(
            _PORTS[protocol][1], 2, dst_port
        )
    state = write_metadata(identifier << 16 | lane << 32 | KNOWN, CLASS_BITS | LANE_BITS | KNOWN)
    return rule(CONNECTION, 10, fields, state + goto(FLOW), EDGE, meter, counted=True)


def is_fragments(connection: Connection) -> bool:
    return connection.protocol in _PORTS and not connection.src_port and not connection.dst_port


class FlowMatch:
    """Makes the rules of one flow."""

    def __init__(self, identifier: int, src: int, dst: bytes) -> None:
        self._owner, self._dst = identifier << 16 | src, field(wire.ETH_DST, dst)

    def dropped(self) -> Entry:
        """A new connection goes on to the controller, to be judged afresh."""
        return self._rule(0, goto(NOTIFY))

    def along(self, address: bytes, meter: int, lane: int = 0) -> Entry:
        return self._rule(lane, self._along(address), meter)

    def spread(self, group: int, first: bytes, meter: int) -> Entry:
        instructions = apply(wire.to_group(group)) + _SENT + goto(NOTIFY)
        return self._rule(0, instructions, meter, (group,), self._along(first))

    def to_splitter(self, port: int, address: bytes, meter: int) -> Entry:
        # The old address is put back for the copy, by which the controller knows the flow.
        actions = wire.set_destination(address) + output(port) + wire.set_destination(self._dst[4:])
        return self._rule(0, apply(actions) + _SENT + goto(NOTIFY), meter)

    def _along(self, address: bytes) -> bytes:
        return apply(wire.set_destination(address)) + _SENT + goto(LABEL)

    def _rule(
        self,
        lane: int,
        body: bytes,
        meter: int = 0,
        groups: tuple[int, ...] = (),
        plain: bytes = b"",
    ) -> Entry:
        mask = HOST_BITS | CLASS_BITS | (LANE_BITS if lane else 0)
        fields = _metadata(self._owner | lane << 32, mask) + self._dst
        priority = LANE if lane else WHOLE_FLOW
        return rule(FLOW, priority, fields, body, EDGE, meter, groups, plain, counted=True)


def select(group: int, choices: Sequence[tuple[int, bytes, int]]) -> Entry:
    """Each choice is a weight, a label and the first port of its path."""
    buckets = [
        wire.bucket(wire.set_destination(address) + wire.to_group(port), weight)
        for weight, address, port in choices
    ]
    return entries.group(group, wire.SELECT, buckets, tuple(port for _, _, port in choices))
