"""Switches, hosts, rules, the file and the controller itself change under traffic."""

import math
import signal
import time
from itertools import product

from tests.live.harness import MBIT, wait_for_rates, wait_until
from tests.live.probe import Probe

LINE = """
links: [{between: [s1, s2], capacity: 30M}, {between: [s2, s3], capacity: 30M}]
hosts: {h1: s1, h2: s1, h3: s3, h4: s3}
classes: [{name: gold, match: {src: h2}, weight: 2}]
"""
MIXED = """
links:
  - {between: [s1, s2], capacity: 10M}
  - {between: [s1, s3], capacity: 20M}
  - {between: [s3, s2], capacity: 20M}
  - {between: [s2, s4], capacity: 15M}
hosts: {h1: s1, h2: s2, h3: s2, h4: s4, h5: s2}
classes: [{name: gold, match: {src: h3}, reserved: 3M, weight: 2}]
"""


def floods(net):
    """Only meters can give these two their shares."""
    shares = {net.udp("h1", "h3", 30 * MBIT): 10 * MBIT, net.udp("h2", "h4", 30 * MBIT): 20 * MBIT}
    wait_for_rates(shares, window=1, within=5)
    return shares


def test_traffic_recovers_when_a_switch_restarts_or_reconnects(lab):
    net = lab(LINE)
    shares = floods(net)
    for switch in ("s1", "s2"):
        net.restart_switch(switch)
        wait_for_rates(shares, window=1, within=5)
    with Probe(net, "h3", "h1") as probe:
        for switch in ("s1", "s2", "s3"):
            net.reconnect_switch(switch)
        wait_until(lambda: net.controller.log().count("has connected") == 8)
        wait_for_rates(shares, window=1, within=3)
    assert probe.silence() == 0


def test_a_host_that_moves_in_silence_is_found_again(lab):
    net = lab(LINE)
    flow = net.udp("h1", "h3", 5 * MBIT)
    wait_for_rates({flow: 5 * MBIT}, window=1)
    net.move_host("h3", "s2")
    wait_for_rates({flow: 5 * MBIT}, window=1, within=4)
    assert net.paths("default:h1->h3") == [["s1", "s2"]]


def test_shares_hold_while_the_controller_is_dead_and_a_new_one_adopts_them(lab):
    net = lab(MIXED)
    shares = {
        # BBR would not do: it has dips of its own, with the controller left alone.
        net.tcp("h1", "h2", streams=2, congestion="cubic"): 29.7 * MBIT,
        net.udp("h3", "h4", 20 * MBIT): 10.9 * MBIT,
        net.udp("h5", "h4", 20 * MBIT): 3.95 * MBIT,
    }
    wait_for_rates(shares, within=6)
    since, before = time.monotonic(), net.bulk_flows()
    net.controller.kill()
    wait_for_rates(shares, window=1, within=0)
    assert net.ping("h4", "h1") == 1
    dead = since, time.monotonic()
    # Starting any large program can make a virtual machine pause. It has no switches until then.
    net.start_controller(ready=False)
    listening = time.monotonic()
    net.wait_ready()
    net.wait_rounds(4)
    for name, flow in before.items():
        assert net.paths(name) == [path["switches"] for path in flow["paths"]]
    oldest = [int(float(line.split("duration=")[1].split("s")[0])) for line in net.rules("s1")]
    assert max(oldest) >= time.monotonic() - since
    for (flow, rate), span in product(shares.items(), (dead, (listening, math.inf))):
        rates = flow.rates(*span)
        assert min(a + b for a, b in zip(rates, rates[1:])) / 2 > 0.85 * rate
    assert net.get("status")["counters"]["openflow_errors"] == 0


def test_an_audit_repairs_what_someone_deleted(lab):
    net = lab(LINE)
    shares = floods(net)
    for verb, switch in (("del-meters", "s1"), ("del-groups", "s2"), ("del-flows", "s3")):
        net.ofctl(verb, switch)
    wait_for_rates(shares, window=1, within=6)
    assert net.get("status")["counters"]["repairs"] > 0


def test_another_controllers_leftovers_do_not_get_in_the_way(lab):
    net = lab(LINE, controller=False)
    for number in range(1, 9):
        net.ofctl("add-meter", "s1", f"meter={number},kbps,band=type=drop,rate=1")
        net.ofctl("add-group", "s1", f"group_id={number},type=all,bucket=output:1")
    net.ofctl("add-flow", "s1", "priority=60000,actions=drop")
    net.start_controller()
    floods(net)
    assert net.get("status")["counters"]["openflow_errors"] == 0


def test_a_full_table_costs_only_what_does_not_fit_and_is_reported_once(lab):
    net = lab(LINE)
    table = ["--id=@t", "create", "Flow_Table", "flow_limit=4", "overflow_policy=refuse"]
    net.run(["ovs-vsctl", "--", *table, "--", "set", "Bridge", "s1", "flow_tables:2=@t"])
    many, gold = net.tcp("h1", "h3", streams=8), net.udp("h2", "h4", 30 * MBIT)
    wait_for_rates({many: 10 * MBIT, gold: 20 * MBIT}, within=5)
    net.wait_rounds(3)
    assert net.controller.log().count("has a full table") == 1


def test_an_edited_file_is_applied_on_sighup_and_a_wrong_one_is_refused(lab):
    net = lab(LINE)
    plain, gold = floods(net)
    net.rewrite(LINE.replace("weight: 2", "weight: 0.5"))
    net.controller.signal(signal.SIGHUP)
    shares = {plain: 20 * MBIT, gold: 10 * MBIT}
    wait_for_rates(shares, window=1, within=3)

    net.rewrite(LINE.replace("weight: 2", "wieght: 5"))
    net.controller.signal(signal.SIGHUP)
    wait_until(lambda: "network.yaml:4" in net.controller.log())
    wait_for_rates(shares, window=1, within=1)
