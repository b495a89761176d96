"""What a flow wants, judged from what it sends.

Sending less is not wanting less. TCP that has lost a packet, or is far away, stays under its share
for seconds, and all that time its rate rises. So a flow is satisfied only once it has had room to
grow, has lost nothing, and has not grown.
"""

from __future__ import annotations

import enum
import math
import statistics

#: A flow that sends this much of its share wants all of it.
_FULL = 0.95
#: Room to grow that a satisfied flow gets above its rate.
_MARGIN = 1.02
#: Rates that differ by less than this factor are the same. CUBIC adds more in a second.
_STEADY = 1.03
#: A satisfied flow that passes its own peak by this factor wants more again.
_GROWTH = 1.08
#: A satisfied flow's rate is the mean of this many windows.
_MEAN = 4
#: After a loss TCP keeps over half its rate, and far away CUBIC can stay level for most of this
#: many windows. So it takes that long to believe a TCP flow that uses over half of its share.
_PLATEAU = 8


class Sender(enum.Enum):
    #: It sends what it wants, as UDP does.
    FREE = enum.auto()
    #: UDP behind a full queue, which on the kernel datapath takes up its socket's buffer.
    HELD_UP = enum.auto()
    #: It backs off, as TCP does.
    YIELDING = enum.auto()


class Demand:
    __slots__ = ("_peak", "_recent", "rate")

    def __init__(self, rate: float = 0.0) -> None:
        #: Infinite when the flow wants more than it gets.
        self.rate = rate
        self._recent: list[float] = []
        self._peak = 0.0

    def take_off(self) -> None:
        self.rate, self._recent = math.inf, []

    def update(self, sent: float, share: float, dropping: bool, sender: Sender) -> None:
        """Take in a window in which the flow could have had `share`."""
        if dropping or sent >= _FULL * share:
            self.take_off()
            return
        if sent > _GROWTH * self._peak:
            self.rate = math.inf
        recent = self._recent = [*self._recent[1 - _PLATEAU :], sent]
        if self.rate < math.inf:
            # One poor window changes little, but a flow that has slowed down is soon believed.
            latest = recent[-2:] if sender is Sender.YIELDING else [sent]
            if max(latest) * _GROWTH**2 < self.rate:
                self._recent, self._peak = latest, max(latest)
        else:
            windows = _level_windows(recent, share, sender)
            if not windows:
                return
            self._recent, self._peak = recent[-windows:], max(recent[-_MEAN:])
        self.rate = _MARGIN * statistics.fmean(self._recent[-_MEAN:])


def _level_windows(recent: list[float], share: float, sender: Sender) -> int:
    """How many of the latest windows show what the flow wants. 0: it may still be growing."""
    if sender is Sender.FREE:
        return 1
    modest = sender is Sender.HELD_UP or recent[-1] < share / 2
    if modest and len(recent) > 1 and max(recent[-2:]) <= _STEADY * min(recent[-2:]):
        return 2
    half = (_MEAN if modest else _PLATEAU) // 2
    early, late = recent[-2 * half : -half], recent[-half:]
    return half if len(early) == half and sum(late) <= _STEADY * sum(early) else 0
