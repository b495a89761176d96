"""Plain bridges and hubs at and between the switches, and links that take their time."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from itertools import permutations

import pytest
from pytest import approx

from fairlane.model.network import Network
from fairlane.openflow.protocol import frames
from fairlane.runtime import survey
from tests.emulation.networks import MBIT, network, triangle
from tests.emulation.rig import Rig
from tests.openflow.test_floods import BROADCAST, KINDS, floods_well, strangers
from tests.openflow.test_switches import contents

APART = replace(network("s1-s2:10 s2-s3:10", "s1 s2 s3"), links=())
JOINED = network("s1-s2:10 s2-s3:10", "s1 s2 s3")
EITHER = pytest.mark.parametrize("learns", [True, False], ids=["bridge", "hub"])


def converse(rig, names=None):
    """Each asks for each other as a real host would, and then gets one frame from it."""
    for src, dst in permutations(map(rig.hosts.get, names or rig.hosts), 2):
        for host in (src, dst):
            host.inbox.clear()
        rig.send(src, src.arp(1, BROADCAST, dst.ip))
        rig.run(0.05)
        assert src.inbox.count(dst.arp(2, src.mac, src.ip)) == 1, (src.name, dst.name)
        frame = src.frame_to(dst, 1, 2, 17)
        rig.send(src, frame)
        rig.run(0.05)
        assert dst.inbox.count(frame) == 1, (src.name, dst.name)


def links(rig):
    return survey.status(rig.controller)["links"]


@EITHER
def test_a_link_through_a_bridge_is_found_and_shared(learns):
    listed = network("s1-s2:10", "s1 s1 s2")
    rig = Rig(listed, replace(listed, links=()))
    rig.add_bridge("s1", "s2", learns=learns)
    rig.bring_up()
    assert survey.status(rig.controller)["ready"] and floods_well(rig)
    streams = [rig.start(src, "h3", 20 * MBIT) for src in ("h1", "h2")]
    rig.run(5)
    assert [stream.passed / MBIT for stream in streams] == approx([5, 5], rel=0.02)


@EITHER
@pytest.mark.parametrize(
    ("cabling", "ends", "found"),
    [
        (JOINED, "s1", 2),
        (JOINED, "s1 s1", 2),
        (JOINED, "s1 s3", 2),
        (JOINED, "s2 s3", 2),
        (JOINED, "s1 s2 s3", 2),
        (replace(JOINED, links=JOINED.links[1:]), "s1 s2", 2),
        (replace(JOINED, links=JOINED.links[1:]), "s1 s1 s2", 1),
        (APART, "s1 s2 s3", 0),
    ],
    ids=[
        "leaf",
        "loop at a switch",
        "loop",
        "beside a link",
        "two loops",
        "link",
        "link and loop",
        "three",
    ],
)
def test_everyone_reaches_everyone_once_wherever_a_bridge_with_hosts_is(
    cabling, ends, found, learns
):
    rig = strangers(cabling)
    bridge = rig.add_bridge(*ends.split(), learns=learns)
    for name in ("a", "b"):
        rig.add_host(name, bridge)
    rig.run(0.5)
    if not learns:
        rig.send(rig.hosts["a"], KINDS["announcement"](rig.hosts["a"]))
        rig.run(0.1)
    for _ in range(2):
        assert floods_well(rig)
        converse(rig)
    assert (links(rig), len(rig.controller.hosts.by_mac)) == (found, 5)
    rig.run(6)
    before = contents(rig)
    rig.restart_controller()
    rig.connect()
    rig.run(3)
    converse(rig)
    rig.run(6)
    assert contents(rig) == before


def test_a_bridge_with_hosts_takes_over_when_it_is_the_only_way():
    rig = strangers(JOINED)
    rig.add_host("a", rig.add_bridge("s1", "s3"))
    rig.run(0.5)
    converse(rig)
    for up in (False, True):
        rig.set_link(0, up)
        rig.run(0.5)
        assert floods_well(rig)
        converse(rig)


def test_the_files_host_on_a_bridge_between_switches_is_found_though_silent():
    listed = network("s1-s2:10", "s1 s2 s2")
    rig = Rig(listed, replace(listed, links=(), hosts=listed.hosts[:2]))
    rig.add_host("h3", rig.add_bridge("s1", "s2"))
    rig.bring_up()
    converse(rig)
    assert links(rig) == 1 and sorted(rig.controller.hosts.by_name) == ["h1", "h2", "h3"]


@pytest.mark.parametrize("ends", ["s1 s1", "s1 s3", "s1 s2 s3"])
def test_a_bridge_that_closes_a_loop_long_after_its_ports_came_up_makes_no_storm(ends):
    rig = Rig(JOINED).bring_up()
    bridge = rig.add_bridge(*ends.split())
    rig.add_host("a", bridge)
    members, bridge.members = bridge.members, [bridge.members[0], bridge.members[-1]]
    for _, port in members[1:-1]:
        port.peer = None
    rig.run(4)
    converse(rig)
    bridge.members = members
    for _, port in members[:-1]:
        port.peer = bridge
    rig.send(rig.hosts["h2"], KINDS["multicast"](rig.hosts["h2"]))
    rig.run(1)
    assert floods_well(rig)
    converse(rig)
    assert [rig.controller.hosts.by_name[f"h{n}"].end[0].name for n in (1, 2, 3)] == list(
        rig.switches
    )


@pytest.mark.parametrize("also_frames", [False, True])
def test_the_files_hosts_cannot_pass_for_a_link_that_carries_others_traffic(also_frames):
    rig = Rig(JOINED).bring_up()
    h1, h3 = rig.hosts["h1"], rig.hosts["h3"]
    for host in (h1, h3):
        for up in (False, True):
            host.switch.set_port(host.port, up)
    for _ in range(20):
        rig.run(0.05)
        if also_frames:
            rig.send(h3, KINDS["multicast"](h1))
        for hearer, sender in ((h1, h3), (h3, h1)):
            probes = [frame for frame in hearer.inbox if frame[12:14] == b"\x88\xcc"]
            hearer.inbox.clear()
            for probe in probes:
                assert probe[6:12] == frames.OWN_MAC
                rig.send(sender, probe)
    assert links(rig) == 2
    assert also_frames or rig.unreachable() == []


@pytest.mark.parametrize("delay", [0.1, 0.2, 0.6])
@pytest.mark.parametrize("late", [0.0, 0.2, 4.0])
def test_slow_links_make_no_loop_and_no_false_host(delay, late, caplog):
    rig = Rig(Network("none"), triangle())
    for cable in rig.cables:
        for _, port in cable:
            port.delay = delay
    rig.connect("s1", "s2")
    journeys = []
    for step in range(int((late + 3) / 0.1)):
        if step == round(late / 0.1):
            rig.connect("s3")
        for host in rig.hosts.values():
            frame = KINDS["solicitation"](host) + step.to_bytes(2, "big")
            journeys.append(rig.send(host, frame))
        rig.run(0.1)
    rig.run(3)
    # A frame that is still on a very slow link when the tree changes can come by both trees.
    most = max(count for each in journeys for count in Counter(each.arrivals).values())
    assert most <= (1 if delay <= 0.2 else 2)
    assert len(journeys[-1].arrivals) == 6 and links(rig) == 3
    places = {mac: (h.end[0].name, h.end[1]) for mac, h in rig.controller.hosts.by_mac.items()}
    assert places == {h.mac: (h.switch.name, h.port.number) for h in rig.hosts.values()}
    assert "has moved" not in caplog.text
