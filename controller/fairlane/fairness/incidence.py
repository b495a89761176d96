"""Which flow crosses which link, as flat arrays."""

from __future__ import annotations

from array import array
from collections.abc import Collection
from dataclasses import dataclass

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
        flat: list[int] = []
        for route in routes:
            flat.extend(route)
        # Faster than NumPy's own conversion, which would also read 1.5 or "1" as link 1.
        link = np.asarray(array("Q", flat)).view(np.int64).astype(np.intp, copy=False)
        return cls(np.arange(len(routes)).repeat(hops), link, len(routes))

    def load(self, rates: Floats, links: int) -> Floats:
        """For each of `links` links, the sum of the rates of the flows that cross it."""
        return sum_by(self.link, rates[self.flow], links)

    def without_unlimited(self, capacity: Floats) -> Incidence:
        """The same flows on the links of finite capacity alone."""
        limited = capacity[self.link] < np.inf
        if limited.all():
            return self
        return Incidence(self.flow[limited], self.link[limited], self.flows)


def sum_by(index: Indices, values: Floats | NDArray[np.bool_], size: int) -> Floats:
    # With no entries at all, bincount returns integers.
    return np.bincount(index, values, size).astype(np.float64, copy=False)


def places(chosen: Indices, size: int) -> Indices:
    """At each of the chosen indices, its position among them. The rest is undefined."""
    result = np.empty(size, np.intp)
    result[chosen] = np.arange(len(chosen))
    return result


def renumber(values: Indices, size: int) -> tuple[Indices, Indices]:
    """`np.unique` with its inverse, for values below `size`, without a sort."""
    present = np.zeros(size, bool)
    present[values] = True
    distinct = present.nonzero()[0]
    return distinct, places(distinct, size)[values]
