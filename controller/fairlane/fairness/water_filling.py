"""Exact weighted max-min rates by water-filling.

A flow's level is its rate above the reserved part, per unit of weight. A link's water is the
level that its unsettled flows would reach if they shared what is spare on it. Water only rises
as flows settle, so a link whose flows see no lower water elsewhere is final, and all such links
are filled in the same round.
"""

from __future__ import annotations

import numpy as np

from fairlane.fairness.incidence import Floats, Incidence, Indices, sum_by

#: With more entries than this, a round costs more than picking out the links that fill first.
_LARGE = 6000
#: The share of the links that is picked.
_PICKED = 0.25


def water_fill(
    capacity: Floats, incidence: Incidence, weight: Floats, reserved: Floats, maximum: Floats
) -> Floats:
    """`fair_rates` without its checks, on float arrays.

    A maximum below a reserved rate wins, so a demand can be passed as the maximum. On a link
    that is overbooked, flows keep their reserved rates and get no more.
    """
    incidence = incidence.without_unlimited(capacity)
    spare = capacity.astype(np.float64)
    if reserved.any():
        reserved = np.minimum(reserved, maximum)
        spare -= incidence.load(reserved, len(capacity))
    limit = (maximum - reserved) / weight
    level = _levels(spare, np.zeros(len(spare)), incidence.flow, incidence.link, weight, limit)
    return np.where(level < limit, reserved + weight * level, maximum)


def _levels(
    spare: Floats, water: Floats, flow: Indices, link: Indices, weight: Floats, limit: Floats
) -> Floats:
    """Each flow's final level, at most its `limit`. It uses up `spare` and raises `water`."""
    links = len(spare)
    level = limit.copy()
    share = weight[flow]
    while len(flow):
        # Summed afresh: taking settled weights off would lose a light flow beside heavy ones.
        total = sum_by(link, share, links)
        busy = total.nonzero()[0]
        # Rounding in `spare` must not make water fall.
        water[busy] = np.maximum(water[busy], spare[busy] / total[busy])

        ceiling = _ceiling(water[busy]) if len(flow) > _LARGE else None
        if ceiling is None:
            settled, reached = _fill_tightest(water, flow, link, level)
        else:
            settled, reached = _fill_below(ceiling, spare, water, flow, link, weight, level)

        leaving = settled[flow]
        gone, kept = leaving.nonzero()[0], (~leaving).nonzero()[0]
        done = flow[gone]
        level[done] = final = reached[done]
        spare -= sum_by(link[gone], share[gone] * final, links)
        flow, link, share = flow[kept], link[kept], share[kept]
    return level


def _fill_tightest(
    water: Floats, flow: Indices, link: Indices, limit: Floats
) -> tuple[np.ndarray, Floats]:
    """One round: which flows settle, and each flow's lowest water or limit."""
    offered = water[link]
    reached = limit.copy()
    np.minimum.at(reached, flow, offered)
    will_rise = np.zeros(len(water), bool)
    will_rise[link[reached[flow] < offered]] = True
    settled = reached == limit
    settled[flow[~will_rise[link]]] = True
    return settled, reached


def _ceiling(water: Floats) -> float | None:
    """A level above the lowest links' water and not above the others', if there is one."""
    ordered = np.sort(water)
    first_above = ordered.searchsorted(ordered[int(len(ordered) * _PICKED)], "right")
    # With many links tied, most would be picked, and a plain round fills them at once.
    return float(ordered[first_above]) if first_above <= len(ordered) // 2 else None


def _fill_below(
    ceiling: float,
    spare: Floats,
    water: Floats,
    flow: Indices,
    link: Indices,
    weight: Floats,
    limit: Floats,
) -> tuple[np.ndarray, Floats]:
    """Settle every flow that ends below `ceiling`, however many rounds that takes.

    Only links whose water is lower can stop such a flow, so the rounds run on those alone.
    """
    picked = (water < ceiling)[link].nonzero()[0]
    crossing = flow[picked]
    is_first = np.empty(len(picked), bool)
    is_first[0] = True
    np.not_equal(crossing[1:], crossing[:-1], out=is_first[1:])
    flows = crossing[is_first.nonzero()[0]]
    reached = np.minimum(limit, ceiling)
    reached[flows] = _levels(
        spare.copy(),
        water.copy(),
        is_first.cumsum() - 1,
        link[picked],
        weight[flows],
        reached[flows],
    )
    return reached < ceiling, reached
