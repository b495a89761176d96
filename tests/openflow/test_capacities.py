"""Each direction of a link has the file's capacity, else its shaper's, else its ports' speed."""

from __future__ import annotations

from dataclasses import replace

from pytest import approx

from fairlane.model.network import Control, Network
from fairlane.runtime import survey
from tests.emulation.networks import MBIT, dumbbell
from tests.emulation.rig import Rig
from tests.openflow.test_switches import shares, warnings

NO_FILE = Network("none", control=Control(headroom=0.0))


def without_a_file():
    rig = Rig(NO_FILE, dumbbell())
    rig.connect()
    rig.run(0.3)
    for host in rig.hosts.values():
        rig.send(host, host.arp(1, b"\xff" * 6, host.ip))
    rig.run(0.3)
    return rig


def shape(rig, **ports):
    """`s1_2=(5, None)` is port 2 of s1, in Mb/s. Port 1 is the link, and the hosts follow."""
    switches = rig.controller.fabric.switches
    rig.controller.take_shapers(
        {
            (switches[key[:2]], int(key[3:])): tuple(rate and rate * MBIT for rate in rates)
            for key, rates in ports.items()
        }
    )


def capacities(rig, *names):
    links = {link["name"]: link for link in survey.links(rig.controller)}
    return [(links[name]["capacity"] / MBIT, links[name]["capacity_source"]) for name in names]


def test_with_no_file_shares_follow_the_shaper_as_it_changes_and_goes(caplog):
    rig = without_a_file()
    shape(rig, s1_1=(10, 4), s2_1=(4, 10))
    assert shares(rig) == approx([5, 5], rel=0.02)
    assert capacities(rig, "s1->s2", "s2->s1") == [(10, "shaper"), (4, "shaper")]
    streams = list(rig.streams[rig.switches["s1"]])
    shape(rig, s1_1=(20, 4), s2_1=(4, 20))
    rig.run(3)
    assert [stream.passed / MBIT for stream in streams] == approx([10, 10], rel=0.02)
    assert warnings(caplog) == []
    shape(rig)
    rig.run(8)
    assert [stream.passed / MBIT for stream in streams] == approx([60, 60], rel=0.04)
    assert capacities(rig, "s1->s2") == [(10_000, "advertised")]
    [said] = warnings(caplog)
    assert "link s1-s2" in said and "10 Gb/s" in said


def test_a_hosts_link_is_shared_at_its_shapers_rate():
    rig = without_a_file()
    shape(rig, s2_2=(8, None), s1_2=(50, 3))
    streams = [rig.start(src, "h4", 60 * MBIT) for src in ("h1", "h2")]
    rig.run(8)
    assert [stream.passed / MBIT for stream in streams] == approx([3, 5], rel=0.02)
    names = "10.0.0.4->s2", "s1->10.0.0.1", "10.0.0.2->s1"
    assert capacities(rig, *names) == [(8, "shaper"), (50, "shaper"), (10_000, "advertised")]


def test_one_ends_shaper_stands_for_both_only_if_the_other_cannot_be_read():
    for local, back in ((False, (10, "shaper")), (True, (10_000, "advertised"))):
        rig = without_a_file()
        rig.connections["s2"].session.local = local
        shape(rig, s1_1=(10, None))
        assert capacities(rig, "s1->s2", "s2->s1") == [(10, "shaper"), back]


def test_the_file_wins_and_a_shaper_that_disagrees_is_reported_once(caplog):
    network = dumbbell()
    hosts = (replace(network.hosts[0], capacity=20 * MBIT), *network.hosts[1:])
    rig = Rig(replace(network, hosts=hosts)).bring_up()
    for _ in range(3):
        shape(rig, s1_1=(5, None), s1_2=(20, None))
        shape(rig, s1_1=(5, 5), s2_1=(5, 5), s1_2=(20, None))
        rig.run(1)
    assert capacities(rig, "s1->s2", "h1->s1") == [(30, "file"), (20, "file")]
    [said] = warnings(caplog)
    assert "s1-s2 is shaped to 5 Mb/s, but the file says 30 Mb/s" in said
    assert survey.status(rig.controller)["warnings"] == [said]
    shape(rig, s1_1=(30, 30), s1_2=(2, None))
    [said] = survey.status(rig.controller)["warnings"]
    assert "to h1 is shaped to 2 Mb/s, but the file says 20 Mb/s" in said
