"""Nested weighted max-min across the network, as in BwE (Kumar et al., SIGCOMM 2015).

1. Flows get their reserved rates, which count towards their tenant's reserved rate and maximum.
2. Tenants rise to their reserved rates, each in proportion to what it still lacks.
3. Tenants rise by weight, up to their maxima.

A tenant's rise goes in equal parts to its members that still rise, and a member's to its flows by
weight. A flow stops at its maximum, or when a link that it crosses is full.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fairlane.fairness.incidence import Floats, Incidence, Indices
from fairlane.fairness.nesting import Nesting
from fairlane.fairness.progressive import TOLERANCE, progressive_fill

_FULL = 1 - 4 * TOLERANCE


class Shares(NamedTuple):
    """Rates, with the terms under which flat water-filling gives the same."""

    rates: Floats
    weight: Floats
    reserved: Floats
    maximum: Floats


class NestedRates(NamedTuple):
    """`Shares` with a row for each level of paths. Only the first has reserved rates."""

    rates: Floats
    weight: Floats
    reserved: Floats
    maximum: Floats
    #: For each flow, over all its paths: its part of its tenant's maximum.
    ceiling: Floats


def nested_fill(
    capacity: Floats,
    incidence: Incidence,
    weight: Floats,
    reserved: Floats,
    maximum: Floats,
    nesting: Nesting,
) -> Shares:
    """`water_fill` for flows that share within tenants. A maximum wins over a reserved rate.

    The effective weight of a flow is its mean speed while it rose, so its flat level is the time
    at which it stopped. A tenant of weight 1 with one flow gives that flow the weight 1.
    """
    incidence = incidence.without_unlimited(capacity)
    floor = np.minimum(reserved, maximum)
    booked = nesting.totals(floor)
    over = booked > nesting.maximum
    if over.any():
        scale = np.divide(nesting.maximum, booked, out=np.ones(len(over)), where=over)
        floor *= scale[nesting.tenant]
    lacking = unused(np.minimum(nesting.reserved, nesting.maximum), booked)
    if lacking.any():
        phase = replace(nesting, weight=lacking, maximum=np.where(lacking > 0, booked + lacking, 0))
        floor = _rise(capacity, incidence, weight, floor, maximum, phase)[0]
    rates, stops = _rise(capacity, incidence, weight, floor, maximum, nesting)

    rose = (rates > floor) & (stops > 0) & (stops < np.inf)
    effective = np.divide(
        rates - floor, stops, out=nesting.divide(nesting.weight, weight), where=rose
    )
    capped = nesting.totals(rates) >= nesting.maximum * _FULL
    if capped.any():
        # A tenant's maximum holds those of its flows that rose until it was reached.
        reached = np.where(capped, 0.0, np.inf)
        np.maximum.at(reached, nesting.tenant, stops)
        maximum = np.where(stops >= reached[nesting.tenant], rates, maximum)
    return Shares(rates, effective, floor, maximum)


def _rise(
    capacity: Floats,
    incidence: Incidence,
    weight: Floats,
    floor: Floats,
    maximum: Floats,
    nesting: Nesting,
) -> tuple[Floats, Floats]:
    """The rates after rising from `floor`, and when each stopped."""
    wanted, allowed = unused(maximum, floor), unused(nesting.maximum, nesting.totals(floor))
    spare = unused(capacity, incidence.load(floor, len(capacity))) if floor.any() else capacity
    rising = (wanted > 0) & (allowed > 0)[nesting.tenant]
    flows = rising.nonzero()[0]
    flow, link = incidence.flow, incidence.link
    if len(flows) < len(rising):
        entries = rising[flow]
        flow, link = (rising.cumsum() - 1)[flow[entries]], link[entries]
        nesting, wanted = nesting.among(flows), wanted[flows]

    # Each maximum becomes one more link: a tenant's for all its flows, a flow's for itself.
    capped = (allowed < np.inf)[nesting.tenant].nonzero()[0]
    modest = (wanted < np.inf).nonzero()[0]
    own = len(spare) + len(allowed) + np.arange(len(modest))
    limits = Incidence(
        np.concatenate([flow, capped, modest]),
        np.concatenate([link, len(spare) + nesting.tenant[capped], own]),
        len(flows),
    )
    room = np.concatenate([spare, allowed, wanted[modest]])
    room[room == np.inf] = 0.0
    gains, times, full = progressive_fill(room, limits, weight[flows], nesting)

    rates, stops = floor.copy(), np.zeros(len(floor))
    rates[flows] += gains
    stops[flows] = times
    satisfied = flows[modest[full[own]]]
    rates[satisfied] = maximum[satisfied]
    return rates, stops


def nested_level_rates(
    capacity: Floats,
    levels: Sequence[tuple[Indices, Incidence]],
    weight: Floats,
    reserved: Floats,
    maximum: Floats,
    nesting: Nesting,
) -> NestedRates:
    """`level_rates` for flows that share within tenants.

    Tenants share by weight again at each level, in what the levels before it leave of the links
    and of their maxima.
    """
    shape = len(levels), len(weight)
    rates, effective, limit = np.zeros(shape), np.ones(shape), np.zeros(shape)
    floor = np.zeros(len(weight))
    left, wanted, terms = capacity, maximum, nesting
    for level, (flows, incidence) in enumerate(levels):
        if level:
            above, paths = levels[level - 1]
            used = paths.without_unlimited(capacity).load(rates[level - 1, above], len(capacity))
            left, wanted = unused(left, used), unused(wanted, rates[level - 1])
            allowed = unused(terms.maximum, nesting.totals(rates[level - 1]))
            terms = replace(nesting, reserved=np.zeros(len(allowed)), maximum=allowed)
        own = np.zeros(len(flows)) if level else reserved[flows]
        shares = nested_fill(left, incidence, weight[flows], own, wanted[flows], terms.among(flows))
        rates[level, flows], effective[level, flows] = shares.rates, shares.weight
        limit[level, flows] = shares.maximum
        if not level:
            floor[flows] = shares.reserved
    ceiling = _ceilings(rates.sum(axis=0), weight, maximum, nesting)
    return NestedRates(rates, effective, floor, limit, ceiling)


def _ceilings(rates: Floats, weight: Floats, wanted: Floats, nesting: Nesting) -> Floats:
    """Each flow's rate, and a part of what its tenant leaves of its maximum.

    They add up to that maximum, but that a flow that has all it wants keeps room to show that
    it wants more: up to the part that it would have if all its tenant's flows did.
    """
    if np.isinf(nesting.maximum).all():
        return np.full(len(rates), np.inf)
    limited = (nesting.maximum < np.inf)[nesting.tenant]
    most = np.where(nesting.maximum < np.inf, nesting.maximum, 0.0)
    ceiling = rates + nesting.divide(unused(most, nesting.totals(rates)), weight)
    even = np.where(rates >= wanted * _FULL, nesting.divide(most, weight), 0.0)
    return np.where(limited, np.maximum(ceiling, even), np.inf)


def unused(limit: Floats, used: Floats) -> Floats:
    """What remains of `limit`. Rounding dust is nothing, and so is what infinite use leaves."""
    return np.subtract(limit, used, out=np.zeros(len(limit)), where=used < limit * _FULL)
