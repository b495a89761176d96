"""A link's rates in 64 numbers (Ma, Steenkiste & Zhang, section 3.2)."""

from __future__ import annotations

import numpy as np

from fairlane.fairness.incidence import Floats, Incidence

BINS = 64
#: The middle of each bin as a share of capacity. The paper gives them for a 155 Mb/s link:
#: four runs of 16 bins that are 0.5, 1, 1.5 and 2 Mb/s apart.
MIDDLES = np.concatenate([[0.0], np.repeat([0.5, 1.0, 1.5, 2.0], BINS // 4).cumsum()[:-1]]) / 155
_EDGES = (MIDDLES[1:] + MIDDLES[:-1]) / 2


class RateHistogram:
    """For each link, how many flows have a rate in each bin: link state of a fixed size.

    Like the paper, it knows no weights or reserved rates. The last bin, at half the capacity,
    takes all higher rates, since a new flow would cut those to half anyway.
    """

    def __init__(self, capacity: Floats, incidence: Incidence, rates: Floats) -> None:
        self.capacity = capacity
        incidence = incidence.without_unlimited(capacity)
        size = capacity[incidence.link]
        share = np.divide(rates[incidence.flow], size, out=np.zeros(len(size)), where=size > 0)
        cells = incidence.link * BINS + _EDGES.searchsorted(share)
        #: One row of bins for each link.
        self.counts = np.bincount(cells, minlength=len(capacity) * BINS).reshape(-1, BINS)

    def new_flow_rate(self) -> Floats:
        """For each link, the paper's estimate of the rate that a new flow would get."""
        # The paper's loop moves bins below the estimate aside for as long as that raises it,
        # so it ends at the highest estimate that any number of bins gives.
        flows = self.counts.sum(axis=1) + 1
        left = 1 - (self.counts * MIDDLES).cumsum(axis=1)
        estimates = left / (flows[:, None] - self.counts.cumsum(axis=1))
        return self.capacity * np.maximum(estimates.max(axis=1), 1 / flows)
