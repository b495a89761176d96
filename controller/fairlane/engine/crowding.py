"""How much room the links really had in the last window, as opposed to what was allocated."""

from __future__ import annotations

import numpy as np

from fairlane.engine.allocation import Allocation, Floats
from fairlane.engine.flow import Flow


def spare_of(allocation: Allocation) -> Floats:
    """For each link, how much more it could have carried. Negative: it was overfull."""
    flows = allocation.flows
    passed = np.array([flow.reading.main.passed for flow in flows], dtype=float)
    rates = np.minimum(allocation.rates, 1e15)
    rates[0] += 1.0
    carried = passed * rates / rates.sum(axis=0)
    spare = allocation.capacity.copy()
    for level, (members, incidence) in enumerate(allocation.levels):
        spare -= np.bincount(incidence.link, carried[level][members][incidence.flow], len(spare))
    return spare


def room_of(allocation: Allocation, spare: Floats) -> dict[Flow, float]:
    """For each flow, how much more its paths could have carried."""
    flows = allocation.flows
    room = np.zeros(len(flows))
    for members, incidence in allocation.levels:
        least = np.full(len(members), np.inf)
        np.minimum.at(least, incidence.flow, spare[incidence.link])
        room[members] += least
    return dict(zip(flows, room.tolist()))
