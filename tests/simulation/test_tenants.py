import math
import random

import numpy as np
import pytest
from pytest import approx

from fairlane.fairness import Incidence, Nesting, nested_level_rates
from fairlane.model.network import Control
from fairlane.model.policy import Policy, Tenant
from fairlane.model.topology import Topology
from fairlane.simulation.simulator import Signalling, Simulator
from fairlane.simulation.traffic import Kind, Request

HOSTS = [f"h{n}" for n in range(8)]
TENANTS = (Tenant("a", ("h0", "h1"), weight=2, reserved=3), Tenant("b", ("h2", "h5"), maximum=7))


def ring():
    topology = Topology()
    for n, host in enumerate(HOSTS):
        topology.add_link(f"s{n}", f"s{(n + 1) % 8}", 10 + n)
        topology.attach(host, f"s{n}")
    return topology


def test_more_transfers_buy_a_source_nothing():
    topology, kind = Topology(), Kind("plain")
    topology.add_link("left", "right", 10)
    for n, host in enumerate(HOSTS):
        topology.attach(host, "left" if n < 2 else "right")
    simulator = Simulator(topology, Control(headroom=0, share="source"), [kind], Signalling())
    pairs = [("h0", dst) for dst in HOSTS[3:]] + [("h1", "h2")]
    flows = [simulator.arrive(Request(0, *pair, kind, 10)) for pair in pairs]
    simulator.advance(math.inf)
    assert [flow.end for flow in flows] == approx([6] * 5 + [2])


@pytest.mark.parametrize("tenants", [(), TENANTS], ids=["no tenants", "tenants"])
@pytest.mark.parametrize("share", ["source", "destination"])
def test_rates_after_each_event_are_those_of_a_fresh_solution(tenants, share):
    rng, topology = random.Random(1), ring()
    kinds = [Kind("plain"), Kind("wide", Policy(weight=3, split="packet", maximum=15))]
    control = Control(headroom=0, share=share)
    simulator = Simulator(topology, control, kinds, Signalling(), tenants)
    paths = set()

    def check():
        flows = list(simulator.active.values())
        ends = [[HOSTS.index(host) for host in flow.request[1:3]] for flow in flows]
        nesting = Nesting.of(tenants, share, HOSTS, *np.array(ends, int).reshape(-1, 2).T)
        levels = []
        for level in range(2):
            some = [n for n, flow in enumerate(flows) if len(flow.legs) > level]
            routes = [flows[n].legs[level].links for n in some]
            levels.append((np.array(some, int), Incidence.of(routes)))
        weight = np.array([flow.request.kind.policy.weight for flow in flows], float)
        terms = weight, 0 * weight, np.array([flow.maximum for flow in flows], float)
        fresh = nested_level_rates(np.array(topology.capacity, float), levels, *terms, nesting)
        rates = [sum(leg.rate for leg in flow.legs) for flow in flows]
        assert rates == approx(fresh.rates.sum(axis=0), abs=1e-8)
        paths.update(len(flow.legs) for flow in flows)

    simulator.on_change = check
    flows = [
        simulator.arrive(Request(n / 2, *rng.sample(HOSTS, 2), rng.choice(kinds), 12))
        for n in range(40)
    ]
    simulator.advance(math.inf)
    assert paths == {1, 2}
    assert [flow.sent_by(flow.end) for flow in flows] == approx([12] * 40)
