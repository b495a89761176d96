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
    No flow crosses a link twice.
    """
    if len(flows) == 1 and room:
        return [_alone(room, flows[0])]
    crossing: dict[int, list[int]] = {link: [] for link in room}
    # Each entry is a level, and the link or the flow's maximum (~index) that may stop flows there.
    limits = []
    heaviest = most_reserved = 0.0
    for index, flow in enumerate(flows):
        for link in flow.links:
            crossing[link].append(index)
        if flow.weight > heaviest:
            heaviest = flow.weight
        if flow.reserved > most_reserved:
            most_reserved = flow.reserved
        if flow.maximum < math.inf or not flow.links:
            limits.append(((flow.maximum - flow.reserved) / flow.weight, ~index))
    # A link is queued at a level that is not too high, and looked at only when that is reached.
    limits += [
        ((room[link] / len(members) - most_reserved) / heaviest, link)
        for link, members in crossing.items()
    ]
    heapify(limits)

    result: list = [None] * len(flows)
    unsettled, water = len(flows), 0.0
    while unsettled:
        level, limit = heappop(limits)
        if limit < 0:
            if result[~limit] is None:
                water = max(water, level)
                result[~limit] = flows[~limit].maximum, AT_MAXIMUM
                unsettled -= 1
            continue
        spare, weight = room[limit], 0.0
        for index in crossing[limit]:
            if result[index] is None:
                spare -= flows[index].reserved
                weight += flows[index].weight
            else:
                spare -= result[index][0]
        if not weight:
            continue
        level = spare / weight
        if level > water:
            if limits and level > limits[0][0]:
                heappush(limits, (level, limit))
                continue
            water = level
        for index in crossing[limit]:
            if result[index] is None:
                result[index] = flows[index].reserved + flows[index].weight * water, limit
                unsettled -= 1
    return result


def _alone(room: dict[int, float], flow: Claimant) -> tuple[float, int]:
    link = min(room, key=room.__getitem__)
    if flow.maximum <= room[link]:
        return flow.maximum, AT_MAXIMUM
    return max(room[link], flow.reserved), link
