import math

import numpy as np
import pytest
from pytest import approx

from fairlane import fair_rates
from fairlane.fairness import AT_MAXIMUM, NO_BOTTLENECK, jain_index
from tests.fairness.problems import Problem, random_problem

pytestmark = pytest.mark.filterwarnings("error")

PARKING_LOT = Problem(
    np.array([10.0, 4]),
    [[0, 1], [0], [1], [0]],
    np.ones(4),
    np.zeros(4),
    np.array([math.inf, math.inf, math.inf, 1]),
)


def test_each_flow_is_told_what_limits_it():
    assert PARKING_LOT.bottlenecks(np.array([2.0, 7, 2, 1])).tolist() == [1, 0, 1, AT_MAXIMUM]


def test_full_links_are_not_enough_to_pass():
    found = PARKING_LOT.bottlenecks(np.array([1.0, 8, 3, 1]))
    assert found.tolist() == [NO_BOTTLENECK, 0, 1, AT_MAXIMUM]


@pytest.mark.parametrize("factor", [0.999, 1.001])
def test_any_one_wrong_rate_fails(factor):
    for seed in range(40):
        problem = random_problem(seed)
        fair = fair_rates(*problem)
        for flow in np.flatnonzero((fair > 0) & (fair < math.inf)):
            rates = fair.copy()
            rates[flow] *= factor
            assert problem.bottlenecks(rates)[flow] == NO_BOTTLENECK


def test_jains_index_runs_from_one_nth_to_one():
    assert jain_index([3e200] * 5) == 1
    assert jain_index([8, 0, 0, 0]) == 0.25
    assert jain_index([1, 2, 3, math.inf]) == approx(36 / 42)
    assert jain_index([]) == jain_index([0, 0]) == 1
