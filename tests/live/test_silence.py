"""Links that stop carrying frames while their ports stay up, and links that only seem to."""

import json
import signal
import subprocess
import sys
import time

import pytest

from tests.live.harness import MBIT, wait_until
from tests.live.probe import Broadcasts, Probe

TRIANGLE = """
links:
  - {{between: [s1, s2], capacity: 10M, {direct}}}
  - {{between: [s1, s3], capacity: 4M}}
  - {{between: [s3, s2], capacity: 4M}}
hosts: {{h1: s1, h2: s2, h3: s1}}
control: {{enforce: {enforce}, paths: 1}}
"""


def triangle(direct="", enforce="auto"):
    return TRIANGLE.format(direct=direct, enforce=enforce)


def silence(net, a, b):
    """Frames from one switch to the other are dropped as they leave."""
    name = net.interface(a, b)
    net.run(
        f"tc qdisc add dev {name} clsact; "
        f"tc filter add dev {name} egress bpf da bytecode '1,6 0 0 2'"
    )


def mend(net, a, b):
    net.run(f"tc qdisc del dev {net.interface(a, b)} clsact")


def flood(net, src, dst, rate):
    """iperf3 would hang if a lossy link took its first packet. This ends with the network."""
    sender = f"""
import socket, time
out, due = socket.socket(type=socket.SOCK_DGRAM), time.monotonic()
while True:
    for _ in range(4):
        out.sendto(bytes(1472), ({net.ip(dst)!r}, 9))
    due = max(due + 4 * 8 * 1514 / {rate}, time.monotonic() - 0.05)
    time.sleep(max(0, due - time.monotonic()))
"""
    return net.spawn([sys.executable, "-c", sender], src)


def silences(net):
    return net.get("status")["counters"]["silences"]


@pytest.mark.parametrize("delay", [0, 0.05])
def test_traffic_goes_round_a_silent_link_within_500_ms_and_returns_with_it(lab, delay):
    net = lab(triangle(f"delay: {delay}s"))
    with Probe(net, "h1", "h2") as probe:
        silence(net, "s1", "s2")
        probe.wait_for_more()
        assert "no frames cross it from s1 to s2" in " ".join(net.get("status")["warnings"])
        silent = {link["name"] for link in net.get("links")["links"] if link["silent"]}
        assert silent == {"s1->s2", "s2->s1"}
        mend(net, "s1", "s2")
        wait_until(lambda: net.paths("default:h1->h2") == [["s1", "s2"]], 4)
        probe.wait_for_more()
    assert probe.silence() < 0.5
    assert (probe.duplicates(), silences(net)) == (0, 1)


def test_a_restarted_controller_knows_a_link_that_works_one_way_and_repeats_no_broadcast(lab):
    net = lab(triangle("delay: 20ms"))
    with Broadcasts(net, "h1", "h2") as probe:
        silence(net, "s2", "s1")
        wait_until(lambda: silences(net))
        net.start_controller(ready=False)
        wait_until(lambda: "adopted" in net.controller.log().rpartition("listening")[2], 8)
        assert "no frames cross it from s2 to s1" in " ".join(net.get("status")["warnings"])
        probe.wait_for_more(300)
        net.restart_switch("s1")
        probe.wait_for_more(300)
    assert probe.duplicates() == 0 and "has moved" not in net.controller.log()


def test_trace_shows_the_real_hops_and_where_a_stray_rule_leads(lab):
    net = lab(triangle("delay: 20ms"))
    net.udp("h1", "h2", 20 * MBIT, port=5201)
    wait_until(lambda: net.bulk_flows())
    command = [sys.executable, "-m", "fairlane", "trace", "h1", "h2", "--json"]
    command += ["--protocol", "udp", "--dst-port", "5201", "--api", net.controller.address]
    found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert [hop["switch"] for hop in found["hops"]] == found["intended"] == ["s1", "s2"]
    assert net.api.trace("h1", "h3", protocol="icmp")["outcome"] == "delivered"

    stray = f"tcp,in_port={net.interface('s2', 'h2')},actions="
    net.ofctl("add-flow", "s2", f"{stray}output:{net.interface('s2', 's3')}")
    found = net.api.trace("h2", "h1")
    assert (found["parted_at"], found["hops"][1]["link"]) == ("s2", "s2->s3")
    assert "Traceback" not in net.controller.log() and "malformed" not in net.controller.log()


def test_a_flooded_long_lossy_link_outlasts_a_stall_of_the_controller_and_of_the_switches(lab):
    net = lab(triangle("delay: 200ms, loss: 1%, queue: 32", enforce="none"))
    flood(net, "h3", "h2", 30 * MBIT)
    switches = net.run("cat $OVS_RUNDIR/ovs-vswitchd.pid").strip()
    net.wait_rounds(2)
    net.controller.signal(signal.SIGSTOP)
    time.sleep(1)
    net.controller.signal(signal.SIGCONT)
    net.wait_rounds(1)
    net.run(f"kill -STOP {switches}; sleep 1; kill -CONT {switches}")
    net.wait_rounds(2)
    # A round can end without the stalled switches' counters, and the next reading spans the stall.
    wait_until(lambda: net.links()["s1->s2"]["measured"] > 9 * MBIT, 2)
    assert silences(net) == 0
