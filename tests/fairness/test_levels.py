import math
import random

import numpy as np
import pytest
from pytest import approx

from fairlane import fair_rates
from fairlane.fairness import Incidence, level_rates
from tests.fairness.problems import exact_rates, random_problem

pytestmark = pytest.mark.filterwarnings("error")


def with_further_paths(seed, kind):
    """A problem, and for each of four levels the routes of the flows that reach it."""
    problem, rng = random_problem(seed, kind, links=16, flows=8), random.Random(seed)
    levels = [dict(enumerate(problem.routes))]
    for _ in range(3):
        flows = [flow for flow in levels[-1] if rng.random() < 0.7]
        rng.shuffle(flows)
        levels.append({flow: rng.sample(range(len(problem.capacity)), 2) for flow in flows})
    return problem, levels


def solve(problem, levels):
    levels = [(np.array(list(paths), int), Incidence.of(paths.values())) for paths in levels]
    return level_rates(problem.capacity, levels, *problem[2:])


@pytest.mark.parametrize("kind", ["ties", "wide"])
def test_further_paths_never_lower_the_rate_of_an_earlier_path(kind):
    for seed in range(100):
        problem, levels = with_further_paths(seed, kind)
        rates = solve(problem, levels)
        assert rates[0].tolist() == fair_rates(*problem).tolist()
        assert rates[:2].tolist() == solve(problem, levels[:2]).tolist()
        assert (rates.sum(axis=0) <= problem.maximum * (1 + 1e-9)).all()


def test_each_level_is_a_fair_share_of_what_the_levels_before_it_leave():
    for seed in range(100):
        problem, levels = with_further_paths(seed, "ties")
        rates = solve(problem, levels)
        left, wanted = problem.capacity.tolist(), problem.maximum.tolist()
        for level, paths in enumerate(levels):
            flows = list(paths)
            reserved = problem.reserved[flows] * (level == 0)
            limits = [wanted[flow] for flow in flows]
            fair = exact_rates(left, list(paths.values()), problem.weight[flows], reserved, limits)
            assert rates[level, flows] == approx(fair, abs=1e-9)
            assert not np.delete(rates[level], flows).any()
            for flow, rate in zip(flows, fair.tolist()):
                wanted[flow] = 0 if rate == math.inf else max(wanted[flow] - rate, 0)
                for link in paths[flow]:
                    if left[link] < math.inf:
                        left[link] = max(left[link] - rate, 0)


def test_a_second_path_gets_exactly_nothing_of_a_full_link():
    first, second = Incidence.of([[0]] * 7 + [[1]]), Incidence.of([[0]])
    levels = [(np.arange(8), first), (np.array([7]), second)]
    rates = level_rates(np.ones(2), levels, np.ones(8), np.zeros(8), np.full(8, math.inf))
    assert not rates[1].any()
