"""What works on plain learning switches works here, and the controller carries none of it."""

import select
import socket
import struct
import sys

from tests.live.harness import MBIT, wait_for_rates, wait_until
from tests.live.splitter_rig import raw_socket
from tests.live.test_discovery import RING

TWO = """
links: [{between: [s1, s2], capacity: 10M}]
hosts: {h1: s1, h2: s2, h3: s2, h4: s1}
"""
GROUP = "239.1.2.3"
SEND = f"""
import socket, sys, time
rate, count = float(sys.argv[1]), int(sys.argv[2])
out, start = socket.socket(socket.AF_INET, socket.SOCK_DGRAM), time.monotonic()
out.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("10.0.0.1"))
for number in range(count):
    pause = start + number * 1470 * 8 / rate - time.monotonic()
    # After a pause of the machine it goes on at its rate, and does not catch up in a burst.
    start -= min(0, pause + 0.01)
    time.sleep(max(0, pause))
    out.sendto(number.to_bytes(1470, "big"), ("{GROUP}", 5000))
"""
_SO_RCVBUFFORCE = 33


def join(net, host):
    def create():
        member = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        member.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 16 << 20)
        member.bind((GROUP, 5000))
        request = socket.inet_aton(GROUP) + socket.inet_aton(net.ip(host))
        member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
        return member

    return net.call(create, host)


def multicast(net, rate, count):
    return net.spawn([sys.executable, "-c", SEND, str(rate), str(count)], "h1")


def drain(receiver):
    """All that comes until there is a silence."""
    received = []
    while select.select([receiver], [], [], 0.3)[0]:
        received.append(receiver.recv(2048))
    return received


def wait_for_port(net, link, state):
    """Until both switches know, and have dropped what they had worked out before."""
    for a, b in (link, link[::-1]):
        port = net.interface(a, b)
        wait_until(lambda a=a, port=port: state in net.ofctl("dump-ports-desc", a, port))
    net.run("ovs-appctl revalidator/purge")


def counter(net, name):
    return net.get("status")["counters"][name]


def test_multicast_crosses_the_link_whole_has_a_bounded_share_and_stops_with_the_link(lab):
    net = lab(TWO)
    with join(net, "h2") as member:
        before, sender = counter(net, "packet_ins"), multicast(net, 8 * MBIT, 2000)
        wait_until(lambda: net.links()["s1->s2"]["measured"] > 6 * MBIT)
        sender.wait()
        assert sorted(int.from_bytes(data, "big") for data in drain(member)) == list(range(2000))
        assert counter(net, "packet_ins") - before < 20

    flood = multicast(net, 30 * MBIT, 10**6)
    wait_until(lambda: net.links()["s1->s2"]["measured"] > 9 * MBIT)
    other = net.udp("h4", "h3", 4 * MBIT)
    wait_for_rates({other: 4 * MBIT})
    flood.kill()
    net.link_down("s1", "s2")
    with join(net, "h2") as member:
        multicast(net, MBIT, 20).wait()
        assert drain(member) == []


def test_floods_of_every_kind_pass_a_failed_link_once_with_the_controller_dead(lab):
    net = lab(RING)
    net.wait_rounds(4)
    assert counter(net, "repairs") == counter(net, "openflow_errors") == 0
    net.controller.kill()
    own = bytes.fromhex(net.mac("h1").replace(":", ""))
    frames = [
        address + source + tag + b"\x88\xb5" + b"flood" * 200
        for address in (b"\xff" * 6, bytes.fromhex("020000000099"))
        for source in (own, bytes.fromhex("020000000077"))
        for tag in (b"", struct.pack("!HH", 0x8100, 7))
    ]
    for link in (None, ("s1", "s2"), ("s1", "s3"), ("s2", "s3")):
        if link:
            net.link_down(*link)
            wait_for_port(net, link, "LINK_DOWN")
        stops = [
            net.capture(net.interface(host), "-e", "-q", "greater", "1000", host=host)
            for host in ("h2", "h3")
        ]
        with raw_socket(net, net.interface("h1"), "h1") as source:
            for frame in frames:
                source.send(frame)
        assert net.ping("h1", "h2", count=3, version=6) == net.ping("h1", "h3", count=3) == 3
        for lines in (stop() for stop in stops):
            assert len(lines) == 8 and sum("vlan 7," in line for line in lines) == 4, lines
            assert not any("p 7," in line for line in lines)
        if link:
            net.link_up(*link)
            wait_for_port(net, link, "LIVE")


