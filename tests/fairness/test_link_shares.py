import math

import numpy as np
import pytest
from pytest import approx

from fairlane import fair_rates
from fairlane.fairness import Incidence, LinkShares, water_fill
from tests.fairness.problems import random_problem

pytestmark = pytest.mark.filterwarnings("error")


def alone_on(link, problem, rates, weight, reserved=0.0, without=None):
    """An unlimited flow's rate by water-filling one link, the others held to their rates."""
    others = [f for f, route in enumerate(problem.routes) if link in route and f != without]
    return water_fill(
        problem.capacity[[link]],
        Incidence.of([[0]] * (len(others) + 1)),
        np.append(problem.weight[others], weight),
        np.append(problem.reserved[others], reserved),
        np.append(rates[others], math.inf),
    )[-1]


def cases(kind):
    """Fair rates; then rates as if measured, below reservations, overloading or infinite."""
    for seed in range(80):
        problem = random_problem(seed, kind)
        rates = fair_rates(*problem)
        if seed % 2:
            rates *= np.random.default_rng(seed).choice([0.1, 0.9, 1, 1.7], len(rates))
            rates[seed % len(rates)] = math.inf
        shares = LinkShares(problem.capacity, Incidence.of(problem.routes), rates, *problem[2:4])
        yield problem, rates, shares


# Running sums lose the digits by which the weights on one link differ.
KINDS = pytest.mark.parametrize(("kind", "error"), [("ties", 1e-9), ("wide", 1e-3)])


@KINDS
def test_a_new_flow_is_promised_what_water_filling_would_give_it(kind, error):
    for problem, rates, shares in cases(kind):
        for weight in (1.0, 7.0):
            links = range(len(problem.capacity))
            expected = [alone_on(link, problem, rates, weight) for link in links]
            assert shares.new_flow_rate(weight) == approx(expected, rel=error)


@KINDS
def test_a_flow_that_wants_more_is_promised_its_least_share_on_its_route(kind, error):
    for problem, rates, shares in cases(kind):
        expected = [
            min((alone_on(k, problem, rates, weight, reserved, f) for k in route), default=math.inf)
            for f, (route, weight, reserved) in enumerate(zip(*problem[1:4]))
        ]
        # A link of 1e7 is known to about 1e-9, and so is what its other flows leave.
        assert shares.wanting_more() == approx(expected, rel=error, abs=1e-8)


def test_a_new_flow_would_get_the_whole_of_an_idle_link():
    none = np.zeros(0)
    shares = LinkShares(np.array([5, 0, math.inf]), Incidence.of([]), none, none, none)
    assert shares.new_flow_rate().tolist() == [5, 0, math.inf]
    assert shares.wanting_more().tolist() == []
