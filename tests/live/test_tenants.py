"""Tenants get their shares in iperf3's figures, and a reload changes them while traffic runs."""

import signal

import pytest

from tests.live.harness import MBIT, wait_for_rates

NETWORK = """
links: [{between: [s1, s2], capacity: 66M}]
hosts: {a1: s1, a2: s1, b1: s1, c1: s1, r1: s2, r2: s2, r3: s2, r4: s2, r5: s2}
tenants:
  - {name: a, hosts: [a1, a2]}
  - {name: b, hosts: [b1], weight: 2}
  - {name: c, hosts: [c1], max: 6M}
control: {share: source, enforce: ENFORCE}
"""
FLOWS = [("a1", f"r{n}", 5) for n in range(1, 6)]
FLOWS += [("a2", "r1", 25), ("b1", "r2", 48), ("c1", "r3", 8), ("c1", "r4", 8)]


@pytest.mark.parametrize("enforce", ["queues", "meters"])
def test_tenants_then_sources_then_flows_share_a_link(lab, enforce):
    text = NETWORK.replace("ENFORCE", enforce)
    net = lab(text)
    # Behind a meter TCP saws, by more than 5% of a short window. UDP shows the meter's own rate.
    flows = [
        net.tcp(src, dst) if enforce == "queues" else net.udp(src, dst, offered * MBIT)
        for src, dst, offered in FLOWS
    ]

    def expect(*rates):
        wait_for_rates({flow: rate * MBIT for flow, rate in zip(flows, rates)})

    expect(2, 2, 2, 2, 2, 10, 40, 3, 3)
    assert net.get("status")["enforcement"] == enforce

    net.rewrite(text.replace("weight: 2", "weight: 0.35").replace("max: 6M", "max: 12M"))
    net.controller.signal(signal.SIGHUP)
    expect(4, 4, 4, 4, 4, 20, 14, 6, 6)
    rates = [tenant["rate"] / MBIT for tenant in net.get("tenants")["tenants"]]
    assert rates == pytest.approx([40, 14, 12], rel=0.05)
