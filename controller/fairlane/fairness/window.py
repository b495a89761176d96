"""One span of progressive filling, from time 0 to 1, in which only the watched links can fill.

Growth is counted in multiples of `steady`, what a flow would gain in the span if none stopped.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fairlane.fairness.incidence import Floats, Incidence, Indices, places, renumber, sum_by
from fairlane.fairness.nesting import Nesting


class Window:
    """Whatever cannot stop in the span is lumped together, so a pass costs only what can.

    A bundle is a flow that crosses a watched link, or all the other flows of a group. A group is
    a member that has such a flow, or all the other members of a tenant.
    """

    def __init__(
        self, watched: NDArray[np.bool_], incidence: Incidence, steady: Floats, nesting: Nesting
    ) -> None:
        entries = watched[incidence.link].nonzero()[0]
        self._link = places(watched.nonzero()[0], len(watched))[incidence.link[entries]]
        exposed, self._flow = renumber(incidence.flow[entries], incidence.flows)
        self._steady, self._exposed = steady, exposed

        members, tenants = len(nesting.owner), len(nesting.weight)
        touched, merged = nesting.member[exposed], members + nesting.owner
        merged[touched] = touched
        groups, self._group = renumber(merged[nesting.member], members + tenants)
        others = steady.copy()
        others[exposed] = 0.0
        self._rest = sum_by(self._group, others, len(groups))
        lasting, self._ending = self._rest.nonzero()[0], (self._rest == 0).nonzero()[0]
        self._size = np.concatenate([steady[exposed], self._rest[lasting]])
        self._bundles = _Siblings(np.concatenate([self._group[exposed], lasting]), self._size)
        self._until = self._grown = np.ones(len(self._size))

        if len(self._ending):
            owner = np.concatenate([nesting.owner, np.arange(tenants)])[groups]
            totals = self._bundles.totals
            rest = sum_by(owner[lasting], totals[lasting], tenants)
            self._members = _Siblings(
                np.concatenate([owner[self._ending], rest.nonzero()[0]]),
                np.concatenate([totals[self._ending], rest[rest > 0]]),
            )
            self._tenant = owner.repeat(self._bundles.count)
            self._next = np.zeros(len(self._size), np.intp)

    def solve(
        self, moment: Floats, room: Floats, slack: Floats, passes: int
    ) -> tuple[Floats, bool]:
        """When each watched link fills, or 1 if it does not; and whether that is within `slack`."""
        flow, link, links = self._flow, self._link, len(room)
        size, pace = self._size[flow], np.empty(len(self._size))
        for _ in range(passes):
            offered = moment[link]
            self._until = np.ones(len(self._size))
            np.minimum.at(self._until, flow, offered)
            grown, last_pace = self._grow(self._until)
            self._grown[self._bundles.order], pace[self._bundles.order] = grown, last_pace
            left = room - sum_by(link, size * self._grown[flow], links)
            until, speed = self._until[flow], size * pace[flow]
            slope = sum_by(link, speed * (until == offered), links)
            holding = (slope > 0) & (moment < 1)
            if not (np.where(holding, np.abs(left), -left) > slack / 2).any():
                return moment, True
            if not slope.all():
                # Other links stop all its flows. If it is overfull, it must stop the last of them.
                last = np.zeros(links)
                np.maximum.at(last, link, until)
                moment = np.where(slope > 0, moment, np.where(left < -slack / 2, last, 1.0))
                slope = np.where(slope > 0, slope, sum_by(link, speed, links))
            moment = np.minimum(np.maximum(moment + left / slope, moment / 4), 1.0)
        return moment, False

    def result(self) -> tuple[Floats, Floats]:
        """For each flow, its gain and when it stops."""
        exposed = len(self._exposed)
        by_group, until = np.zeros(len(self._rest)), np.ones(len(self._steady))
        by_group[self._rest > 0] = self._grown[exposed:]
        grown = by_group[self._group]
        grown[self._exposed], until[self._exposed] = self._grown[:exposed], self._until[:exposed]
        return self._steady * grown, until

    def _grow(self, until: Floats) -> tuple[Floats, Floats]:
        """For bundles that stop at these times, in their order: growth, and the last speed."""
        bundles = self._bundles
        until = bundles.sort(until)
        if not len(self._ending):
            return bundles.grow(until), bundles.pace
        # Some members stop altogether, and then their tenants' other members grow faster.
        members = self._members
        ends = np.ones(len(members.order))
        ends[: len(self._ending)] = until[bundles.last[self._ending]]
        ends = members.sort(ends)
        after = members.next_to_stop(self._tenant, until, self._next)
        pace = members.speed[after]
        clock = members.grow(ends)[after] - (ends[after] - until) * pace
        return bundles.grow(clock), bundles.pace * pace


class _Siblings:
    """Children who divide their parent's growth by size, until each of them stops.

    After `sort`, all is in `order`: by parent, and then by the time of stopping.
    """

    def __init__(self, parent: Indices, size: Floats) -> None:
        count = np.bincount(parent)
        totals = sum_by(parent, size, len(count))
        self._share, self._base = size / totals[parent], 2.0 * parent
        self.totals, self.count = totals[count > 0], count[count > 0]
        self.last = self.count.cumsum() - 1
        self._first = self.last + 1 - self.count
        self.order = np.arange(len(parent))
        self._sorted = False

    def sort(self, until: Floats) -> Floats:
        """Take in when each stops, and return that in order."""
        key = (self._base + until)[self.order]
        if not self._sorted or (key[1:] < key[:-1]).any():
            # Little changes between passes, which makes a merge sort quick.
            moves = key.argsort(kind="stable" if self._sorted else None)
            self.order, key, self._sorted = self.order[moves], key[moves], True
            share = self._share[self.order]
            through = share.cumsum()
            rising = np.maximum(through[self.last].repeat(self.count) - through, 0.0) + share
            #: The speed of all that still rise, between the stop before each one and its own.
            self.speed = 1 / rising
            earliest = np.arange(len(key))
            earliest[1:] *= key[1:] != key[:-1]
            #: Each one's speed just before it stops, which is the same for all that stop together.
            self.pace = self.speed[np.maximum.accumulate(earliest)]
        self._key = key
        return until[self.order]

    def grow(self, clock: Floats) -> Floats:
        """Each one's growth, given that of its parent at the time when it stops."""
        first = self._first
        steps = clock.copy()
        steps[1:] -= clock[:-1]
        steps[first] = clock[first]
        steps *= self.speed
        running = steps.cumsum()
        return running - (running[first] - steps[first]).repeat(self.count)

    def next_to_stop(self, parent: Indices, time: Floats, guess: Indices) -> Indices:
        """The first child of each parent that lasts until this time. It corrects `guess`."""
        key, sought = self._key, 2.0 * parent + time
        before = np.concatenate([[-1.0], key])
        wrong = ((key[guess] < sought) | (before[guess] >= sought)).nonzero()[0]
        guess[wrong] = key.searchsorted(sought[wrong])
        return guess
