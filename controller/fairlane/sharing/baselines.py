"""The splitters that Leung & Li compare with (section 4.1). They are used as MWFR is."""

from __future__ import annotations

import random
from bisect import bisect_right
from collections.abc import Hashable, Sequence
from itertools import accumulate

from fairlane.sharing.wfr import MWFR, normalised


class GRR(MWFR):
    """Generalised round robin: shares out the number of packets and calls, whatever their size."""

    def establish(self, call: Hashable, rate: float) -> int:
        return super().establish(call, 1.0)

    def route(self, size: float, call: Hashable = None) -> int:
        return super().route(1.0, call)


class RandomSplit:
    """Each packet or call draws its path by weight, as under a perfect hash (the paper's PRR)."""

    def __init__(self, weights: Sequence[float], seed: int = 0) -> None:
        self._random = random.Random(seed).random
        self._paths: dict[Hashable, int] = {}
        self.set_weights(weights)

    def set_weights(self, weights: Sequence[float]) -> None:
        self._edges = list(accumulate(normalised(weights)))
        self._paths = {call: path for call, path in self._paths.items() if path < len(weights)}

    def establish(self, call: Hashable, rate: float) -> int:
        self._paths[call] = self.route(rate, call)
        return self._paths[call]

    def release(self, call: Hashable) -> None:
        self._paths.pop(call, None)

    def route(self, size: float, call: Hashable = None) -> int:
        path = self._paths.get(call)
        if path is None:
            return bisect_right(self._edges, self._random() * self._edges[-1])
        return path
