"""Links fail and return."""

import pytest

from tests.live.harness import MBIT, wait_for_rates, wait_until
from tests.live.probe import Probe

#: s1-s2-s3-s4 is the wide way. Every hop of it has another way round.
LADDER = """
links:
  - {between: [s1, s2], capacity: 20M}
  - {between: [s2, s3], capacity: 20M}
  - {between: [s3, s4], capacity: 20M}
  - {between: [s1, s5], capacity: 10M}
  - {between: [s5, s6], capacity: 10M}
  - {between: [s6, s4], capacity: 10M}
hosts: {h1: s1, h2: s4}
"""
TRIANGLE = """
links:
  - {between: [s1, s2], capacity: 24M}
  - {between: [s1, s3], capacity: 9M}
  - {between: [s3, s2], capacity: 9M}
hosts: {h1: s1, h2: s1, h3: s2}
classes: [{name: gold, match: {src: h2}, weight: 2}]
"""
WIDE = ["s1", "s2", "s3", "s4"]


@pytest.mark.parametrize("controller", ["running", "killed"])
def test_traffic_is_silent_for_under_100_ms_whichever_hop_fails(lab, controller):
    net = lab(LADDER)
    with Probe(net, "h1", "h2") as probe:
        for hop in zip(WIDE, WIDE[1:]):
            if controller == "killed":
                net.controller.kill()
            else:
                wait_until(lambda: net.paths("default:h1->h2") == [WIDE], 3)
            net.link_down(*hop)
            probe.wait_for_more()
            net.link_up(*hop)
            probe.wait_for_more()
    assert probe.silence() < 0.1
    assert probe.duplicates() == 0


def test_shares_are_right_within_3_s_of_a_failure_and_the_link_is_used_again(lab):
    net = lab(TRIANGLE)
    plain, gold = net.tcp("h1", "h3"), net.tcp("h2", "h3", congestion="cubic")
    wait_for_rates({(plain, gold): (23 * MBIT, 1.05 * 33 * MBIT)}, window=1, within=5)
    net.link_down("s1", "s2")
    wait_for_rates({plain: 3 * MBIT, gold: 6 * MBIT}, within=3)
    net.link_up("s1", "s2")
    wait_for_rates({(plain, gold): (23 * MBIT, 1.05 * 33 * MBIT)}, window=1, within=4)


def test_reservations_are_placed_anew_and_one_that_no_longer_fits_waits_for_room(lab):
    net = lab(TRIANGLE)
    for host in ("h1", "h2"):
        body = {"id": host, "from": host, "to": "h3", "rate": "8M", "max": "8M"}
        net.api.post("/api/v1/reservations", body)
    flows = net.udp("h1", "h3", 8 * MBIT), net.udp("h2", "h3", 8 * MBIT)

    def states():
        return [(r["state"], r["path"]) for r in net.get("reservations")["reservations"]]

    wait_for_rates(dict.fromkeys(flows, 8 * MBIT), window=1)
    net.link_down("s1", "s2")
    wait_until(lambda: states() == [("active", ["s1", "s3", "s2"]), ("displaced", [])], 3)
    wait_for_rates({flows[0]: 8 * MBIT}, window=1, within=3)
    assert "'h2' is displaced" in net.controller.log()
    net.link_up("s1", "s2")
    wait_until(lambda: states() == [("active", ["s1", "s2"])] * 2, 3)
    wait_for_rates(dict.fromkeys(flows, 8 * MBIT), window=1, within=3)