def test_a_moved_address_and_a_switchs_own_interface_are_reached_at_once(lab):
    net = lab(TWO)
    net.run("ip address add 10.0.0.100/8 dev h3-eth0", "h3")
    assert net.ping("h1", "10.0.0.100") == 1
    net.run("ip address del 10.0.0.100/8 dev h3-eth0", "h3")
    net.run("ip address add 10.0.0.100/8 dev h2-eth0", "h2")
    own, ip = bytes.fromhex(net.mac("h2").replace(":", "")), socket.inet_aton("10.0.0.100")
    arp = struct.pack("!HHHBBH", 0x0806, 1, 0x0800, 6, 4, 1) + own + ip + bytes(6) + ip
    with raw_socket(net, net.interface("h2"), "h2") as raw:
        raw.send(b"\xff" * 6 + own + arp)
    wait_until(lambda: net.mac("h2") in net.run("ip neigh show 10.0.0.100", "h1"), 1)
    assert net.ping("h1", "10.0.0.100") == 1

    net.run("ip address add 10.0.0.201/8 dev s1 && ip link set s1 up")
    for host in ("h1", "h2"):
        assert net.ping(host, "10.0.0.201", count=10, interval=0.02, wait=2) == 10

    net.run("ethtool -K h1-eth0 tx on", "h1")
    assert net.get("status")["warnings"] == []
    net.run(["timeout", 0.3, "bash", "-c", "cat </dev/tcp/10.0.0.2/9"], "h1", check=False)
    if net.datapath == "user":
        wait_until(lambda: "ethtool -K h1-eth0 tx off" in str(net.get("status")["warnings"]))


def test_bridges_and_patch_ports_join_switches_and_a_bridge_may_have_hosts_or_close_a_loop(lab):
    net = lab(TWO, controller=False)
    far = net.interface("s2", "s1")
    # h4 and the link's far end move to a bridge, which a new cable joins to s2.
    at_h4 = net.interface("s1", "h4")
    net.run(
        f"""set -e
        ovs-vsctl del-port {far} -- del-port {at_h4}
        ip link add name plain type bridge
        ip link add name onward type veth peer name s2-eth9
        for port in {far} {at_h4} onward; do ip link set $port master plain; done
        for port in plain onward s2-eth9; do ip link set $port up; done
        ovs-vsctl add-port s2 s2-eth9"""
    )
    net.start_controller()

    def all_reach_all():
        for src, dst in (("h1", "h2"), ("h4", "h1"), ("h4", "h3"), ("h2", "h4")):
            net.run("ip neigh flush all", src)
            command = ["ping", "-n", "-c", 3, "-i", 0.05, "-W", 2, net.ip(dst)]
            output = net.run(command, src, check=False)
            assert " 3 received" in output and "DUP" not in output, (src, dst, output)

    all_reach_all()
    wait_for_rates({net.udp("h1", "h2", 6 * MBIT): 6 * MBIT}, window=1)
    net.run(
        "ovs-vsctl add-port s1 p1 -- set interface p1 type=patch options:peer=p2"
        " -- add-port s2 p2 -- set interface p2 type=patch options:peer=p1"
    )
    wait_until(lambda: "only when there is no other way" in net.controller.log())
    net.wait_ready()
    all_reach_all()
    assert net.get("status")["links"] == 1
    assert "Traceback" not in net.controller.log()


def test_a_second_controller_stands_back_and_a_switch_without_our_version_is_reported(lab):
    net = lab(TWO, controller=False)
    net.run("ovs-vsctl set bridge s1 protocols=OpenFlow10,OpenFlow13,OpenFlow15")
    net.run("ovs-vsctl set bridge s2 protocols=OpenFlow10")
    net.start_controller(ready=False)
    wait_until(lambda: "protocols=OpenFlow13" in str(net.get("status")["warnings"]), 20)
    log = net.sandbox.path("/run/fairlane/second.log")
    options = ["--listen", "127.0.0.1:6654", "--api", "off", "--state", "/run/fairlane/second"]
    with log.open("w") as output:
        net.spawn([sys.executable, "-m", "fairlane", "run", *options], stderr=output)
    net.run("ovs-vsctl set bridge s2 protocols=OpenFlow13 && ovs-appctl bridge/reconnect s2")
    net.wait_ready()
    wait_until(lambda: "listening" in log.read_text(), 20)
    for switch in ("s1", "s2"):
        net.run(f"ovs-vsctl set-controller {switch} tcp:127.0.0.1:6653 tcp:127.0.0.1:6654")
    wait_until(lambda: "stands back" in log.read_text())
    net.wait_rounds(2)
    assert "has connected" not in log.read_text() and counter(net, "repairs") == 0
    assert net.controller.log().count("does not speak") == 1
    assert "ERROR" not in net.controller.log()
    net.controller.kill()
    wait_until(lambda: log.read_text().count("has connected") == 2)
    assert net.ping("h1", "h2") == 1


def test_slow_links_in_a_ring_make_no_false_host_and_repeat_no_frame(lab):
    net = lab(RING.replace("10M}", "10M, delay: 200ms}"), controller=False)
    for host in ("h1", "h2", "h3"):
        net.spawn(["sh", "-c", f"ping -q -i 0.05 ff02::1%{host}-eth0 >/dev/null 2>&1"], host)
    net.start_controller()
    output = net.run(["ping", "-n", "-c", 5, "-i", 0.2, "-W", 4, net.ip("h3")], "h2")
    assert " 5 received" in output and "DUP" not in output, output
    assert (net.get("status")["links"], net.get("status")["hosts"]) == (3, 3)
    assert "has moved" not in net.controller.log()
