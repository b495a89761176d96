"""Exact max-min fair splits, by a sequence of linear programs on HiGHS.

Each program raises the level of all flows that still rise, over the paths found so far. Its dual
values are prices on the arcs, and a path that is cheaper than a flow's own would raise the level
further, so it is added. When there is none, a flow whose paths all have a price can rise no more.
It keeps its rate from then on, but not its paths.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import OptimizeResult, linprog
from scipy.sparse import csr_matrix, hstack, vstack

from fairlane.fairness.incidence import Floats
from fairlane.optimal.paths import Pool
from fairlane.optimal.problem import Problem

#: Flows are held to this share of their rates, so that rounding makes no program infeasible.
_HELD = 1 - 1e-9
#: A share of a price, or of a flow, that is only rounding.
_NOISE, _DUST = 1e-7, 1e-4
#: Of routings with the same rates, the one with the least traffic times hops is taken. A path
#: that a flow does not have today counts as this many hops longer.
_MOVE = 1.5


class Unsolved(Exception):
    """HiGHS gave up, as it may when rates span very many powers of ten."""


def exact_split(problem: Problem, pool: Pool) -> Pool:
    rates, rising = np.zeros(len(problem.weight)), np.ones(len(problem.weight), bool)
    while rising.any():
        slope, held = problem.weight * rising, rates * ~rising * _HELD
        pool, level, worth = _raise(problem, pool, slope, held)
        rates[rising] = np.minimum(problem.weight * level, problem.want)[rising]
        # What a satisfied flow leaves may lift those that seem blocked.
        done = rising & (rates >= problem.want * _HELD)
        rising &= ~(done if done.any() else worth >= _NOISE * worth[rising].max())
    cost = 1 + pool.hops() + _MOVE * ~pool.within(problem.present)
    amounts = _run(problem, _constraints(problem, pool), cost, rates * _HELD).x
    # A flow too small for HiGHS to see keeps its fractions.
    return pool.carrying(amounts.clip(0) + 1e-12 * rates[pool.flow] * pool.fraction).without(_DUST)


def _raise(problem: Problem, pool: Pool, slope: Floats, held: Floats) -> tuple[Pool, float, Floats]:
    """The paths, the highest level, and what one more unit for each flow would take from it."""
    limited = np.flatnonzero(problem.capacity < np.inf)
    rise = csr_matrix(np.append(slope / slope.max(), np.zeros(len(limited)))[:, None])
    while True:
        cost = np.append(np.zeros(len(pool.flow)), -1.0)
        result = _run(problem, hstack([_constraints(problem, pool), rise]), cost, held)
        duals = (-result.ineqlin.marginals).clip(0)
        worth, price = duals[: len(slope)], np.zeros(len(problem.capacity))
        price[limited] = duals[len(slope) :]
        # Among free arcs, the search prefers few and wide ones.
        toll = _NOISE / 1000 * worth.max() * problem.capacity[limited].min() / problem.capacity
        offers = problem.cheapest(price + toll + 1e-300)
        saving = worth[offers.flow] - problem.matrix(offers) @ price
        larger = pool.joined(offers.take(saving > _NOISE / 10 * worth.max()))
        if len(larger.flow) == len(pool.flow):
            return pool, result.x[-1] / slope.max(), worth
        pool = larger


def _constraints(problem: Problem, pool: Pool) -> csr_matrix:
    """A column for each path, and a row for each flow and then for each arc of finite capacity."""
    paths = len(pool.flow)
    carried = csr_matrix((-np.ones(paths), (pool.flow, np.arange(paths))))
    return vstack([carried, problem.matrix(pool).T.tocsr()[problem.capacity < np.inf]], "csr")


def _run(problem: Problem, matrix: csr_matrix, cost: Floats, least: Floats) -> OptimizeResult:
    limits = np.append(-least, problem.capacity[problem.capacity < np.inf])
    # Presolve takes longer than it saves on programs this small.
    result = linprog(cost, matrix, limits, method="highs-ds", options={"presolve": False})
    if result.status:
        raise Unsolved(result.message)
    return result
