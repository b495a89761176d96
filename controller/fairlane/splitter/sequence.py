"""Numbers a flow's frames at the ingress, and puts them back in order at the egress.

The stamp takes the place of the source address, so it costs no MTU. From the first bit on:

    lane (3) | lanes (3) | 1 0 (a local unicast address) | tag (20) | sequence number (20)

`lane` is which of the flow's paths the frame took, and `lanes` how many there are (0: over seven).
"""

from __future__ import annotations

import heapq
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from fairlane.splitter.protocol import TAG_BITS

SEQUENCE_BITS = 20
SEQUENCE_MASK = (1 << SEQUENCE_BITS) - 1
#: The longest that a frame waits, in seconds, and the most frames of one flow that wait.
HOLD_TIME = 0.1
HOLD_FRAMES = 1024

_MOST_LANES = 7
_LOCAL_UNICAST = 0b10
_HALF = 1 << SEQUENCE_BITS - 1
# No difference in delay explains a number that is this far off, or a flow that has been behind for
# this long: the ingress has started counting afresh.
_RESTART_DISTANCE = 8 * HOLD_FRAMES
_RESTART_TIME = 1.0


def stamps(tag: int, paths: int) -> list[int]:
    """For each path, the stamp of a frame on it, to which the sequence number is to be added."""
    lanes = [n << 3 | paths if paths <= _MOST_LANES else 0 for n in range(paths)]
    return [((lane << 2 | _LOCAL_UNICAST) << TAG_BITS | tag) << SEQUENCE_BITS for lane in lanes]


def tag_of(stamp: int) -> int | None:
    """The tag in a source address, or None if the address cannot be a stamp."""
    head, tag = divmod(stamp >> SEQUENCE_BITS, 1 << TAG_BITS)
    return tag if head & 3 == _LOCAL_UNICAST else None


@dataclass
class Tally:
    """What resequencers have done, as in `Heartbeat`."""

    delivered: int = 0
    held: int = 0
    late: int = 0
    missing: int = 0


class Resequencer:
    """Passes on every frame exactly once, in order if that takes no more than a bounded wait.

    Each path keeps its own frames in order. So once every path has brought a later frame, the
    awaited one is lost, and waiting would only keep the news from TCP. The bounds in time and
    frames are for the rest: a path that has failed, and the end of a burst.
    """

    def __init__(self, deliver: Callable[[bytearray], None], tally: Tally) -> None:
        self._deliver = deliver
        self._tally = tally
        # Sequence numbers are kept unwrapped, so that they can be compared.
        self._expected = 0
        self._in_step = -math.inf
        self._latest: list[int] = []
        self._waiting: list[tuple[int, bytearray]] = []
        self._deadlines: deque[tuple[float, int]] = deque()

    @property
    def deadline(self) -> float:
        """When `expire` is next due; infinite while nothing waits."""
        return self._deadlines[0][0] if self._deadlines else math.inf

    def receive(self, stamp: int, frame: bytearray, now: float) -> None:
        ahead = (stamp - self._expected + _HALF & SEQUENCE_MASK) - _HALF
        if ahead and self._restarted(ahead, now):
            self.flush()
            self._expected, self._latest, ahead = stamp & SEQUENCE_MASK, [], 0
        number = self._expected + ahead
        lane, lanes = stamp >> 45, stamp >> 42 & 7
        if len(self._latest) != lanes:
            self._latest = [self._expected - 1] * lanes
        if lane < lanes:
            self._latest[lane] = number

        if ahead < 0:
            self._tally.late += 1
            self._pass_on(frame)
            return
        self._in_step = now
        if ahead == 0:
            self._expected += 1
            self._pass_on(frame)
        else:
            self._tally.held += 1
            heapq.heappush(self._waiting, (number, frame))
            self._deadlines.append((now + HOLD_TIME, number))
        if self._waiting:
            settled = min(self._latest, default=self._expected)
            if len(self._waiting) > HOLD_FRAMES:
                settled = max(settled, self._waiting[0][0])
            self._release(settled)

    def expire(self, now: float) -> None:
        """Pass on the frames that have waited long enough, and those before them."""
        while self._deadlines and self._deadlines[0][0] <= now:
            self._release(self._deadlines.popleft()[1])

    def flush(self) -> None:
        self.expire(math.inf)

    def _restarted(self, ahead: int, now: float) -> bool:
        if abs(ahead) > _RESTART_DISTANCE or self._in_step == -math.inf:
            return True
        return ahead < 0 and now - self._in_step > _RESTART_TIME

    def _release(self, settled: int) -> None:
        """Give up on everything before `settled`, and pass on all that is then in order."""
        waiting, deadlines = self._waiting, self._deadlines
        while waiting and (waiting[0][0] <= self._expected or waiting[0][0] <= settled):
            number, frame = heapq.heappop(waiting)
            if number >= self._expected:
                self._tally.missing += number - self._expected
                self._expected = number + 1
            self._pass_on(frame)
        while deadlines and deadlines[0][1] < self._expected:
            deadlines.popleft()

    def _pass_on(self, frame: bytearray) -> None:
        self._tally.delivered += 1
        self._deliver(frame)
