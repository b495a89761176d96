"""Nearly max-min fair splits for any number of flows, by prices on the arcs.

Max-min fairness is the limit of alpha-fairness (Mo and Walrand, 2000) as alpha, here the
steepness, grows. Each arc has a water level, and the price `water ** -steepness`. Flows send at
the level that their paths' prices allow, water falls on the arcs that this overloads, and traffic
drifts to cheaper paths. The steepness rises in stages, and each stage may add each flow's cheapest
path. Only the fractions are kept, and water-filling makes exact rates of them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fairlane.fairness.incidence import Floats, sum_by
from fairlane.optimal.paths import Pool
from fairlane.optimal.problem import Problem

_STAGES = (2, 2, 3, 3, 4, 4, 6, 6, 8, 8, 12, 12, 16, 16)
#: The steepness of the last stages, which add no paths.
_STEEPEST = 24
_STEPS = 32
#: How far a step moves an arc's water, and a path's fraction.
_WATER_STEP, _DRIFT = 0.3, 0.5
#: Traffic sees a price times its arc's load to this power, which damps swings between paths.
_DAMPING = 4
#: Steep prices see only a flow's tightest arcs. Mild ones, with this steepness and this weight,
#: keep it off the arcs that richer flows need, and so also keep most flows on one path.
_MILD, _COURTESY = 0.7, 0.5
#: The same kind of weight, for a path that the flow does not have today.
_RELUCTANCE = 0.05
#: Sums along a path would lose the smaller of steeper prices.
_STEEPEST_SEARCH = 4
#: A new path starts with this fraction, and is dropped if it falls below it.
_SEED = 0.005
#: A path with less is not worth its rules in the switches.
_SLIVER = 0.02


class Market:
    """Keeps the arcs' water between calls, so a small change to the paths takes few stages."""

    def __init__(self, problem: Problem, pool: Pool) -> None:
        level = float(np.median(np.log(problem.totals(pool) / problem.weight)))
        #: As logarithms.
        self._water = np.full(len(problem.capacity), level)
        self._opened = False

    def split(self, problem: Problem, pool: Pool) -> Pool:
        stages = _STAGES[-1:] if self._opened else _STAGES
        self._opened = True
        return self.close(problem, self.trade(problem, pool, stages))

    def trade(self, problem: Problem, pool: Pool, stages: Sequence[float]) -> Pool:
        for steepness in stages:
            offers = problem.cheapest(_prices(self._water, min(steepness, _STEEPEST_SEARCH))[0])
            pool = pool.joined(offers)
            pool = pool.carrying(np.maximum(pool.fraction, _SEED))
            pool = self._descend(problem, pool, steepness).without(_SEED)
        return pool

    def close(self, problem: Problem, pool: Pool) -> Pool:
        pool = self._descend(problem, pool, _STEEPEST).without(_SLIVER)
        return self._descend(problem, pool, _STEEPEST).without(_SEED)

    def _descend(self, problem: Problem, pool: Pool, steepness: float) -> Pool:
        flows, flow, fraction = len(problem.weight), pool.flow, pool.fraction.copy()
        paths = problem.matrix(pool)
        arcs, water = paths.T, self._water
        # A path is compared with its flow's largest on the arcs where they differ, so that the
        # price of an arc that both cross does not drown the others.
        largest = pool.ranks(fraction) == 0
        main, others = np.empty(flows, np.intp), np.flatnonzero(~largest)
        main[flow[largest]] = np.flatnonzero(largest)
        rivals = main[flow[others]]
        difference = paths[others] - paths[rivals]
        own, theirs = difference.maximum(0), (-difference).maximum(0)

        def dearer(price: Floats) -> Floats:
            here, there = own @ price, theirs @ price
            return (here - there) / (here + there)

        new = _RELUCTANCE * ~pool.within(problem.present)
        reluctance = new[others] - new[rivals]

        price, centre = _prices(water, steepness)
        for step in range(_STEPS):
            cost = sum_by(flow, fraction * (paths @ price), flows)
            level = np.exp(centre - np.log(cost) / steepness)
            rate = np.minimum(problem.want, problem.weight * level)
            load = (arcs @ (rate[flow] * fraction) / problem.capacity).clip(0.5, 2)
            # Water on an idle arc stays within reach, in case the arc fills.
            top = np.log((rate / problem.weight).max()) + 1
            water = np.minimum(water - _WATER_STEP * np.log(load), top)
            price, centre = _prices(water, steepness)
            # Mild prices change slowly.
            if step % 8 == 0:
                bias = reluctance + _COURTESY * dearer(_prices(water, _MILD)[0])
            fraction[others] *= np.exp(-_DRIFT * (dearer(price * load**_DAMPING) + bias))
            fraction /= sum_by(flow, fraction, flows)[flow]
        self._water = water
        return pool.carrying(fraction)


def _prices(water: Floats, steepness: float) -> tuple[Floats, float]:
    """Prices that fit in a float, and the water at which the price is 1."""
    centre = (water.min() + water.max()) / 2
    return np.exp((steepness * (centre - water)).clip(-600, 600)), centre
