"""Flows take the paths that give them most."""

from tests.live.harness import MBIT, wait_for_rates

SHORT_OR_WIDE = """
links:
  - {between: [s1, s4], capacity: 5M}
  - {between: [s1, s2], capacity: 40M}
  - {between: [s2, s3], capacity: 40M}
  - {between: [s3, s4], capacity: 40M}
hosts: {h1: s1, h2: s4}
"""
SQUARE = """
links:
  - {between: [s1, s2], capacity: 20M}
  - {between: [s2, s4], capacity: 20M}
  - {between: [s1, s3], capacity: 15M}
  - {between: [s3, s4], capacity: 15M}
hosts: {h1: s1, h2: s2, h3: s4, h4: s4}
"""
PARALLEL = """
links: [{between: [s1, s2], capacity: 10M}, {between: [s1, s2], capacity: 16M}]
hosts: {h1: s1, h2: s1, h3: s2, h4: s2}
"""


def test_a_flow_takes_three_wide_hops_before_one_narrow_one(lab):
    net = lab(SHORT_OR_WIDE)
    wait_for_rates({net.tcp("h1", "h2"): 40 * MBIT}, within=5)
    assert net.paths("default:h1->h2") == [["s1", "s2", "s3", "s4"]]


def test_a_new_flow_avoids_a_crowded_link(lab):
    net = lab(SQUARE)
    first = net.tcp("h2", "h4", congestion="cubic")
    wait_for_rates({first: 20 * MBIT}, window=1, within=5)
    wait_for_rates({first: 20 * MBIT, net.tcp("h1", "h3"): 15 * MBIT}, within=5)
    assert net.paths("default:h1->h3") == [["s1", "s3", "s4"]]


def test_parallel_links_each_carry_a_flow(lab):
    net = lab(PARALLEL)
    flows = net.tcp("h1", "h3"), net.tcp("h2", "h4", congestion="cubic")
    wait_for_rates({flows[0]: 16 * MBIT, flows[1]: 10 * MBIT}, within=5)
