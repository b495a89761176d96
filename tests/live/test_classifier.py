"""The kernel itself sorts frames of every kind into the queues that are meant for them."""

import re
import socket
import struct
import subprocess

from fairlane.shaping.classifier import MAX_CONNECTIONS
from fairlane.shaping.ports import Ports
from fairlane.shaping.queues import FIRST_SPREAD, URGENT, Claim, layout

V4, V6 = (bytes([10, 0, 0, 1]), bytes([10, 0, 0, 2])), (b"\xfd" + bytes(15), b"\xfd" + b"\1" * 15)
TCP, UDP, ACK, PUSH = 6, 17, 0x10, 0x08
MAC = bytes.fromhex("020000000001")


def frame(addresses, protocol, port=1, size=1000, flags=ACK, fragment=False, options=b""):
    payload = struct.pack("!HH8xBB", port, 80, 0x50, flags) + bytes(size)
    if addresses is V4:
        first = 0x45 + len(options) // 4
        header = struct.pack("!B5xHxB2x", first, 0x2000 * fragment, protocol)
        return b"\x08\x00" + header + b"".join(addresses) + options + payload
    header = struct.pack("!B5xBx", 0x60, 44 if fragment else protocol) + b"".join(addresses)
    return b"\x86\xdd" + header + struct.pack("!B7x", protocol) * fragment + payload


def test_each_frame_goes_to_its_queue(lab):
    net = lab("line:2", controller=False, build=False)
    net.run(f"ip link add near address {MAC.hex(':')} type veth peer name far")
    net.run("sysctl -qw net.ipv6.conf.near.disable_ipv6=1; ip link set near up; ip link set far up")
    net.run("tc qdisc add dev near root handle 5: tbf rate 1gbit burst 1m limit 1m")

    def run(command, script):
        return subprocess.run(command, input=script, capture_output=True, text=True).stderr

    known = [(*V4, TCP, 1, 80), (*V6, TCP, 1, 80), (*V4, UDP, 0, 0), (*V6, UDP, 0, 0)]
    known += [(*V4, UDP, port, 80) for port in range(1000, 996 + MAX_CONNECTIONS)]
    claims, ports = [Claim("flow", 1.0, 0.0, 1e9, 1e9, 0, 1514.0, known)], Ports(run)
    net.call(
        lambda: [
            ports.survey({"near": MAC}),
            ports.survey({"near": MAC}),
            ports.keep({"near": claims}),
        ]
    )
    [own] = set(layout(ports.shaped["near"].shaper, claims).known.values())
    sender = net.call(lambda: socket.socket(socket.AF_PACKET, socket.SOCK_RAW))

    def counts():
        found = re.findall(r"parent fa1:(\w+) .*\n Sent \d+ bytes (\d+)", net.run("tc -s qdisc"))
        return {int(minor, 16): int(packets) for minor, packets in found}

    def queues(*frames):
        before = counts()
        for each in frames:
            sender.sendto(2 * MAC + each, ("near", 0))
        gained = {minor: n - before[minor] for minor, n in counts().items() if n > before[minor]}
        assert sum(gained.values()) == len(frames)
        return set(gained)

    with sender:
        for tag in (b"", b"\x81\x00\x00\x07"):
            for ip in (V4, V6):
                mine = [frame(ip, TCP), frame(ip, TCP, size=9, flags=ACK | PUSH)]
                mine += [frame(ip, UDP, 7, fragment=True), frame(V4, TCP, options=bytes(8))]
                assert queues(*(tag + each for each in mine)) == {own}
                urgent = [frame(ip, TCP, size=18), frame(ip, 1 if ip is V4 else 58)]
                assert queues(*(tag + each for each in [*urgent, b"\x08\x06" + bytes(46)])) == {
                    URGENT
                }
                spread = queues(*(tag + frame(ip, TCP, port) for port in range(2, 300)))
                assert spread == set(range(FIRST_SPREAD, FIRST_SPREAD + 32))
        assert queues(frame(V4, UDP, 995 + MAX_CONNECTIONS)) == {own}
        assert queues(b"\x88\xb5" + bytes(1000)) == {FIRST_SPREAD}

    # Another interface of the same name is not the switch's port.
    stranger = Ports(run)
    net.call(lambda: stranger.survey({"near": bytes.fromhex("020000000002")}))
    assert not stranger.shaped
