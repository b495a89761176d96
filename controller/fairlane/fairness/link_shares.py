"""What one more flow, or one greedier flow, would get on each link."""

from __future__ import annotations

import numpy as np

from fairlane.fairness.incidence import Floats, Incidence, Indices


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
        self._count = count = np.bincount(incidence.link, minlength=links)
        self._end = count.cumsum()
        self._start = self._end - count
        self._busy = count.nonzero()[0]

        self._weight, self._reserved = weight, reserved
        # What a flow does not use of its reserved rate is lent to the others.
        self._used = np.minimum(reserved, rates)
        booked = incidence.load(self._used, links) if reserved.any() else 0.0
        self._spare = np.maximum(capacity - booked, 0)
        self._extra = np.minimum(rates - self._used, capacity[self._busy].max(initial=0))

        level = self._extra / weight
        by_level, bits = level.argsort(), flows.bit_length()
        # Keys of half the size sort in half the time.
        kind: type[np.unsignedinteger] = np.uint32 if links << bits < 1 << 32 else np.uint64
        rank = np.empty(flows, kind)
        rank[by_level] = np.arange(flows)
        keys = incidence.link.astype(kind) << kind(bits) | rank[incidence.flow]
        keys.sort()
        #: Entries are in order of link, then of level.
        self._flow = by_level[(keys & kind((1 << bits) - 1)).astype(np.intp)]
        self._level = level

        #: For each entry: the rates of the flows before it on its link, and the weights of the
        #: flows from it on.
        self._weights = weights = weight[self._flow]
        self._below, self._all_extra = self._sums_before(self._extra[self._flow])
        lighter, all_weight = self._sums_before(weights)
        np.subtract(all_weight.repeat(count), lighter, out=lighter)
        self._above = np.maximum(lighter, weights, out=lighter)

    def new_flow_rate(self, weight: float = 1.0) -> Floats:
        """For each link, the rate of a new unlimited flow of this weight (Ma et al.'s r)."""
        untouched = np.maximum(self._spare - self._all_extra, 0)
        return np.maximum(untouched, weight * self._water(weight))

    def wanting_more(self) -> Floats:
        """For each flow, its rate if it alone became unlimited: the least over its route."""
        flow, count, busy = self._flow, self._count, self._busy
        # The flow first takes back what it lent of its reserved rate.
        lent = self._reserved - self._used
        own = self._extra - lent
        top = np.zeros(len(count))
        top[busy] = self._level[flow[self._end[busy] - 1]]
        overloaded = self._all_extra > self._spare * (1 + 1e-9)
        most = np.where(overloaded, self._water(0.0), np.inf) if overloaded.any() else None

        # A flow that can pass a link's top level cuts nobody there. Any other ends below it.
        uncut = (own[flow] + (self._spare - self._all_extra).repeat(count)) / self._weights
        tops = top.repeat(count)
        cutting = uncut < tops * (1 - 1e-11)
        least = np.full(len(own), np.inf)
        np.minimum.at(least, flow, np.maximum(uncut, tops, out=uncut))
        if most is not None:
            np.minimum.at(least, flow, most.repeat(count))

        # It gets no less than a new flow would, so only links that offer less need a search.
        offered = self._water(float(self._weight.max(initial=1.0))).repeat(count)
        doubtful = (cutting & (offered <= np.where(lent > 0, np.inf, least)[flow])).nonzero()[0]
        link, flow = self._end.searchsorted(doubtful, "right"), flow[doubtful]
        water = self._cut_level(link, self._weight[flow], own[flow] + self._spare[link])
        np.minimum.at(least, flow, water)
        return self._reserved + self._weight * np.maximum(least, 0)

    def _water(self, weight: float) -> Floats:
        """The level at which a further flow of `weight` fills each link, if it cuts some flow."""
        # Use is concave in the level, so the true level is the highest that any cut gives.
        levels = self._spare.repeat(self._count)
        levels -= self._below
        levels /= self._above + weight
        water = np.zeros(len(self._spare))
        water[self._busy] = np.maximum.reduceat(levels, self._start[self._busy])
        return water

    def _cut_level(self, link: Indices, weight: Floats, room: Floats) -> Floats:
        """The level at which a further flow fills this room on each link: a binary search."""
        cut, last = self._start[link], self._end[link] - 1
        for bit in reversed(range(int(self._count[link].max(initial=0)).bit_length())):
            probe = np.minimum(cut + ((1 << bit) - 1), last)
            level = self._level[self._flow[probe]]
            fits = self._below[probe] + (self._above[probe] + weight) * level < room
            cut += fits * (probe + 1 - cut)
        cut = np.minimum(cut, last)
        return (room - self._below[cut]) / (weight + self._above[cut])

    def _sums_before(self, values: Floats) -> tuple[Floats, Floats]:
        """For each entry, the sum of the earlier ones on its link; and each link's total."""
        total = np.zeros(len(self._spare))
        total[self._busy] = np.add.reduceat(values, self._start[self._busy])
        # One running sum serves all links. Scaling keeps a fast link from drowning a slow one.
        scale = np.where(total > 0, total, 1.0).repeat(self._count)
        running = np.zeros(len(values) + 1)
        np.cumsum(values / scale, out=running[1:])
        before = running[:-1]
        before -= running[self._start].repeat(self._count)
        before *= scale
        return before, total
