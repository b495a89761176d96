"""Switches of other versions, with a second controller, or back without their meters."""

from __future__ import annotations

import socket
import struct

import pytest
from pytest import approx

from fairlane.openflow.controller import Controller
from fairlane.runtime import survey
from tests.emulation import switch as of
from tests.emulation.networks import dumbbell
from tests.emulation.rig import Connection, Rig
from tests.emulation.sockets import SocketRig
from tests.openflow.test_switches import shares, warnings


def hello(*versions):
    bitmap = struct.pack("!HHI", 1, 8, sum(1 << v for v in versions)) if max(versions) > 3 else b""
    return of.HEADER.pack(max(versions), of.HELLO, 8 + len(bitmap), 1) + bitmap


def test_the_greeting_is_safe_for_mininet_and_a_wrong_version_is_reported_once():
    with SocketRig(dumbbell()) as rig:
        rig.bring_up()
        for versions in [(1,), (1,), (1, 5), (5, 6), (1, 4), (1, 2, 3, 4, 5, 6)]:
            with socket.create_connection(rig.controller.address, 30) as link:
                stream = link.makefile("rb")
                assert stream.read(8) == b"\4\0\0\x08FAIR"
                link.sendall(hello(*versions))
                assert stream.read(8)[1] == (of.FEATURES_REQUEST if 4 in versions else of.ERROR)
        rig.run_until(lambda: "protocols=OpenFlow13" in rig.controller.log())
        [said] = rig.get("status")["warnings"]
        [line] = [
            line
            for line in rig.controller.log().splitlines()
            if "version" in line or "OpenFlow" in line
        ]
        assert line.endswith(said)


@pytest.mark.parametrize("head_start", [0.0, 5.0])
@pytest.mark.parametrize("seed", range(4))
def test_of_two_controllers_one_acts_and_the_other_says_why_and_takes_over(
    head_start, seed, caplog
):
    rig = Rig(dumbbell(), seed=seed, shuffled=True)
    first, rig.rival = rig.controller, Controller(dumbbell(), rig.clock)
    connections = {first: [], rig.rival: []}
    for turn in range(2):
        for index, switch in enumerate(rig.switches.values()):
            # With no head start, each may get one of the switches first.
            caller = (first, rig.rival)[(turn + (not head_start) * index * seed) % 2]
            connections[caller].append(Connection(rig, switch, caller))
        rig.run(head_start or 0.001 * (seed // 2))
    rig.run(8)
    acting, standing = sorted(connections, key=lambda each: not each.fabric.switches)
    assert acting is first or not head_start
    assert survey.status(acting)["ready"] and not standing.fabric.switches
    assert "is in charge of the switches" in survey.status(standing)["warnings"][0]
    assert shares(rig) == approx([15, 15], rel=0.02)
    before = rig.received(of.FLOW_MOD)
    rig.run(10)
    assert rig.received(of.FLOW_MOD) == before
    assert sum("is in charge" in said for said in warnings(caplog)) == 1
    for connection in connections[acting]:
        connection.open = False
    rig.run(7)
    status = survey.status(standing)
    assert status["ready"] and status["flows"] == 2 and status["warnings"] == []


def test_a_switch_that_knows_no_roles_is_served():
    rig = Rig(dumbbell())
    rig.switches["s1"].refuses[of.ROLE_REQUEST] = (11, 1)
    assert shares(rig.bring_up()) == approx([15, 15], rel=0.02)
    assert rig.switches["s1"].received[of.ROLE_REQUEST] == 1


def test_a_switch_that_comes_back_without_meters_is_reported_with_the_cure(caplog):
    rig = Rig(dumbbell()).bring_up()
    for most in (0, 0, 200_000):
        rig.switches["s1"].max_meters = most
        rig.restart("s1")
        rig.run(1)
        said = survey.status(rig.controller)["warnings"]
        assert ["ovs-dpctl del-dp ovs-system" in each for each in said] == [True] * (not most)
        assert rig.unreachable() == []
    assert caplog.text.count("has no meters") == 1
    assert shares(rig) == approx([15, 15], rel=0.02)
