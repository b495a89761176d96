"""The beat of the control loop: ask for counters, wait for them, and let the engine decide.

Between the regular rounds, glances at the meters show which flows have begun or ceased to send.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

from fairlane.engine.engine import Engine
from fairlane.openflow.compile.ingress import Ingress
from fairlane.openflow.inventory.switch import Switch
from fairlane.openflow.telemetry import readings
from fairlane.openflow.telemetry.counters import Counters

#: The time between glances.
_GLANCE = 0.1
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
        self._is_regular = False
        self._blind_until = -math.inf

    def measure_first(self) -> None:
        """Decide nothing until every flow has had a full window: adopted ones have no past."""
        self._regular = self._clock()
        self._blind_until = self._regular + 0.9 * self._engine.control.interval

    @property
    def measuring_first(self) -> bool:
        return self._answered < self._blind_until

    @property
    def due(self) -> float:
        engine = self._engine
        if self._asked is not None:
            # A slow switch's counters join a later round.
            return self._began + 0.4 * engine.control.interval
        earliest = self._ended + self._length / _SPARE
        if self.measuring_first:
            return self._regular
        if engine.hurry:
            return min(self._regular, earliest)
        if engine.watched:
            return min(self._regular, max(earliest, self._began + _GLANCE))
        return self._regular

    def step(self) -> bool:
        """Returns whether the engine has decided."""
        now, engine = self._clock(), self._engine
        interval = engine.control.interval
        if self._asked is None:
            if now < self.due:
                return False
            self._is_regular = now >= self._regular
            if self._is_regular:
                self._regular = max(self._regular + interval, now + interval / 2)
            self._began = now
            self._asked = [each for each in self._counters.values() if not each.due]
            for each in self._asked:
                each.ask(everything=self._is_regular)
        while self._asked and not self._asked[-1].due:
            self._asked.pop()
        if self._asked and now < self.due:
            return False
        self._asked, self._answered = None, now
        installed, counters = self._ingress.installed, self._counters.values()
        if self._is_regular:
            found = readings.windows(installed, counters, interval, self._breathe)
            self._ingress.follow_offloads(found)
            engine.observe(now, found, self._breathe)
        engine.glance(now, readings.glances(installed, engine.watched))
        if self.measuring_first or not (self._is_regular or engine.hurry):
            self._end()
            return False
        engine.decide(now, self._breathe)
        return True

    def sent(self) -> None:
        self._end()
        decoding = sum(each.decoding for each in self._counters.values())
        self.seconds = decoding + self._ended - self._answered

    def _end(self) -> None:
        self._ended = self._clock()
        self._length = self._ended - self._began
