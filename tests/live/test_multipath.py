"""Several connections fill several paths, and never at a single-path flow's cost."""

import math

from tests.live.harness import MBIT, wait_for_rates, wait_until

TWO_PATHS = """
links:
  - {between: [s1, s2], capacity: 10M}
  - {between: [s2, s4], capacity: 10M}
  - {between: [s1, s3], capacity: 20M}
  - {between: [s3, s4], capacity: 20M}
hosts: {h1: s1, h2: s4, h3: s1, h4: s2}
"""
BOTH_PATHS = (27.5 * MBIT, math.inf)


def test_two_connections_fill_both_paths_within_4_s_ten_times_out_of_ten(lab):
    net = lab(TWO_PATHS)
    for attempt in range(10):
        # Each attempt begins on idle links, with no paths or pins left from the one before.
        src, dst = ("h1", "h2") if attempt % 2 else ("h2", "h1")
        wait_until(lambda: not net.bulk_flows())
        flow = net.tcp(src, dst, streams=2, congestion=("cubic", "bbr")[attempt // 5])
        wait_for_rates({flow: BOTH_PATHS}, window=1, within=3, goodput=True)
        flow.stop()


def test_six_udp_streams_fill_both_paths_within_4_s(lab):
    net = lab(TWO_PATHS)
    flow = net.udp("h1", "h2", 30 * MBIT, streams=6)
    wait_for_rates({flow: BOTH_PATHS}, window=1, within=3, goodput=True)


def test_a_second_path_gives_way_to_a_single_path_flow(lab):
    net = lab(TWO_PATHS)
    wide = net.tcp("h1", "h2", streams=2)
    wait_for_rates({wide: BOTH_PATHS}, window=1, within=4, goodput=True)
    single = net.tcp("h3", "h4", congestion="cubic")
    wait_for_rates({single: 10 * MBIT, wide: 20 * MBIT}, within=5)
    single.stop()
    wait_for_rates({wide: BOTH_PATHS}, window=1, within=5, goodput=True)


def test_a_fat_tree_reaches_90_percent_within_8_s_and_then_nothing_moves(lab):
    net = lab("fat-tree:4")
    flows = tuple(net.start(flow.name) for flow in net.network.flows)
    assert len(flows) == 16
    wait_for_rates({flows: (0.9 * 16 * 4 * MBIT, math.inf)}, within=6)
    paths = {name: net.paths(name) for name in net.bulk_flows()}
    net.wait_rounds(5)
    assert {name: net.paths(name) for name in net.bulk_flows()} == paths
