"""Exact weighted max-min rates by water-filling."""

from __future__ import annotations

import numpy as np

from fairlane.fairness.incidence import Floats, Incidence, sum_by


def water_fill(
    capacity: Floats, incidence: Incidence, weight: Floats, reserved: Floats, maximum: Floats
) -> Floats:
    """`fair_rates` without its checks, on float arrays.

    A maximum below a reserved rate wins, so a demand can be passed as the maximum. On a link
    that is overbooked, flows keep their reserved rates and get no more.
    """
    incidence = incidence.without_unlimited(capacity)
    links = len(capacity)
    reserved = np.minimum(reserved, maximum)
    spare = capacity - incidence.load(reserved, links)
    level = (maximum - reserved) / weight
    flow, link = incidence.flow, incidence.link
    water = np.zeros(links)
    while len(flow):
        share = weight[flow]
        total = sum_by(link, share, links)
        np.maximum(water, spare / np.where(total > 0, total, 1e300), out=water)
        offered = water[link]
        best = level.copy()
        np.minimum.at(best, flow, offered)
        taken = best[flow]
        held_back = np.zeros(links, bool)
        held_back[link[taken < offered]] = True
        done = best == level
        done[flow[~held_back[link]]] = True
        level[done] = best[done]
        leaving = done[flow]
        spare -= sum_by(link[leaving], (share * taken)[leaving], links)
        flow, link = flow[~leaving], link[~leaving]
    return np.where(level == (maximum - reserved) / weight, maximum, reserved + weight * level)
