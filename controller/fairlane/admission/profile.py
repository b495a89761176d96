"""The load profile: how requests are distributed over rates."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right, insort
from collections import deque
from collections.abc import Iterable

from fairlane.model.errors import InputError

#: How many of the latest requests a learned profile reflects.
WINDOW = 1024
MAX_CLASSES = 16

#: Rising rates, each with the share of requests that ask for no more.
Classes = list[tuple[float, float]]


class LoadProfile:
    """The given pairs of a rate and its share of requests; with none, the latest requests.

    The paper assumes a few known classes. While the requests seen have at most MAX_CLASSES
    rates, those are the classes; beyond that, that many quantiles are.
    """

    def __init__(self, given: Iterable[tuple[float, float]] = ()) -> None:
        self._given = _cumulative(list(given))
        self._latest: deque[float] = deque()
        self._sorted: list[float] = []

    def learn(self, rate: float) -> None:
        if self._given:
            return
        if len(self._latest) == WINDOW:
            del self._sorted[bisect_left(self._sorted, self._latest.popleft())]
        self._latest.append(rate)
        insort(self._sorted, rate)

    def classes(self) -> Classes:
        if self._given:
            return self._given
        classes = self._every(1)
        if len(classes) > MAX_CLASSES:
            return self._every(math.ceil(len(self._sorted) / MAX_CLASSES))
        return classes

    def _every(self, step: int) -> Classes:
        """Classes of at least `step` requests each. It gives up at one class too many."""
        rates, seen = self._sorted, 0
        classes: Classes = []
        while seen < len(rates) and len(classes) <= MAX_CLASSES:
            rate = rates[min(seen + step, len(rates)) - 1]
            seen = bisect_right(rates, rate)
            classes.append((rate, seen / len(rates)))
        return classes


def _cumulative(given: list[tuple[float, float]]) -> Classes:
    for rate, share in given:
        if not (0 < rate < math.inf and 0 <= share < math.inf):
            raise InputError(
                f"load profile: a class needs a rate above 0 and a share of 0 or more, "
                f"not {rate:g} and {share:g}"
            )
    total = sum(share for _, share in given)
    if given and not total:
        raise InputError("load profile: at least one class needs a share above 0")
    so_far, classes = 0.0, {}
    for rate, share in sorted(given):
        so_far += share
        classes[rate] = so_far / total
    return list(classes.items())
