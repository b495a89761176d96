"""What a flow wants, judged from what it sends to its meter."""

from __future__ import annotations

import math

#: Room to grow that a flow gets above its recent rate.
_MARGIN = 1.02
#: A rate this far above the recent peak is a flow taking off, whatever holds it back.
_SURGE = 1.3
_STEADY, _SAMPLES = 0.03, 4
#: Within this factor of a rate that a flow kept to of its own accord, it is only wavering.
_WAVERING = 1.1
#: TCP is believed to want less after one window below the first share of its meter, or after two
#: below the second. A single time-out can cost it half a window.
_LITTLE, _MODEST = 0.25, 0.6


class Demand:
    """A flow that presses against its meter wants more; one that does not wants what it sends.

    TCP can also be held back by a full queue. So sending less counts only if the links had
    room for more. An estimate that is too low keeps the queue full, and so would confirm itself.
    So a flow is offered its whole share again when it strays from the estimate twice in a row:
    above it, or well below it on full links.
    """

    __slots__ = ("_doubted", "_doubts", "_excused", "_own", "_recent", "_strayed", "rate")

    def __init__(self, rate: float = 0.0) -> None:
        #: Infinite when the flow wants more than it gets.
        self.rate = rate
        self._recent: list[float] = []
        self._doubts = self._strayed = self._excused = 0
        #: A rate that it kept to when offered far more, or twice when offered a little more.
        self._own = 0.0
        #: What it sent in the latest window that cast doubt on its wanting more.
        self._doubted = 0.0

    def take_off(self) -> None:
        self.rate, self._doubts, self._strayed = math.inf, 0, 0

    def excuse(self, windows: int) -> None:
        """Something else has held it back, and will for this many windows."""
        self._excused, self._own = windows, 0.0
        self.take_off()

    def update(
        self,
        sent: float,
        allowed: float,
        dropping: bool,
        guaranteed: float = 0.0,
        room: float | None = None,
    ) -> None:
        """Take in a window in which the flow `sent` that rate through a meter of `allowed`.

        `room` is how much more the links could have carried; None for a sender that takes no
        notice of queues.
        """
        recent = self._recent
        unused = min(self.rate, allowed) - sent
        if self._excused:
            self._excused -= 1
        elif sent >= allowed * (0.25 if dropping else 0.97):
            recent.clear()
            self._own = 0.0
            self.take_off()
        elif room is None:
            # Its rate is its demand, so only the noise of measuring is averaged.
            if not 0.9 * self.rate < sent < self.rate:
                recent.clear()
            self._settle(sent)
        elif unused > 0 and room < unused / 2:
            # Others took what it left, so it may not have left it by choice.
            self._strayed = self._strayed + 1 if sent * _WAVERING < self.rate < math.inf else 0
            if self._strayed > 1:
                self.take_off()
        elif self.rate == math.inf:
            self._doubts += 1
            # TCP has poor seconds, under a policer or on a busy machine. They differ from each
            # other, which those of a sender that keeps to a rate hardly do.
            steady = self._doubts > 1 and math.isclose(sent, self._doubted, rel_tol=_STEADY)
            modest = sent < allowed * _LITTLE or (
                self._doubts > 1 and max(sent, self._doubted) < allowed * _MODEST
            )
            again = bool(recent) and _is_near(sent, recent[-1])
            self._doubted = sent
            if modest or steady or self._doubts > _SAMPLES or (again and sent < allowed * _MODEST):
                self._own = sent if again or modest else 0.0
                self._settle(sent)
        else:
            growing = sent > self.rate and not _is_near(sent, self._own)
            self._strayed = self._strayed + 1 if growing else 0
            entitled = self.rate < guaranteed and sent > 1.1 * self.rate
            if entitled or self._strayed > 1 or sent > _SURGE * max(recent, default=0.0):
                recent.append(sent)
                self.take_off()
                return
            if recent and max(sent, recent[-1]) < 0.5 * self.rate:
                del recent[:-1]
            self._settle(sent)

    def rest(self, sent: float) -> None:
        """Take in a window with next to no traffic. A bursty sender has those now and then."""
        if self.rate == math.inf or (self._recent and self._recent[-1] < 0.5 * self.rate):
            self._recent.clear()
        self._strayed = 0
        self._settle(sent)

    def _settle(self, sent: float) -> None:
        recent = self._recent
        recent.append(sent)
        del recent[:-_SAMPLES]
        self.rate = _MARGIN * sum(recent) / len(recent)


def _is_near(rate: float, other: float) -> bool:
    return rate / _WAVERING < other < rate * _WAVERING
