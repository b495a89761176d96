import math
from random import Random
from types import SimpleNamespace

import numpy as np
import pytest

from fairlane.fairness import Incidence, LinkShares, level_rates
from fairlane.simulation import allocation
from fairlane.simulation.allocation import Allocation, Leg, Tier
from fairlane.simulation.link_state import LinkState, new_flow_rate


def from_scratch(capacity, flows, levels):
    by_level = []
    for level in range(levels):
        members = [n for n, flow in enumerate(flows) if len(flow.legs) > level]
        routes = [flows[n].legs[level].links for n in members]
        by_level.append((np.array(members, dtype=np.intp), Incidence.of(routes)))
    weight = np.array([flow.legs[0].weight for flow in flows])
    reserved = np.array([flow.legs[0].reserved for flow in flows])
    maximum = np.array([flow.maximum for flow in flows])
    return level_rates(np.array(capacity), by_level, weight, reserved, maximum)


def churn(random, capacity, levels, events=120):
    """Yields the allocation and its flows after each of a series of arrivals and departures."""
    shared, flows = Allocation(capacity, levels), []
    plain = random.random() < 0.3
    for now in range(events):
        if flows and random.random() < len(flows) / 50:
            for leg, tier in zip(flows.pop(random.randrange(len(flows))).legs, shared.tiers):
                tier.remove(leg)
        else:
            weight = 1.0 if plain else random.choice([0.5, 1, 1, 2, 7])
            maximum = math.inf if plain else random.choice([math.inf, math.inf, 0.3, 2.0])
            reserved = 0.0 if plain else random.choice([0, 0, 0.15])
            flow = SimpleNamespace(legs=[], maximum=maximum)
            flows.append(flow)
            for tier in shared.tiers[: random.randint(1, levels)]:
                shared.settle(now)
                links = random.sample(range(len(capacity)), random.randint(1, 3))
                left = max(maximum - sum(leg.rate for leg in flow.legs), 0)
                flow.legs.append(Leg(flow, (), links, weight, 0 if flow.legs else reserved, left))
                tier.add(flow.legs[-1])
        shared.settle(now)
        yield shared, flows


@pytest.mark.parametrize("few", [allocation.FEW, 0], ids=["scalar", "vectorised"])
@pytest.mark.parametrize("levels", [1, 3])
def test_rates_after_each_event_equal_a_full_recomputation(levels, few, monkeypatch):
    monkeypatch.setattr(allocation, "FEW", few)
    for seed in range(12 if few else 4):
        random = Random(seed)
        capacity = [random.choice([10.0, 10.0, 20.0, 35.0]) for _ in range(random.randint(3, 25))]
        for _, flows in churn(random, capacity, levels):
            found = np.zeros((levels, len(flows)))
            for index, flow in enumerate(flows):
                found[: len(flow.legs), index] = [leg.rate for leg in flow.legs]
            np.testing.assert_allclose(found, from_scratch(capacity, flows, levels), atol=1e-7)


def test_link_state_that_is_kept_up_equals_one_computed_afresh():
    random, capacity, state = Random(1), [10.0] * 20, None
    for shared, flows in churn(random, capacity, levels=1):
        state = state or LinkState(shared, [1.0, 3.0], histogram=False, update=0.0)
        legs = [flow.legs[0] for flow in flows]
        columns = np.array([(leg.rate, leg.weight, leg.reserved) for leg in legs]).reshape(-1, 3)
        shares = LinkShares(
            np.array(capacity), Incidence.of([leg.links for leg in legs]), *columns.T
        )
        for weight in (1.0, 3.0):
            np.testing.assert_allclose(state.rates(0, weight), shares.new_flow_rate(weight))


def test_an_event_leaves_flows_with_other_bottlenecks_alone():
    # A hundred flows, each held by a link of its own, share a trunk that has room.
    trunk = 100
    tier = Tier([1.0] * 100 + [1000.0])
    for link in range(100):
        tier.add(Leg(None, (), [link, trunk]))
    tier.settle(0)
    before = tier.work
    tier.add(Leg(None, (), [7, trunk]))
    assert [leg.rate for leg in tier.settle(1)] == [0.5, 0.5]
    assert tier.work - before == 2


def test_link_state_for_a_few_legs_is_that_for_many():
    rng = Random(0)
    for _ in range(200):
        legs = [
            Leg(None, (), [0], rng.choice([1, 1, 5]), rng.choice([0, 0, 3]))
            for _ in range(rng.randint(1, 6))
        ]
        for leg in legs:
            leg.rate = rng.choice([1, 4, rng.uniform(0, 9)])
        columns = np.array([(leg.rate, leg.weight, leg.reserved) for leg in legs], float).T
        shares = LinkShares(np.array([20.0]), Incidence.of([[0]] * len(legs)), *columns)
        assert new_flow_rate(20, legs, 2) == pytest.approx(shares.new_flow_rate(2)[0])
