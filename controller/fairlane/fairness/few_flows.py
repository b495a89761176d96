"""Water-filling for a handful of flows, where NumPy's cost per call would outweigh the work."""

from __future__ import annotations

import math
from collections.abc import Sequence
from heapq import heapify, heappop, heappush
from typing import Protocol

from fairlane.fairness.certificate import AT_MAXIMUM


class Claimant(Protocol):
    links: Sequence[int]
    weight: float
    #: At most `maximum`.
    reserved: float
    maximum: float


def fill_few(room: dict[int, float], flows: Sequence[Claimant]) -> list[tuple[float, int]]:
    """Each flow's weighted max-min rate, and its bottleneck link or AT_MAXIMUM.

    `room` has the finite capacity of every link that the flows cross, and of no other.
    """
    left = room.copy()
    weights = dict.fromkeys(room, 0.0)
    crossing: dict[int, list[int]] = {link: [] for link in room}
    limits = []
    for index, flow in enumerate(flows):
        weight, reserved = flow.weight, flow.reserved
        for link in flow.links:
            weights[link] += weight
            crossing[link].append(index)
        if reserved:
            for link in flow.links:
                left[link] -= reserved
        if flow.maximum < math.inf or not flow.links:
            limits.append(((flow.maximum - reserved) / weight, ~index))
    limits += [(left[link] / weight, link) for link, weight in weights.items()]
    heapify(limits)
    summed = weights.copy()

    result: list = [None] * len(flows)
    rising = len(flows)
    while rising:
        level, limit = heappop(limits)
        if limit < 0:
            stopped = [~limit]
        else:
            if weights[limit] < 1e-3 * summed[limit]:
                # Taking heavy weights off the sum leaves too few digits of the light ones.
                summed[limit] = weights[limit] = sum(
                    [flows[index].weight for index in crossing[limit] if result[index] is None]
                )
                if not weights[limit]:
                    continue
            # A link's level only rises as others stop its flows, so it is updated when it is due.
            present = left[limit] / weights[limit]
            if present > level and limits and present > limits[0][0]:
                heappush(limits, (present, limit))
                continue
            level, stopped = max(present, level, 0.0), crossing[limit]
        for index in stopped:
            if result[index] is None:
                flow = flows[index]
                weight = flow.weight
                extra = weight * level
                if limit < 0:
                    result[index] = flow.maximum, AT_MAXIMUM
                else:
                    result[index] = flow.reserved + extra, limit
                rising -= 1
                for link in flow.links:
                    left[link] -= extra
                    weights[link] -= weight
    return result
