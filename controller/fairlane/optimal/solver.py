"""The steps from the present routing to the best: split, round, and compare."""

from __future__ import annotations

from contextlib import suppress
from copy import copy

import numpy as np
from numpy.typing import ArrayLike

from fairlane.model.topology import Topology
from fairlane.optimal import rounding
from fairlane.optimal.flows import Flows, Routing
from fairlane.optimal.moves import improved, restrained
from fairlane.optimal.paths import Pool
from fairlane.optimal.prices import Market
from fairlane.optimal.problem import CLEAR, Problem, fairer, spares_poorest
from fairlane.optimal.programs import Unsolved, exact_split
from fairlane.optimal.table import Table

#: With more flows than this, the exact programs would take seconds.
EXACT_FLOWS = 150
#: Rates that differ by less than this share are the same.
_NOISE = 1e-4
#: New paths change the effective weights of tenants' flows, which may call for other paths again.
_PASSES = 3


def solve(topology: Topology, capacity: ArrayLike, flows: Flows, gain: float) -> Routing:
    table = Table(topology, np.asarray(capacity, float), flows)
    terms, exact = table.terms(), True
    for _ in range(_PASSES):
        posed = table.problem(*terms)
        if not posed:
            break
        rows, problem, start = posed
        pool, exact = _best(problem, start, gain)
        table.assign(rows, pool)
        before, terms = terms, table.terms()
        if np.allclose(before, terms, rtol=CLEAR, atol=0):
            break
    return Routing(
        table.splits, table.rates(), exact and not flows.tenants and flows.share == "flow"
    )


def _best(problem: Problem, start: Pool, gain: float) -> tuple[Pool, bool]:
    """The best paths that were found, and whether there are certainly none better."""
    market, before = Market(problem, start), problem.levels(start)
    ideal, exact = _split(problem, start, market)
    fits = rounding.usable(problem, ideal).all()
    if not (exact and fits):
        gain = max(gain, CLEAR)

    def better(pool: Pool, than: Pool, gain: float) -> Pool:
        levels = problem.levels(pool)
        wins = spares_poorest(levels, before) and fairer(levels, problem.levels(than), gain)
        return pool if wins else than

    staying = better(_fitted(problem.closing(True), start, copy(market)), start, _NOISE)
    moving = ideal
    if not fits:
        if exact:
            market.split(problem, ideal)
        moving = improved(problem, _fitted(*rounding.dive(problem, ideal, market), market))
        moving = better(moving, improved(problem, staying), CLEAR)
        moving = restrained(problem, moving, staying)
        moving = better(moving, _fitted(problem.closing(True), moving, market), _NOISE)
    best = better(moving, staying, gain)
    return best, exact and not fairer(problem.levels(ideal), problem.levels(best), 10 * _NOISE)


def _split(problem: Problem, pool: Pool, market: Market) -> tuple[Pool, bool]:
    """The best split if flows could use any number of paths, and whether it is exact."""
    if len(problem.weight) <= EXACT_FLOWS:
        with suppress(Unsolved):
            return exact_split(problem, pool), True
    return market.split(problem, pool), False


def _fitted(problem: Problem, pool: Pool, market: Market) -> Pool:
    """The best split over the paths of the closed flows, and any that the others can use."""
    while not (problem.closed.all() and len(pool.flow) == len(problem.weight)):
        pool = _split(problem, pool, market)[0]
        kept = rounding.usable(problem, pool)
        if kept.all():
            break
        problem, pool = rounding.cut(problem.closing(True), pool, kept)
    return pool
