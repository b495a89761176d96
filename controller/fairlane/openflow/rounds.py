"""The beat of the control loop: ask for counters, wait for them, and let the engine decide."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

from fairlane.engine.engine import Engine
from fairlane.openflow import readings
from fairlane.openflow.counters import Counters
from fairlane.openflow.ingress import Ingress
from fairlane.openflow.switch import Switch

#: How soon a flow with a new connection is looked at.
_GLIMPSE = 0.12
#: Rounds between the regular ones may take up about this share of the time.
_SPARE = 0.1


class Rounds:
    def __init__(
        self,
        engine: Engine,
        ingress: Ingress,
        counters: Mapping[Switch, Counters],
        clock: Callable[[], float],
        breathe: Callable[[], None],
    ) -> None:
        self._engine, self._ingress, self._counters = engine, ingress, counters
        self._clock, self._breathe = clock, breathe
        #: From the counter replies to the last message, less the wait for the switches.
        self.seconds = 0.0
        #: The same with that wait, which is what paces the rounds between the regular ones.
        self._length = 0.0
        self._regular = self._began = self._answered = self._ended = clock()
        self._asked: list[Counters] | None = None
        self._blind_until = -math.inf

    def measure_first(self) -> None:
        """Decide nothing until every flow has had a full window: adopted ones have no past."""
        self._regular = self._clock()
        self._blind_until = self._regular + 0.9 * self._engine.control.interval

    @property
    def due(self) -> float:
        engine = self._engine
        if self._asked is not None:
            # A slow switch's counters join a later round.
            return self._began + 0.4 * engine.control.interval
        earliest = self._ended + self._length / _SPARE
        if engine.hurry and self._ended >= self._blind_until:
            return min(self._regular, earliest)
        if engine.watched:
            oldest = next(iter(engine.watched.values()))
            return min(self._regular, max(earliest, max(oldest, self._ended) + _GLIMPSE))
        return self._regular

    def step(self) -> bool:
        """Returns whether the engine has decided."""
        now, engine = self._clock(), self._engine
        interval = engine.control.interval
        if self._asked is None:
            if now < self.due:
                return False
            regular = now >= self._regular
            if regular:
                self._regular = max(self._regular + interval, now + interval / 2)
            self._began = now
            self._asked = [each for each in self._counters.values() if not each.due]
            for each in self._asked:
                each.ask(ports=regular)
        while self._asked and not self._asked[-1].due:
            self._asked.pop()
        if self._asked and now < self.due:
            return False
        self._asked, self._answered = None, now
        installed, counters = self._ingress.installed, self._counters.values()
        found = readings.collect(installed, counters, engine.watched, interval, self._breathe)
        engine.observe(now, found, self._breathe)
        if now >= self._blind_until:
            engine.decide(now, self._breathe)
        return True

    def sent(self) -> None:
        self._ended = self._clock()
        self._length = self._ended - self._began
        decoding = sum(each.decoding for each in self._counters.values())
        self.seconds = decoding + self._ended - self._answered
