"""Values that each tool spells its own way: datapath ids, ports, DSCP and addresses."""

from __future__ import annotations

import ipaddress
import re

from fairlane.formats.kinds import Kind, integer, one_of
from fairlane.formats.tree import Node, keyword
from fairlane.model.ports import Ports, port_ranges, ports_from

_SERVICES = {
    **{"ftp": 21, "ssh": 22, "telnet": 23, "smtp": 25, "dns": 53, "domain": 53, "http": 80},
    **{"www": 80, "ntp": 123, "snmp": 161, "bgp": 179, "https": 443, "rtsp": 554, "rsync": 873},
    **{"nfs": 2049, "rdp": 3389, "iperf": 5001, "rtp": 5004, "sip": 5060, "iperf3": 5201},
}
_CODE_POINTS = {
    **dict.fromkeys(("be", "df", "default", "best_effort"), 0),
    **{"le": 1, "va": 44, "voice_admit": 44, "ef": 46},
    **{f"cs{n}": 8 * n for n in range(8)},
    **{f"af{n}{drop}": 8 * n + 2 * drop for n in range(1, 5) for drop in range(1, 4)},
}
_PROTOCOL_NUMBERS = {"6": "tcp", "17": "udp", "1": "icmp", "58": "icmp"}
_PORT, _DSCP, _DPID = integer(1, 65535), integer(0, 63), integer(1, 2**64 - 1)


def hexadecimal_dpid(text: str) -> int | None:
    """As Mininet, Open vSwitch, ONOS, Floodlight or POX prints one. None if it is not one."""
    text = re.sub(r"^(dpid:\s*|of:)?(0x)?", "", text.strip(' "').lower())
    if pox := re.fullmatch(r"((?:[0-9a-f]{2}-){5}[0-9a-f]{2})\|([0-9]{1,5})", text):
        value = int(pox[2]) << 48 | int(pox[1].replace("-", ""), 16)
        return value if value < 2**64 else None
    groups = re.split(r"[-:. ]", text)
    if len(groups) in (6, 8):
        # ifconfig on some systems leaves out each byte's leading zero.
        groups = [group and group.zfill(2) for group in groups]
    even = len(groups) == 1 or {len(group) for group in groups} in ({2}, {4})
    digits = "".join(groups)
    return int(digits, 16) if even and re.fullmatch(r"[0-9a-f]{1,16}", digits) else None


def _dpid(node: Node) -> int:
    """Digits alone are decimal, unless they are laid out as the tools print hexadecimal."""
    text = node.text().strip('"')
    decimal = text.lower().removeprefix("openflow:")
    printed = len(text) == 16 or (len(text) >= 12 and text[0] == "0")
    if re.fullmatch(r"\+?[0-9]+(\.0)?", decimal) and not (printed and text.isdigit()):
        value = _DPID.read(Node(decimal, node.file, node.line))
        if text[0] == "0" and value > 9:
            node.caution(f"the dpid {text} is read as decimal; for hexadecimal, write 0x{value}")
        return value
    value = hexadecimal_dpid(text)
    if not value:
        raise node.error(
            f"expected a datapath id above 0, such as 26, 0x1a or 000000000000001a, found {text!r}"
        )
    if text.isdigit() and text[0] != "0":
        node.caution(
            f"the dpid {text} has 16 digits, so it is read as hexadecimal; write 0x{text} to "
            f"say so, or {int(text):#x} if it is decimal"
        )
    return value


def _port(node: Node) -> int:
    if not isinstance(node.value, list) and node.text().lower() in _SERVICES:
        return _SERVICES[node.text().lower()]
    return _PORT.read(node)


