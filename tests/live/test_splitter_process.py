"""The splitter on real switches with fixed rules: what it passes, and how it comes and goes."""

import os
import socket
import struct
import subprocess
import sys

import pytest

from fairlane.splitter.attach import PORT_PREFIX
from tests.live.harness import wait_until
from tests.live.splitter_rig import Rig, in_python, raw_socket, splitter_pids, two_paths

PAIR = "links: [{between: [s1, s2], capacity: 10M}]"
SOL_PACKET, PACKET_AUXDATA = 263, 8


def service_ports(net, switch):
    return [p for p in net.run(f"ovs-vsctl list-ports {switch}").split() if PORT_PREFIX in p]


def nothing_is_left(net):
    return not splitter_pids(net) and PORT_PREFIX not in net.run("ip -o link")


def signal_splitter(net, name):
    [pid] = splitter_pids(net).values()
    net.run(f"kill -{name} {pid}")
    return pid


@pytest.mark.parametrize("kind", ["tap", "veth"])
def test_full_size_frames_arrive_unchanged_and_in_order_with_their_vlan_tags(lab, kind):
    net = lab(two_paths(), controller=False)
    rig = Rig(net, kind)
    rig.split()
    addresses = bytes.fromhex((net.mac("h2") + net.mac("h1")).replace(":", ""))
    sizes = {b"": 1500, b"\x81\x00\xa0\x64": 1500, b"\x81\x00\x00\x00": 1500}
    # Linux lets only an 802.1Q tag exceed the hosts' MTU.
    sizes[b"\x88\xa8\x00\x05\x81\x00\x00\x06"] = 1492
    sender, receiver = (raw_socket(net, net.interface(host), host) for host in ("h1", "h2"))

    def receive():
        while True:
            frame, [(_, _, auxdata)], _, _ = receiver.recvmsg(2048, socket.CMSG_SPACE(20))
            tci, tpid = struct.unpack("16xHH", auxdata)
            if frame.startswith(addresses):
                return addresses + (struct.pack("!HH", tpid, tci) if tpid else b"") + frame[12:]

    with sender, receiver:
        receiver.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
        # The egress learns where the numbers start from the first frame that it sees.
        sender.send(addresses + b"\x88\xb6" + bytes(46))
        receive()
        # One VLAN at a time, because Open vSwitch keeps order only within each.
        for tags, size in sizes.items():
            frames = [addresses + tags + b"\x88\xb6" + os.urandom(size) for _ in range(30)]
            for frame in frames:
                sender.send(frame)
            assert [receive() for _ in frames] == frames
    assert rig.heartbeat("s1").split == rig.heartbeat("s2").delivered == 1 + 30 * len(sizes)


def test_attaching_keeps_a_working_splitter_and_replaces_a_dead_or_hung_one(lab):
    net = lab(PAIR, controller=False)
    in_python(net, "attach('s1')")
    first = splitter_pids(net)
    in_python(net, "attach('s1')")
    assert len(first) == 1 and splitter_pids(net) == first

    signal_splitter(net, "KILL")
    wait_until(lambda: nothing_is_left(net))
    in_python(net, "attach('s1')")
    hung = signal_splitter(net, "STOP")
    in_python(net, "attach('s1')")
    net.run(f"kill -CONT {hung}")
    wait_until(lambda: not net.sandbox.path(f"/proc/{hung}/fd/0").exists())
    assert list(splitter_pids(net)) == service_ports(net, "s1") == list(first)
    assert next(iter(first)) in net.ofctl("show", "s1")


def test_a_splitter_outlives_its_controller_and_another_can_detach_it(lab):
    net = lab(PAIR, controller=False)
    green = "import eventlet, os\neventlet.monkey_patch()\neventlet.spawn(attach, 's1').wait()"
    in_python(net, f"{green}\nos.killpg(0, 9)", check=False)
    [port] = service_ports(net, "s1")
    with raw_socket(net, port) as raw:
        assert all(raw.recv(2048)[12:14] == b"\x88\xb5" for _ in range(5))
    in_python(net, "detach('s1'); detach('s1'); detach('s2')")
    assert service_ports(net, "s1") == []
    wait_until(lambda: nothing_is_left(net))


def test_a_splitter_ends_when_its_port_or_its_bridge_goes(lab):
    net = lab(PAIR, controller=False)
    port = in_python(net, "attach('s1'); attach('s2'); print(port_name('s1'))")
    assert len(splitter_pids(net)) == 2
    net.run(f"ovs-vsctl del-port {port} -- del-br s2")
    wait_until(lambda: nothing_is_left(net))


def test_a_splitter_ends_when_open_vswitch_does(lab):
    net = lab(PAIR, controller=False)
    in_python(net, "attach('s1')")
    net.run("ovs-appctl -t ovsdb-server exit")
    wait_until(lambda: nothing_is_left(net), timeout=15)


def test_ctrl_c_takes_a_splitter_off_its_bridge(lab):
    net = lab(PAIR, controller=False)
    command = [sys.executable, "-m", "fairlane", "splitter", f"{PORT_PREFIX}0", "--bridge", "s1"]
    process = net.spawn(command, stderr=subprocess.PIPE, text=True)
    assert "running" in process.stderr.readline()
    signal_splitter(net, "INT")
    assert process.communicate(timeout=10)[1] == "" and process.returncode == 0
    assert service_ports(net, "s1") == [] and nothing_is_left(net)


def test_a_splitter_that_cannot_be_attached_says_why_and_leaves_nothing(lab):
    net = lab(PAIR, controller=False)
    attempt = "try: attach({!r})\nexcept FairlaneError as error: print(error)"
    assert "no such bridge" in in_python(net, attempt.format("s9"))
    elsewhere = "import ctypes; ctypes.CDLL(None).unshare(0x40000000)  # a new network namespace\n"
    assert "another network namespace" in in_python(net, elsewhere + attempt.format("s1"))
    assert service_ports(net, "s1") == [] and nothing_is_left(net)
