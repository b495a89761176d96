"""The controller finds the network as it is, and every first packet gets through."""

import itertools
import signal

from tests.live.harness import MBIT, wait_for_rates, wait_until
from tests.live.splitter_rig import raw_socket

RING = """
links:
  - {between: [s1, s2], capacity: 10M}
  - {between: [s2, s3], capacity: 10M}
  - {between: [s3, s1], capacity: 10M}
hosts: {h1: s1, h2: s2, h3: s3}
"""
ODD_NAMES = """
links:
  - {between: [s0, cs1], capacity: 10M}
  - {between: [cs1, ss1], capacity: 20M}
hosts: {h1: s0, h2: cs1, h3: ss1}
"""
EXPERIMENTAL = b"\x88\xb5"


def found(net):
    status = net.get("status")
    return status["switches"], status["links"], status["hosts"]


def places(net):
    return {host["ip"]: host["switch"] for host in net.get("topology")["hosts"] if host["seen"]}


def test_a_full_mesh_is_ready_in_3_s_loses_no_first_packet_and_has_no_storm(lab):
    net = lab("mesh:5", ready=False)
    wait_until(lambda: found(net)[0] == 5)
    net.wait_ready(3)
    hosts = [f"h{n}" for n in range(1, 6)]
    for version in (4, 6):
        for src, dst in itertools.permutations(hosts, 2):
            assert net.ping(src, dst, version=version) == 1, (src, dst, version)

    with raw_socket(net, net.interface("h2"), "h2") as sink:
        frame = bytes.fromhex((net.mac("h2") + net.mac("h1")).replace(":", "")) + EXPERIMENTAL
        with raw_socket(net, net.interface("h1"), "h1") as source:
            source.send(frame.ljust(60, b"x"))
        wait_until(lambda: sink.recv(2048) == frame.ljust(60, b"x"))

    absent = "arp and host 10.0.0.99"
    on_link = net.capture(net.interface("s1", "s2"), absent)
    at_sender = net.capture(net.interface("h1"), absent, host="h1")
    at_other = net.capture(net.interface("h3"), absent, host="h3")
    assert net.ping("h1", "10.0.0.99", wait=1.5) == 0
    crossed, heard, sent = (len(stop()) for stop in (on_link, at_other, at_sender))
    assert 1 <= heard <= sent <= 3 and crossed <= sent


def test_early_traffic_and_the_switches_own_noise_make_no_false_hosts(lab):
    net = lab(RING, controller=False)
    for end in itertools.permutations(("s1", "s2", "s3"), 2):
        interface = net.interface(*end)
        net.run(f"echo 0 > /proc/sys/net/ipv6/conf/{interface}/disable_ipv6")
        net.spawn(["sh", "-c", f"ping -q -i 0.02 ff02::1%{interface} >/dev/null 2>&1"])
    for src, dst in itertools.permutations(("h1", "h2", "h3"), 2):
        net.run(
            ["ip", "neigh", "add", net.ip(dst), "lladdr", net.mac(dst), "dev", f"{src}-eth0"], src
        )
        net.spawn(["sh", "-c", f"ping -q -i 0.005 {net.ip(dst)} >/dev/null"], src)
    net.start_controller(file=False)
    assert net.ping("h1", "h3", count=5) == 5
    assert found(net) == (3, 3, 3)
    assert places(net) == {f"10.0.0.{n}": f"s{n}" for n in (1, 2, 3)}


def test_an_overloaded_link_is_not_taken_for_a_dead_one(lab):
    net = lab(RING + "control: {meters: false, routing: min-hop}")
    there = net.udp("h1", "h2", 40 * MBIT)
    wait_until(lambda: there.connected)
    # The next handshake has a datagram that iperf3 sends only once, and a full queue would drop it.
    there.sender.send_signal(signal.SIGSTOP)
    back = net.udp("h2", "h1", 40 * MBIT)
    wait_until(lambda: back.connected)
    there.sender.send_signal(signal.SIGCONT)
    wait_for_rates({there: 10 * MBIT, back: 10 * MBIT}, window=4, within=4)
    assert found(net) == (3, 3, 3)
    assert "is down" not in net.controller.log()


def test_switches_are_known_by_name_whatever_their_datapath_ids(lab):
    """Mininet gives `s0` a random id, and `cs1` and `ss1` the same one."""
    net = lab(ODD_NAMES, controller=False)
    net.rewrite(ODD_NAMES)
    net.run("ovs-vsctl clear bridge s0 other-config")
    for switch in ("cs1", "ss1"):
        net.run(f"ovs-vsctl set bridge {switch} other-config={{datapath-id=0000000000000001}}")
    net.start_controller()
    wait_for_rates({net.tcp("h1", "h3"): 10 * MBIT, net.tcp("h2", "h3"): 10 * MBIT}, within=5)
    assert "disconnected" not in net.controller.log()
