"""Keeps max-min rates right as flows come and go, solving only for those that an event affects."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from fairlane.fairness import (
    AT_MAXIMUM,
    NO_BOTTLENECK,
    Incidence,
    bottlenecks,
    fill_few,
    water_fill,
)
from fairlane.model.topology import Path

#: Above this many flows, the vectorised solver is the faster one.
FEW = 150
#: Rates this close, as a share, are equal but for rounding.
ROUNDING = 1e-10


class Leg:
    """The part of a flow that takes one path."""

    __slots__ = (
        *("flow", "path", "links", "weight", "reserved", "maximum"),
        *("rate", "level", "bottleneck", "sent", "since"),
    )

    def __init__(
        self,
        flow: Any,
        path: Path,
        links: Sequence[int],
        weight: float = 1.0,
        reserved: float = 0.0,
        maximum: float = math.inf,
    ) -> None:
        self.flow, self.path = flow, path
        #: The arcs of finite capacity that it crosses, host links included.
        self.links = links
        self.weight, self.reserved, self.maximum = weight, min(reserved, maximum), maximum
        #: The level is the rate above the reserved part, per unit of weight.
        self.rate = self.level = 0.0
        self.bottleneck = AT_MAXIMUM
        #: The bits sent up to the time `since`, when the rate last changed.
        self.sent = self.since = 0.0

    def sent_by(self, now: float) -> float:
        return self.sent + self.rate * (now - self.since) if now > self.since else self.sent


#: A set that keeps its order, so that sums round the same way in every run.
Legs = dict[Leg, None]


class Tier:
    """The legs of one priority level, and their weighted max-min rates.

    Rates are fair exactly when each leg has its maximum or a bottleneck: a full link on which no
    leg has a higher level. A change can spoil that for the legs held by a link that it touches,
    then for those held by the links that these cross, and so on. Those are solved again in the
    room that the others leave. If one of them is then held below a leg that was left out, that
    leg joins them. All others keep their bottlenecks, and so their rates.
    """

    def __init__(self, capacity: Sequence[float]) -> None:
        self.capacity = list(capacity)
        self.spare = list(capacity)
        self.crossing: list[Legs] = [{} for _ in capacity]
        #: For each link, the legs whose bottleneck it is.
        self._held: list[Legs] = [{} for _ in capacity]
        self._unsettled: Legs = {}
        #: The links on which something changed. Whoever reads it, clears it.
        self.touched: set[int] = set()
        #: How many rates have been computed.
        self.work = 0

    def add(self, leg: Leg) -> None:
        unsettled, crossing, spare = self._unsettled, self.crossing, self.spare
        unsettled[leg] = None
        # Legs that the newcomer is likely to cut join at once, which saves solving twice.
        likely = leg.maximum
        for link in leg.links:
            crossing[link][leg] = None
            share = self.capacity[link] / len(crossing[link])
            if share < likely:
                likely = share
        for link in leg.links:
            if spare[link] < leg.reserved:
                unsettled.update(crossing[link])
            elif spare[link] < likely:
                for other in crossing[link]:
                    if other.rate > likely:
                        unsettled[other] = None

    def remove(self, leg: Leg) -> None:
        unsettled, spare = self._unsettled, self.spare
        if leg.bottleneck >= 0:
            del self._held[leg.bottleneck][leg]
        for link in leg.links:
            crossing = self.crossing[link]
            del crossing[leg]
            if crossing:
                spare[link] += leg.rate
                unsettled.update(self._held[link])
            else:
                spare[link] = self.capacity[link]
        unsettled.pop(leg, None)
        self.touched.update(leg.links)

    def limit(self, leg: Leg, maximum: float) -> None:
        if maximum != leg.maximum:
            leg.maximum = maximum
            self._unsettled[leg] = None

    def resize(self, link: int, capacity: float) -> None:
        if capacity == self.capacity[link]:
            return
        crossing = self.crossing[link]
        used = self.capacity[link] - self.spare[link] if crossing else 0.0
        self.capacity[link], self.spare[link] = capacity, capacity - used
        self._unsettled.update(crossing if used > capacity else self._held[link])
        self.touched.add(link)

    def settle(self, now: float) -> list[Leg]:
        """Make the rates fair again, and return the legs whose rate changed."""
        affected = self._unsettled
        if not affected:
            return []
        self._unsettled = {}
        legs: list[Leg] = []
        room: dict[int, float] = {}
        joining = list(affected)
        while joining:
            self._spread(joining, affected, room)
            legs += joining
            self.work += len(legs)
            shares = fill_few(room, legs) if len(legs) <= FEW else _fill_many(room, legs)
            joining = self._left_too_high(legs, shares, affected)
        return self._apply(legs, shares, room, now)

    def _spread(self, joining: list[Leg], affected: Legs, room: dict[int, float]) -> None:
        """Add the legs held by the links that `joining` cross, and return their rates to `room`."""
        spare, held = self.spare, self._held
        for leg in joining:
            rate = leg.rate
            for link in leg.links:
                if link in room:
                    room[link] += rate
                else:
                    room[link] = spare[link] + rate
                    if held[link]:
                        for other in held[link]:
                            if other not in affected:
                                affected[other] = None
                                joining.append(other)

    def _left_too_high(
        self, legs: list[Leg], shares: list[tuple[float, int]], affected: Legs
    ) -> list[Leg]:
        joining = []
        seen = {AT_MAXIMUM}
        for leg, (rate, link) in zip(legs, shares):
            if link not in seen:
                seen.add(link)
                level = (rate * (1 + ROUNDING) - leg.reserved) / leg.weight
                for other in self.crossing[link]:
                    if other.level > level and other not in affected:
                        affected[other] = None
                        joining.append(other)
        return joining

    def _apply(
        self, legs: list[Leg], shares: list[tuple[float, int]], room: dict[int, float], now: float
    ) -> list[Leg]:
        spare, held = self.spare, self._held
        changed = []
        for leg, (rate, bottleneck) in zip(legs, shares):
            if bottleneck != leg.bottleneck:
                if leg.bottleneck >= 0:
                    del held[leg.bottleneck][leg]
                if bottleneck >= 0:
                    held[bottleneck][leg] = None
                leg.bottleneck = bottleneck
            before = leg.rate
            if rate != before:
                leg.sent += before * (now - leg.since)
                leg.since, leg.rate, leg.level = now, rate, (rate - leg.reserved) / leg.weight
                changed.append(leg)
                more = rate - before
                for link in leg.links:
                    spare[link] -= more
        self.touched.update(room)
        return changed


def _fill_many(room: dict[int, float], legs: list[Leg]) -> list[tuple[float, int]]:
    capacity = np.zeros(max(room, default=0) + 1)
    capacity[list(room)] = np.maximum(list(room.values()), 0)
    incidence = Incidence.of([leg.links for leg in legs])
    weight = np.array([leg.weight for leg in legs])
    reserved = np.array([leg.reserved for leg in legs])
    maximum = np.array([leg.maximum for leg in legs])
    rates = water_fill(capacity, incidence, weight, reserved, maximum)
    limits = bottlenecks(capacity, incidence, rates, weight, reserved, maximum).tolist()
    if NO_BOTTLENECK in limits:
        # Rounding, where a room is next to nothing, can hide a bottleneck from the certificate.
        return fill_few(room, legs)
    return list(zip(rates.tolist(), limits))


class Allocation:
    """Prioritised multi-level max-min: a flow's nth leg shares what the tiers before it leave.

    A leg's `flow` has `legs`, in order, and a `maximum` that bounds their sum.
    """

    def __init__(self, capacity: Sequence[float], levels: int) -> None:
        self.tiers = [Tier(capacity) for _ in range(levels)]
        #: For each tier, the links on which something changed. Whoever reads one, clears it.
        self.touched = [set[int]() for _ in self.tiers] if levels > 1 else [self.tiers[0].touched]

    def settle(self, now: float) -> list[Leg]:
        """Make all rates fair again, and return the legs whose rate changed."""
        if len(self.tiers) == 1:
            return self.tiers[0].settle(now)
        changed: list[Leg] = []
        for level, tier in enumerate(self.tiers):
            if level:
                self._hand_down(level, changed)
            changed += tier.settle(now)
        for touched, tier in zip(self.touched, self.tiers):
            touched |= tier.touched
            tier.touched.clear()
        return changed

    def _hand_down(self, level: int, changed: Iterable[Leg]) -> None:
        whole, above, tier = self.tiers[0].capacity, self.tiers[level - 1], self.tiers[level]
        for link in sorted(above.touched):
            spare = above.spare[link]
            tier.resize(link, spare if spare > whole[link] * ROUNDING else 0.0)
        for leg in changed:
            legs, maximum = leg.flow.legs, leg.flow.maximum
            if len(legs) > level and maximum < math.inf:
                used = sum(earlier.rate for earlier in legs[:level])
                tier.limit(legs[level], max(maximum - used, 0.0))
