"""Weighted fair routing by packet, by call and for both (Leung & Li, figures 3, 4 and 6).

Each gives the next packet or call to the path that is furthest behind its share. Ties go to the
largest weight, then to the lowest index. Weights may be any numbers in the right proportion,
such as the paths' rates. A path of weight 0 is never chosen.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

from fairlane.model.errors import InputError

#: Residuals that differ by less than this share of the packet or call are tied, so that the tie
#: rule decides between them and not rounding.
_TIE = 1e-9


def normalised(weights: Sequence[float]) -> list[float]:
    """The weights as shares that add up to 1."""
    for path, weight in enumerate(weights):
        if not 0 <= weight < math.inf:
            raise InputError(f"path {path}: weight must be finite and 0 or more, not {weight}")
    total = math.fsum(weights)
    if not total:
        raise InputError("at least one path needs a weight above 0")
    return [float(weight) / total for weight in weights]


def _tie_order(weights: Sequence[float]) -> list[int]:
    usable = (path for path, weight in enumerate(weights) if weight > 0)
    return sorted(usable, key=lambda path: -weights[path])


def _furthest_behind(residuals: Sequence[float], order: Sequence[int], size: float) -> int:
    chosen, to_beat = order[0], -math.inf
    for path in order:
        if residuals[path] > to_beat:
            chosen, to_beat = path, residuals[path] + _TIE * size
    return chosen


class PWFR:
    """Packet-by-packet weighted fair routing.

    With N paths and packets of at most S bytes, no path is ever S bytes ahead of its share or
    (N - 1)·S behind it, also while the weights change.

    >>> splitter = PWFR([1, 2])
    >>> [splitter.route(1500) for _ in range(6)]
    [1, 0, 1, 1, 0, 1]
    """

    def __init__(self, weights: Sequence[float]) -> None:
        #: For each path, the bytes by which it is behind its share.
        self.residuals: list[float] = []
        self._order: list[int] = []
        self.set_weights(weights)

    def set_weights(self, weights: Sequence[float]) -> None:
        """Residuals carry over, unless a path is lost: its debt could never be settled."""
        self.weights = normalised(weights)
        order = _tie_order(self.weights)
        if len(weights) < len(self.residuals) or not set(self._order) <= set(order):
            self.residuals = []
        self.residuals += [0.0] * (len(weights) - len(self.residuals))
        self._order = order

    def route(self, size: float) -> int:
        """The path for the next packet."""
        residuals, weights = self.residuals, self.weights
        for path in self._order:
            residuals[path] += weights[path] * size
        chosen = _furthest_behind(residuals, self._order, size)
        residuals[chosen] -= size
        return chosen

    def charge(self, path: int, size: float) -> None:
        """Count bytes whose path was already fixed, so that later packets make up for them."""
        self.residuals[path] -= size
        for other in self._order:
            self.residuals[other] += self.weights[other] * size


class CWFR:
    """Call-by-call weighted fair routing: a call keeps its path, so its packets stay in order."""

    def __init__(self, weights: Sequence[float]) -> None:
        #: For each path, the sum of its calls' rates.
        self.loads: list[float] = []
        self._calls: dict[Hashable, tuple[int, float]] = {}
        self._counts: list[int] = []
        self.set_weights(weights)

    def set_weights(self, weights: Sequence[float]) -> None:
        """Calls stay where they are. Those on a path beyond the new list are released."""
        self.weights = normalised(weights)
        self._order = _tie_order(self.weights)
        paths = len(weights)
        if paths < len(self.loads):
            self._calls = {call: held for call, held in self._calls.items() if held[0] < paths}
        self.loads = (self.loads + [0.0] * paths)[:paths]
        self._counts = (self._counts + [0] * paths)[:paths]

    def establish(self, call: Hashable, rate: float) -> int:
        """The path for a new call. A known call keeps its path and takes the new rate."""
        path = self.path_of(call)
        if path is None:
            total = sum(self.loads) + rate
            residuals = [weight * total - load for weight, load in zip(self.weights, self.loads)]
            path = _furthest_behind(residuals, self._order, total)
        self.hold(call, path, rate)
        return path

    def hold(self, call: Hashable, path: int, rate: float) -> None:
        """Record a call that is already on a path."""
        if not 0 <= rate < math.inf:
            raise InputError(f"call {call!r}: rate must be finite and 0 or more, not {rate}")
        if not 0 <= path < len(self.loads):
            raise InputError(f"call {call!r}: there is no path {path}")
        self.release(call)
        self._calls[call] = (path, rate)
        self._counts[path] += 1
        self.loads[path] += rate

    def release(self, call: Hashable) -> None:
        """End a call. An unknown one is ignored."""
        if call in self._calls:
            path, rate = self._calls.pop(call)
            self._counts[path] -= 1
            # An empty path has exactly no load, whatever rounding has left on it.
            self.loads[path] = max(self.loads[path] - rate, 0.0) if self._counts[path] else 0.0

    def path_of(self, call: Hashable) -> int | None:
        held = self._calls.get(call)
        return None if held is None else held[0]


class MWFR:
    """Calls by CWFR, and other packets by a PWFR that makes up for the calls' imbalance."""

    def __init__(self, weights: Sequence[float]) -> None:
        self.packets, self.calls = PWFR(weights), CWFR(weights)

    def set_weights(self, weights: Sequence[float]) -> None:
        self.packets.set_weights(weights)
        self.calls.set_weights(weights)

    def establish(self, call: Hashable, rate: float) -> int:
        return self.calls.establish(call, rate)

    def release(self, call: Hashable) -> None:
        self.calls.release(call)

    def route(self, size: float, call: Hashable = None) -> int:
        """The path for a packet. One that belongs to no established call may take any."""
        path = self.calls.path_of(call)
        if path is None:
            return self.packets.route(size)
        self.packets.charge(path, size)
        return path
