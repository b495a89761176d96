"""Events divide the measured part of a run into periods. This keeps the accounts of each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby

import numpy as np

from fairlane.model.events import Event
from fairlane.model.network import Network
from fairlane.simulation.eventful import Effect, EventfulSimulator
from fairlane.simulation.simulator import Simulator


@dataclass
class Period:
    #: Seconds after measuring began, as in the network file.
    at: float
    #: On the simulator's clock.
    start: float
    events: Sequence[Event] = ()
    effects: Sequence[Effect] = ()
    end: float = math.nan
    #: The share of each arc of finite capacity that was used.
    utilisation: dict[int, float] = field(default_factory=dict)
    #: The bits that each kind sent.
    sent: dict[str, float] = field(default_factory=dict)

    @property
    def stopped(self) -> int:
        """How many flows lost their paths."""
        return sum(len(effect.stopped) for effect in self.effects)

    @property
    def stranded(self) -> int:
        """How many of those never sent again."""
        return sum(time is None for effect in self.effects for time in effect.stopped.values())

    @property
    def recovery(self) -> float:
        """Seconds until the last of the others did. If none did, nan."""
        times = [t for effect in self.effects for t in effect.stopped.values() if t is not None]
        return max(times) - self.start if times else math.nan if self.stopped else 0.0


class Periods:
    """Measures from now until `close`, and lets the network's events happen meanwhile."""

    def __init__(self, simulator: Simulator, network: Network, steady: Sequence[float]) -> None:
        self._simulator, self._steady = simulator, np.array(steady)
        self._periods = [Period(0.0, simulator.now)]
        self._open = True
        self._carried, self._sent = np.array(simulator.carried()), self._sent_so_far()
        #: The bits that each arc has carried, and that it could have.
        self._used, self._room = np.zeros(len(steady)), np.zeros(len(steady))
        self._eventful = bool(network.events)
        for at, events in groupby(network.events, lambda event: event.at):
            simulator.at(simulator.now + at, partial(self._happen, at, list(events)))

    def close(self) -> tuple[dict[int, float], list[Period]]:
        """The share of each arc that was used in all, and the periods if there are events."""
        self._account()
        self._open = False
        lasting = [period for period in self._periods if period.end > period.start]
        return _shares(self._used, self._room), lasting if self._eventful else []

    def _happen(self, at: float, events: list[Event]) -> None:
        simulator = self._simulator
        assert isinstance(simulator, EventfulSimulator)
        if self._open:
            self._account()
        effects = [simulator.apply(event) for event in events]
        if self._open:
            self._periods.append(Period(at, simulator.now, events, effects))

    def _account(self) -> None:
        simulator, period = self._simulator, self._periods[-1]
        period.end = simulator.now
        span = period.end - period.start
        carried, sent = np.array(simulator.carried()), self._sent_so_far()
        if span:
            used = carried - self._carried + self._steady * span
            room = (np.array(simulator.topology.capacity) + self._steady) * span
            period.utilisation = _shares(used, room)
            more = {name: bits - self._sent.get(name, 0.0) for name, bits in sent.items()}
            period.sent = {name: bits for name, bits in more.items() if bits > 0}
            self._used += used
            self._room += room
        self._carried, self._sent = carried, sent

    def _sent_so_far(self) -> dict[str, float]:
        simulator = self._simulator
        return simulator.sent() if isinstance(simulator, EventfulSimulator) else {}


def _shares(used: np.ndarray, room: np.ndarray) -> dict[int, float]:
    arcs = np.flatnonzero((room > 0) & (room < math.inf))
    return dict(zip(arcs.tolist(), (used[arcs] / room[arcs]).tolist()))
