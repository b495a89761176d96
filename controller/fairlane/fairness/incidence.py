"""Which flow crosses which link, as flat arrays."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Incidence:
    """Flow `flow[k]` crosses link `link[k]`. Entries are in order of flow, then of hop."""

    flow: Indices
    link: Indices
    #: The number of flows, those that cross no link included.
    flows: int

    @classmethod
    def of(cls, routes: Collection[Collection[int]]) -> Incidence:
        """`routes[i]` lists the links that flow `i` crosses."""
        hops = np.fromiter(map(len, routes), np.intp, len(routes))
        flow = np.arange(len(routes)).repeat(hops)
        return cls(flow, np.fromiter(chain.from_iterable(routes), np.intp, len(flow)), len(routes))

    def load(self, rates: Floats, links: int) -> Floats:
        """For each of `links` links, the sum of the rates of the flows that cross it."""
        return sum_by(self.link, rates[self.flow], links)

    def without_unlimited(self, capacity: Floats) -> Incidence:
        """The same flows on the links of finite capacity alone."""
        limited = capacity[self.link] < np.inf
        if limited.all():
            return self
        return Incidence(self.flow[limited], self.link[limited], self.flows)


def sum_by(index: Indices, values: Floats, size: int) -> Floats:
    # With no entries at all, bincount returns integers.
    return np.bincount(index, values, size).astype(np.float64, copy=False)
