"""Open vSwitch takes the masked ports that a range becomes."""

from tests.live.harness import MBIT, wait_for_rates

RANGED = """
links: [[s1, s2, 20M]]
hosts: {h1: s1, h2: s1, h3: s2, h4: s2}
classes: [{name: ranged, match: {dst_port: [http, 5000-5010]}, weight: 3}]
"""


def test_a_port_in_a_range_gets_its_class_and_the_next_one_does_not(lab):
    net = lab(RANGED)
    inside, outside = net.tcp("h1", "h3", port=5009), net.tcp("h2", "h4", port=5011)
    wait_for_rates({inside: 15 * MBIT, outside: 5 * MBIT})
