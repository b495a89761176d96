"""What one more flow, or one greedier flow, would get on each link."""

from __future__ import annotations

import numpy as np

from fairlane.fairness.incidence import Floats, Incidence, Indices, sum_by


class LinkShares:
    """Each link taken alone, with no present flow rising above its present rate.

    A flow's level is its rate above the reserved part, per unit of weight. At a water level t,
    the flows below t keep their rates and the others are cut to t. With each link's flows sorted
    by level, every question is then a search in running sums. Building it costs one sort.
    """

    def __init__(
        self,
        capacity: Floats,
        incidence: Incidence,
        rates: Floats,
        weight: Floats,
        reserved: Floats,
    ) -> None:
        incidence = incidence.without_unlimited(capacity)
        links, flows = len(capacity), incidence.flows
        self._weight, self._reserved = weight, reserved
        # What a flow does not use of its reserved rate is lent to the others.
        self._used = np.minimum(reserved, rates)
        self._spare = np.maximum(capacity - incidence.load(self._used, links), 0)
        largest = capacity[incidence.link].max(initial=0)
        self._extra = np.minimum(rates - self._used, largest)

        level = self._extra / weight
        by_level = level.argsort()
        rank = np.empty(flows, np.int64)
        rank[by_level] = np.arange(flows)
        bits = flows.bit_length()
        keys = np.sort(incidence.link.astype(np.int64) << bits | rank[incidence.flow])
        self._link, self._flow = keys >> bits, by_level[keys & ((1 << bits) - 1)]
        self._level = level[self._flow]

        count = np.bincount(self._link, minlength=links)
        self._end = count.cumsum()
        self._start = self._end - count
        self._busy = count.nonzero()[0]
        weights = weight[self._flow]
        #: For each entry: the rates of the flows before it on its link, and the weights of the
        #: flows from it on.
        self._below, self._all_extra = self._sums_before(self._extra[self._flow])
        lighter, all_weight = self._sums_before(weights)
        self._above = np.maximum(all_weight[self._link] - lighter, weights)

    def new_flow_rate(self, weight: float = 1.0) -> Floats:
        """For each link, the rate of a new unlimited flow of this weight (Ma et al.'s r)."""
        untouched = np.maximum(self._spare - self._all_extra, 0)
        return np.maximum(untouched, weight * self._water(weight))

    def wanting_more(self) -> Floats:
        """For each flow, its rate if it alone became unlimited: the least over its route."""
        flow, link = self._flow, self._link
        weight = self._weight[flow]
        # The flow first takes back what it lent of its reserved rate.
        room = (self._used - self._reserved + self._extra)[flow] + self._spare[link]
        filled = self._below + self._above * self._level
        cut = self._first_cut(filled, weight, room)
        inside = cut < self._end[link]
        cut = np.minimum(cut, len(flow) - 1)
        below = np.where(inside, self._below[cut], self._all_extra[link])
        water = (room - below) / (weight + inside * self._above[cut])
        overloaded = self._all_extra > self._spare * (1 + 1e-9)
        if overloaded.any():
            water = np.minimum(water, np.where(overloaded, self._water(0.0), np.inf)[link])
        least = np.full(len(self._weight), np.inf)
        np.minimum.at(least, flow, water)
        return self._reserved + self._weight * np.maximum(least, 0)

    def _water(self, weight: float) -> Floats:
        """The level at which a further flow of `weight` fills each link, if it cuts some flow."""
        # Use is concave in the level, so the true level is the highest that any cut gives.
        levels = (self._spare[self._link] - self._below) / (self._above + weight)
        water = np.zeros(len(self._spare))
        water[self._busy] = np.maximum.reduceat(levels, self._start[self._busy])
        return water

    def _first_cut(self, filled: Floats, weight: Floats, room: Floats) -> Indices:
        """For each entry, the first on its link whose level leaves no room: a binary search."""
        cut, end = self._start[self._link], self._end[self._link]
        longest = int((self._end - self._start).max(initial=0))
        for bit in reversed(range(longest.bit_length())):
            probe = np.minimum(cut + (1 << bit), end) - 1
            fits = filled[probe] + weight * self._level[probe] < room
            cut += fits * (probe + 1 - cut)
        return cut

    def _sums_before(self, values: Floats) -> tuple[Floats, Floats]:
        """For each entry, the sum of the earlier ones on its link; and each link's total."""
        total = sum_by(self._link, values, len(self._spare))
        # One running sum serves all links. Scaling keeps a fast link from drowning a slow one.
        scale = np.where(total > 0, total, 1.0)[self._link]
        running = np.zeros(len(values) + 1)
        np.cumsum(values / scale, out=running[1:])
        return (running[:-1] - running[self._start][self._link]) * scale, total
