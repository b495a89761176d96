"""What is left to decide once reservations are taken off the links."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix

from fairlane.fairness import Incidence, water_fill
from fairlane.fairness.incidence import Floats, Indices, sum_by
from fairlane.optimal.paths import Graph, Mask, Pool

#: Among inexact answers, a smaller gain for a poor flow is not worth a loss to richer ones.
CLEAR = 0.01


@dataclass(frozen=True, eq=False)
class Problem:
    """Every flow wants something, has a path with room, and is limited by some arc.

    A flow's level is its rate for each unit of weight.
    """

    graph: Graph
    #: For each arc. It is infinite only for a host's link, or an arc that no flow can take.
    capacity: Floats
    #: For each flow, the arc from its source, and the arc to its destination.
    ends: Indices
    weight: Floats
    want: Floats
    most_paths: Indices
    least_fraction: Floats
    #: The paths that flows have today, and those of them that must stay.
    present: Pool
    fixed: Pool
    #: The flows for which no new path is sought.
    closed: Mask

    def incidence(self, pool: Pool) -> Incidence:
        """The arcs of finite capacity that each path crosses, host links included."""
        arcs, counts = self._crossed(pool)
        return Incidence(np.arange(len(counts)).repeat(counts), arcs.astype(np.intp), len(counts))

    def matrix(self, pool: Pool) -> csr_matrix:
        """The same, with a row for each path and a column for each arc."""
        arcs, counts = self._crossed(pool)
        entries = np.ones(len(arcs)), arcs, np.append(0, counts.cumsum())
        return csr_matrix(entries, shape=(len(counts), len(self.capacity)))

    def _crossed(self, pool: Pool) -> tuple[NDArray[np.int32], Indices]:
        arcs = np.hstack([self.ends[pool.flow].astype(np.int32), pool.arcs])
        crossed = np.append(self.capacity < np.inf, False)[arcs]
        return arcs[crossed], np.count_nonzero(crossed, axis=1)

    def cheapest(self, price: Floats) -> Pool:
        return self.graph.cheapest(price, np.flatnonzero(~self.closed))

    def rates(self, pool: Pool) -> Floats:
        """The rate on each path, when each is a flow with its fraction of weight and demand."""
        weight, want = (column[pool.flow] * pool.fraction for column in (self.weight, self.want))
        return water_fill(self.capacity, self.incidence(pool), weight, np.zeros(len(want)), want)

    def totals(self, pool: Pool) -> Floats:
        return sum_by(pool.flow, self.rates(pool), len(self.weight))

    def levels(self, pool: Pool) -> Floats:
        """From the poorest flow's up. A flow that has all it wants counts as infinitely rich."""
        rates = self.totals(pool)
        return np.sort(np.where(rates < self.want * (1 - 1e-4), rates / self.weight, np.inf))

    def closing(self, flows: Mask | bool) -> Problem:
        return replace(self, closed=self.closed | flows)


def fairer(levels: Floats, than: Floats, gain: float) -> bool:
    """Whether the first difference above the share `gain`, from the poorest up, is a gain."""
    higher, lower = levels > than * (1 + gain), levels * (1 + gain) < than
    return bool(higher[(higher | lower).argmax()])


def spares_poorest(levels: Floats, before: Floats) -> bool:
    return bool(levels[0] >= before[0] * (1 - 1e-7))
