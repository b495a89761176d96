"""Prioritised multi-level max-min fairness (Ma, Steenkiste & Zhang, section 3.3)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fairlane.fairness.incidence import Floats, Incidence, Indices
from fairlane.fairness.water_filling import water_fill


def level_rates(
    capacity: Floats,
    levels: Sequence[tuple[Indices, Incidence]],
    weight: Floats,
    reserved: Floats,
    maximum: Floats,
) -> Floats:
    """The rate of each flow on each of its paths, with one row for each level.

    `levels[n]` holds the flows that have an nth path, and the incidence of those paths in that
    order. A level shares only what the levels before it leave, so a further path costs no first
    path anything. Reserved rates belong to level 0, and `maximum` bounds a flow's total.
    """
    rates = np.zeros((len(levels), len(weight)))
    left, wanted = capacity, maximum
    for level, (flows, incidence) in enumerate(levels):
        if level:
            above, paths = levels[level - 1]
            used = paths.without_unlimited(capacity).load(rates[level - 1, above], len(capacity))
            left = _left(left, used)
            wanted = _left(wanted, rates[level - 1])
        floor = np.zeros(len(flows)) if level else reserved[flows]
        rates[level, flows] = water_fill(left, incidence, weight[flows], floor, wanted[flows])
    return rates


def _left(limit: Floats, used: Floats) -> Floats:
    """What remains of `limit`. Rounding dust is nothing, and so is what infinite use leaves."""
    return np.subtract(limit, used, out=np.zeros(len(limit)), where=used < limit * (1 - 1e-12))
