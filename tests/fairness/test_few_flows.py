import math
from typing import NamedTuple

import pytest
from pytest import approx

from fairlane.fairness import AT_MAXIMUM, fill_few
from tests.fairness.problems import exact_rates, random_problem


class Flow(NamedTuple):
    links: list
    weight: float
    reserved: float = 0.0
    maximum: float = math.inf


@pytest.mark.parametrize("kind", ["ties", "wide"])
def test_rates_equal_those_in_exact_fractions_and_each_names_what_limits_it(kind):
    for seed in range(200):
        problem = random_problem(seed, kind)
        capacity = problem.capacity.tolist()
        routes = [[k for k in route if capacity[k] < math.inf] for route in problem.routes]
        flows = list(map(Flow, routes, *(values.tolist() for values in problem[2:])))
        rates, limits = zip(*fill_few({k: capacity[k] for r in routes for k in r}, flows))
        assert rates == approx(exact_rates(*problem), rel=1e-9, abs=0), seed
        for flow, rate, limit in zip(flows, rates, limits):
            if limit == AT_MAXIMUM:
                assert rate == flow.maximum
            else:
                load = sum(other for other, route in zip(rates, routes) if limit in route)
                assert limit in flow.links and load == approx(capacity[limit])


def test_a_light_flow_keeps_its_share_after_heavy_ones_settle():
    flows = [Flow([0, 1], 1e18), Flow([0], 1e-9), Flow([0], 2e-9)]
    assert [rate for rate, _ in fill_few({0: 10, 1: 1}, flows)] == approx([1, 3, 6])