def _ports(node: Node) -> Ports | None:
    ranges = []
    for item in node.value if isinstance(node.value, list) else [node]:
        text = re.sub(r"\s*(?:[-:\u2013]|\.\.+|\bto\b)\s*", "-", item.text().lower())
        if text in ("any", "all", "*"):
            return None
        for part in re.split(r"\s*,\s*|\s+", text):
            first, dash, last = part.partition("-")
            ends = [first, last or "65535"] if dash and first else [part]
            # A range may be written from 0, which no packet has.
            ends[0] = "1" if first == "0" and dash else ends[0]
            ports = [_port(Node(end, item.file, item.line)) for end in ends]
            if ports[0] > ports[-1]:
                raise item.error(f"the range {part} runs backwards")
            ranges.append((ports[0], ports[-1]))
    if not ranges:
        raise node.error("expected a port, a range such as 5000-5010, or a list of them")
    return ports_from(ranges)


def _write_ports(ports: Ports) -> object:
    parts = [first if first == last else f"{first}-{last}" for first, last in port_ranges(ports)]
    return parts if parts[1:] else parts[0]


def _dscp(node: Node) -> int:
    text = keyword(node.text())
    if text in _CODE_POINTS or text.replace("_", "") in _CODE_POINTS:
        return _CODE_POINTS.get(text) or _CODE_POINTS.get(text.replace("_", ""), 0)
    if re.fullmatch(r"0b[01]{1,6}", text):
        return int(text, 2)
    if text[:1].isalpha():
        raise node.error(
            f"expected 0 to 63, or a name such as EF, AF41 or CS1, found {node.text()!r}"
        )
    if re.fullmatch(r"[1-9][0-9]{1,2}|0x[0-9a-f]{2}", text):
        byte = int(text, 0)
        if 63 < byte < 256 and byte % 4 == 0:
            raise node.error(f"a DSCP is 0 to 63; if {text} is the ToS byte, write {byte >> 2}")
    return _DSCP.read(node)


def protocol(*names: str) -> Kind:
    """By name or by number."""
    named = one_of(*names)

    def read(node: Node) -> str:
        return named.read(
            Node(_PROTOCOL_NUMBERS.get(node.text(), node.text()), node.file, node.line)
        )

    numbers = [int(number) for number, name in _PROTOCOL_NUMBERS.items() if name in names]
    return Kind(read, lambda: {"enum": [*names, *numbers]})


def _ipv4(node: Node) -> str:
    """Mininet and `ip` write the prefix's length after it, which says nothing that is needed."""
    try:
        interface = ipaddress.IPv4Interface(node.text())
    except ValueError:
        raise node.error(f"expected an address such as 10.0.0.1, found {node.text()!r}") from None
    address, prefix = interface.ip, interface.network
    if address.is_multicast or address.is_unspecified or address.is_loopback or address.is_reserved:
        raise node.error(f"a host cannot have the address {address}")
    if prefix.prefixlen < 31 and address in (prefix[0], prefix[-1]):
        raise node.error(f"{interface} stands for a whole subnet; give one host's address")
    return str(address)


def _mac(node: Node) -> str:
    digits = re.sub(r"[-:.]", "", re.sub(r"(?<![^:])(\w)(?![^:])", r"0\1", node.text().lower()))
    if not re.fullmatch(r"[0-9a-f][02468ace][0-9a-f]{10}", digits):
        raise node.error(f"expected a unicast address, as 02:00:00:00:00:01, found {node.text()!r}")
    return bytes.fromhex(digits).hex(":")


def _or_text(kind: Kind) -> dict[str, object]:
    return {"anyOf": [kind.schema(), {"type": "string"}]}


DPID = Kind(_dpid, lambda: _or_text(_DPID), lambda dpid: dpid if dpid < 2**32 else f"{dpid:#018x}")
PORT = Kind(_port, lambda: {"anyOf": [_PORT.schema(), {"enum": list(_SERVICES)}]})
PORTS = Kind(
    _ports,
    lambda: {"anyOf": [_or_text(_PORT), {"type": "array", "items": _or_text(_PORT)}]},
    _write_ports,
)
DSCP = Kind(_dscp, lambda: {"anyOf": [_DSCP.schema(), {"type": "string", "pattern": "^[A-Za-z]"}]})
IPV4 = Kind(_ipv4, lambda: {"type": "string"})
MAC = Kind(_mac, lambda: {"type": "string"})
