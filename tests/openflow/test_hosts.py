"""Addresses that move or multiply, and hosts that are set up wrongly."""

from __future__ import annotations

from dataclasses import replace

import pytest
from os_ken.lib.packet import packet_utils, tcp

from fairlane.engine.flow import TCP
from fairlane.openflow.protocol import frames
from fairlane.runtime import survey
from tests.emulation.networks import dumbbell, triangle
from tests.emulation.rig import Rig
from tests.openflow.test_floods import BROADCAST, VLAN, heard_by
from tests.openflow.test_frames import over_ipv4, over_ipv6
from tests.openflow.test_switches import warnings

VIRTUAL_IP, VIRTUAL_MAC = bytes([10, 0, 0, 100]), bytes.fromhex("00005e000101")


def answerer(rig, asker, ip):
    asker.inbox.clear()
    rig.send(asker, asker.arp(1, BROADCAST, ip))
    return [frame[6:12] for frame in asker.inbox if frame[21] == 2]


@pytest.mark.parametrize("announced", [True, False])
def test_an_address_that_moves_is_reached_at_once(announced):
    rig = Rig(triangle()).bring_up()
    h1, old, new = (rig.hosts[name] for name in ("h1", "h4", "h7"))
    for owner, other in ((old, new), (new, old)):
        owner.aliases, other.aliases = {VIRTUAL_IP}, set()
        if announced:
            assert "h1" in heard_by(rig, owner, owner.arp(1, BROADCAST, VIRTUAL_IP, VIRTUAL_IP))
        assert answerer(rig, h1, VIRTUAL_IP) == [owner.mac]
        rig.run(0.1)
        rig.send(other, other.arp(1, BROADCAST, h1.ip))
        rig.run(0.6)
        assert rig.controller.hosts.resolve("10.0.0.100") == owner.name


def test_a_virtual_mac_moves_within_a_second_and_its_announcement_is_not_lost():
    rig = Rig(triangle()).bring_up()
    h1 = rig.hosts["h1"]
    for name in ("h4", "h7", "h5"):
        router = replace(rig.hosts[name], mac=VIRTUAL_MAC, ip=VIRTUAL_IP)
        announcement = router.arp(1, BROADCAST, VIRTUAL_IP)
        h1.inbox.clear()
        rig.send(router, announcement)
        rig.run(0.7)
        assert h1.inbox.count(announcement) == 1
        assert heard_by(rig, h1, h1.frame_to(router, 1, 2)) == [name]


@pytest.mark.parametrize("onto", ["a host's port", "a vacant port"])
def test_an_address_fails_over_from_a_switch_that_has_died(onto):
    rig = Rig(triangle())
    spare = rig.add_host("spare", rig.add_port("s1"))
    rig.connect()
    rig.run(2)
    h1, lost = rig.hosts["h1"], rig.hosts["h4"]
    rig.connections[lost.switch.name].close()
    heir = rig.hosts["h7"] if onto == "a host's port" else spare
    rig.send(replace(heir, mac=lost.mac, ip=lost.ip), lost.arp(1, BROADCAST, lost.ip))
    rig.run(0.7)
    assert heard_by(rig, h1, h1.frame_to(lost, 1, 2)) == [heir.name]


@pytest.mark.parametrize(("delay", "tag"), [(0.0, b""), (0.2, b""), (0.0, VLAN)])
def test_a_host_that_still_answers_keeps_its_place_and_its_name(delay, tag, caplog):
    rig = Rig(dumbbell()).bring_up()
    h1, owner, thief = (rig.hosts[name] for name in ("h1", "h4", "h2"))
    owner.port.delay, owner.tag = delay, tag
    rig.send(owner, owner.arp(1, BROADCAST, owner.ip))
    for _ in range(10):
        rig.run(0.2)
        assert heard_by(rig, thief, owner.frame_to(h1, 1, 2)) == []
        rig.send(thief, thief.arp(1, BROADCAST, h1.ip, owner.ip))
    rig.run(2)
    assert rig.controller.hosts.resolve("10.0.0.4") == "h4" and "has moved" not in caplog.text
    assert owner.frame_to(h1, 1, 2) not in h1.inbox


def test_a_host_with_many_addresses_answers_for_all_and_keeps_its_name():
    rig = Rig(dumbbell()).bring_up()
    h1, router = rig.hosts["h1"], rig.hosts["h4"]
    router.aliases = {bytes([10, 1, 0, n]) for n in range(40)}
    for ip in sorted(router.aliases) * 2:
        assert answerer(rig, h1, ip) == [router.mac]
        forwarded = replace(router, ip=ip).frame_to(h1, 1, 2)
        assert heard_by(rig, router, forwarded) == ["h1"]
        rig.run(0.02)
    assert sorted(rig.controller.hosts.by_name) == sorted(rig.hosts)


def test_a_host_on_the_splitters_port_is_reported_though_it_is_silent(caplog):
    listed = dumbbell()
    switches = (replace(listed.switches[0], splitter_port=2), listed.switches[1])
    rig = Rig(replace(listed, switches=switches))
    rig.connect()
    rig.run(3)
    [said] = warnings(caplog)
    assert said.startswith("s1 has a host on port 2, which is its splitter_port")
    assert survey.status(rig.controller)["warnings"] == [said]


def test_link_local_frames_reach_the_controller_as_a_splitters_must_and_no_host():
    rig = Rig(dumbbell()).bring_up()
    host = rig.hosts["h1"]
    journey = rig.send(host, frames.NEAREST_BRIDGE + host.mac + b"\x88\xb5" + bytes(46))
    rig.run(1)
    assert journey.reported and not journey.arrivals
    assert not any(f[12:14] == b"\x88\xb5" for each in rig.hosts.values() for f in each.inbox)


def syn(version, finished):
    header = tcp.tcp(1, 2, bits=tcp.TCP_SYN)
    data = over_ipv4(TCP, header) if version == 4 else over_ipv6(TCP, [], header)
    at, addresses = (34, data[26:34]) if version == 4 else (54, data[22:54])
    partial = ~packet_utils.checksum(addresses + bytes([0, TCP, 0, 20])) & 0xFFFF
    return data if finished else data[: at + 16] + partial.to_bytes(2, "big") + data[at + 18 :]


@pytest.mark.parametrize("version", [4, 6])
def test_a_host_whose_checksums_nobody_finishes_is_named_with_the_cure(version, caplog):
    rig = Rig(dumbbell()).bring_up()
    damaged = bytearray(syn(version, True))
    damaged[50 if version == 4 else 70] ^= 1
    assert frames.read(bytes(damaged)).unfinished is False

    def connect(finished):
        for name in ("h1", "h2"):
            host = rig.hosts[name]
            rig.send(host, rig.hosts["h4"].mac + host.mac + syn(version, finished)[12:])
        rig.run(5)
        return survey.status(rig.controller)["warnings"]

    assert connect(finished=True) == []
    assert connect(finished=False) == connect(finished=False) == warnings(caplog)
    [said] = warnings(caplog)
    assert "ethtool -K h1-eth0 tx off" in said
    assert connect(finished=True) == []
