"""What routing knows: the rate that a new flow would get on each link, exactly or roughly."""

from __future__ import annotations

import math
from collections.abc import Collection
from itertools import chain

import numpy as np

from fairlane.fairness import Incidence, LinkShares, RateHistogram
from fairlane.simulation.allocation import Allocation, Leg

#: Up to this many legs on the links that changed, NumPy's cost per call outweighs the work.
_FEW = 600


def new_flow_rate(capacity: float, legs: Collection[Leg], weight: float) -> float:
    """`LinkShares.new_flow_rate` for one link."""
    levels, sharing = [], weight
    for leg in legs:
        extra = leg.rate - leg.reserved
        if extra > 0:
            capacity -= leg.reserved
            sharing += leg.weight
            levels.append((extra / leg.weight, extra, leg.weight))
        else:
            capacity -= leg.rate
    levels.sort()
    for level, extra, own in levels:
        if level * sharing >= capacity:
            break
        # This leg keeps its rate, and the rest share what it leaves.
        capacity -= extra
        sharing = max(sharing - own, weight)
    return weight * capacity / sharing if capacity > 0 else 0.0


class LinkState:
    """Link rates for each priority level and weight. Only links that changed are looked at again.

    With `histogram`, rates come from Ma et al.'s 64 bins, and their error is recorded. With an
    `update` interval, they are those of the last `publish`.
    """

    def __init__(
        self, allocation: Allocation, weights: Collection[float], histogram: bool, update: float
    ) -> None:
        self.update = update
        self._allocation, self._histogram = allocation, histogram
        self._rates = [
            {weight: list(tier.capacity) for weight in weights} for tier in allocation.tiers
        ]
        self._error_sum, self._estimates = 0.0, 0

    @property
    def mean_error(self) -> float:
        """The histogram's mean relative error on links in use."""
        return self._error_sum / self._estimates if self._estimates else math.nan

    def rates(self, level: int, weight: float) -> list[float]:
        if not self.update:
            self._refresh(level)
        if weight not in self._rates[level]:
            # An event has brought a new weight. Old link state for it was never kept.
            self._rates[level][weight] = list(self._allocation.tiers[level].capacity)
            self._allocation.touched[level].update(range(len(self._rates[level][weight])))
            self._refresh(level)
        return self._rates[level][weight]

    def publish(self) -> None:
        for level in range(len(self._rates)):
            self._refresh(level)

    def _refresh(self, level: int) -> None:
        tier, touched = self._allocation.tiers[level], self._allocation.touched[level]
        if not self._histogram and sum(len(tier.crossing[link]) for link in touched) <= _FEW:
            for weight, rates in self._rates[level].items():
                for link in touched:
                    rates[link] = new_flow_rate(tier.capacity[link], tier.crossing[link], weight)
            touched.clear()
            return
        busy = []
        for link in sorted(touched):
            if tier.crossing[link]:
                busy.append(link)
            else:
                for rates in self._rates[level].values():
                    rates[link] = tier.capacity[link]
        touched.clear()
        if not busy:
            return
        # Each link is taken alone, so a leg may count as a flow of its own on each.
        crossing = [tier.crossing[link] for link in busy]
        legs = list(chain.from_iterable(crossing))
        links = np.arange(len(busy)).repeat(list(map(len, crossing)))
        incidence = Incidence(np.arange(len(legs)), links, len(legs))
        capacity = np.array([tier.capacity[link] for link in busy])
        present = np.array([leg.rate for leg in legs])
        weights = np.array([leg.weight for leg in legs])
        reserved = np.array([leg.reserved for leg in legs])
        shares = LinkShares(capacity, incidence, present, weights, reserved)
        estimate = None
        if self._histogram:
            estimate = RateHistogram(capacity, incidence, present).new_flow_rate()
            exact = shares.new_flow_rate()
            known = exact > 0
            self._error_sum += float(np.abs(estimate[known] / exact[known] - 1).sum())
            self._estimates += int(known.sum())
        for weight, rates in self._rates[level].items():
            fresh = shares.new_flow_rate(weight) if estimate is None else estimate
            for link, rate in zip(busy, fresh.tolist()):
                rates[link] = rate
