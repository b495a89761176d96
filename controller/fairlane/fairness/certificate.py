"""How fair a set of rates is: the bottleneck certificate and Jain's index."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from fairlane.fairness.incidence import Floats, Incidence, Indices

#: The flow has its maximum rate. That includes an unlimited flow that no link limits.
AT_MAXIMUM = -1
#: The flow could be given more, or should be given less: the rates are not max-min fair.
NO_BOTTLENECK = -2


def bottlenecks(
    capacity: Floats,
    incidence: Incidence,
    rates: Floats,
    weight: Floats,
    reserved: Floats,
    maximum: Floats,
    tolerance: float = 1e-9,
) -> Indices:
    """Each flow's first bottleneck link, else AT_MAXIMUM or NO_BOTTLENECK.

    A link is a flow's bottleneck if it is full and no flow on it has more per unit of weight
    above its reserved rate. Feasible rates are weighted max-min fair exactly when every flow
    has a bottleneck or its maximum (Skivée & Leduc, Proposition 1). A flow outside its own
    limits or on an overloaded link has NO_BOTTLENECK, so this checks feasibility too.
    """
    incidence = incidence.without_unlimited(capacity)
    flow, link = incidence.flow, incidence.link
    low, high = 1 - tolerance, 1 + tolerance
    reserved = np.minimum(reserved, maximum)
    load = incidence.load(rates, len(capacity))

    highest = np.full(len(capacity), -np.inf)
    np.maximum.at(highest, link, ((rates * low - reserved) / weight)[flow])
    is_highest = ((rates * high - reserved) / weight)[flow] >= highest[link]
    found = np.flatnonzero((load >= capacity * low)[link] & is_highest)
    first = found[np.diff(flow[found], prepend=-1) != 0]

    result = np.full(incidence.flows, NO_BOTTLENECK, np.intp)
    result[flow[first]] = link[first]
    result[rates >= maximum * low] = AT_MAXIMUM
    result[~((rates >= reserved * low) & (rates <= maximum * high))] = NO_BOTTLENECK
    result[flow[(load > capacity * high)[link]]] = NO_BOTTLENECK
    return result


def jain_index(values: ArrayLike) -> float:
    """(Σx)² / (n·Σx²) over the finite values: 1 when all are equal, 1/n when one has all."""
    shares = np.asarray(values, dtype=np.float64)
    shares = shares[np.isfinite(shares)]
    if not shares.any():
        return 1.0
    shares = shares / np.abs(shares).max()
    return min(1.0, float(shares.sum() ** 2 / (len(shares) * (shares**2).sum())))
