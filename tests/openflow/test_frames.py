"""Frames that os-ken builds are read right, and those that we build are read by it."""

from __future__ import annotations

import ipaddress

import pytest
from os_ken.lib.packet import arp, ethernet, icmp, ipv4, ipv6, lldp, packet, tcp, udp, vlan

from fairlane.engine.flow import ICMP, TCP, UDP, Connection
from fairlane.openflow.protocol import frames

A, B = "00:00:00:00:00:0a", "00:00:00:00:00:0b"
V4, V6 = {"src": "10.0.0.1", "dst": "10.0.0.2"}, {"src": "fd00::1", "dst": "fd00::2"}
SECRET = b"sixteen bytes..."


def build(ethertype, *headers):
    frame = packet.Packet()
    for header in (ethernet.ethernet(B, A, ethertype), *headers):
        frame.add_protocol(header)
    frame.serialize()
    return bytes(frame.data)


def between(addresses, *rest):
    return Connection(*(ipaddress.ip_address(ip).packed for ip in addresses.values()), *rest)


def over_ipv4(protocol, *headers, **fields):
    return build(frames.IPV4, ipv4.ipv4(proto=protocol, **V4, **fields), *headers)


def over_ipv6(first, extensions, header, **fields):
    return build(frames.IPV6, ipv6.ipv6(nxt=first, ext_hdrs=extensions, **V6, **fields), header)


#: Each with its connection, its DSCP, and whether it is a fragment.
SAMPLES = {
    "tcp": (over_ipv4(TCP, tcp.tcp(1, 2), tos=46 << 2), between(V4, TCP, 1, 2), 46, False),
    "icmp": (over_ipv4(ICMP, icmp.icmp()), between(V4, ICMP), 0, False),
    "options": (
        over_ipv4(UDP, udp.udp(3, 4), header_length=7, option=b"\1" * 8),
        *(between(V4, UDP, 3, 4), 0, False),
    ),
    "first fragment": (over_ipv4(UDP, udp.udp(3, 4), flags=1), between(V4, UDP, 3, 4), 0, True),
    "later fragment": (over_ipv4(UDP, udp.udp(3, 4), offset=185), None, 0, True),
    "vlan": (
        build(0x8100, vlan.vlan(vid=7), ipv4.ipv4(proto=TCP, **V4), tcp.tcp(1, 2)),
        *(between(V4, TCP, 1, 2), 0, False),
    ),
    "ipv6": (
        over_ipv6(TCP, [], tcp.tcp(1, 2), traffic_class=46 << 2),
        *(between(V6, TCP, 1, 2), 46, False),
    ),
    "ipv6 extensions": (
        over_ipv6(0, [ipv6.hop_opts(51), ipv6.auth(44), ipv6.fragment(UDP, 0, 1)], udp.udp(3, 4)),
        *(between(V6, UDP, 3, 4), 0, True),
    ),
    "ipv6 later fragment": (over_ipv6(44, [ipv6.fragment(UDP, 9)], udp.udp(3, 4)), None, 0, True),
    "arp": (build(frames.ARP, arp.arp_ip(1, A, V4["src"], B, V4["dst"])), None, 0, False),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_a_frame_is_read_as_it_was_built_and_a_cut_one_is_never_misread(name):
    data, *expected = SAMPLES[name]
    frame = frames.read(data)
    assert (frame.src.hex(":"), frame.dst.hex(":")) == (A, B)
    assert [frame.connection, frame.dscp, frame.fragment] == expected
    for length in range(len(data)):
        cut = frames.read(data[:length])
        assert (cut is None) == (length < 14)
        assert cut is None or (
            cut.connection in (None, expected[0]) and cut.arp in (None, frame.arp)
        )


def test_an_arp_probe_goes_on_the_vlan_of_the_frame_that_prompted_it():
    tag = frames.read(SAMPLES["vlan"][0]).tag
    _, outer, probe, *_ = packet.Packet(frames.arp_probe(bytes([10, 0, 0, 2]), tag))
    assert (outer.vid, probe.dst_ip) == (7, "10.0.0.2")


def test_an_arp_probe_claims_no_address():
    probe = packet.Packet(frames.arp_probe(bytes([10, 0, 0, 2]))).get_protocol(arp.arp)
    assert (probe.opcode, probe.src_ip, probe.dst_ip) == (1, "0.0.0.0", "10.0.0.2")


def test_a_link_probe_is_lldp_and_says_where_it_came_from():
    data = frames.link_probe(SECRET, 4, 12, 99.5)
    assert packet.Packet(data).get_protocol(lldp.lldp).tlvs[1].port_id == b"12"
    assert frames.read_link_probe(SECRET, data) == (4, 12, 99.5)


def test_a_link_probe_that_is_cut_altered_or_signed_by_another_makes_no_other_claim():
    data = frames.link_probe(SECRET, 4, 12, 99.5)
    assert frames.read_link_probe(b"another secret..", data) is None
    for at in range(len(data)):
        assert frames.read_link_probe(SECRET, data[:at]) in (None, (4, 12, 99.5))
        for bit in range(8):
            altered = data[:at] + bytes([data[at] ^ 1 << bit]) + data[at + 1 :]
            assert frames.read_link_probe(SECRET, altered) in (None, (4, 12, 99.5))
