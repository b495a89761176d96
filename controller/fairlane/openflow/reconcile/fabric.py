"""Sends the switches only what differs, in an order that drops no packet.

A transaction has three steps, each confirmed by barriers before the next: meters, groups and
paths; then the rules at the edge that send traffic their way; then the deletions. Paths that
change in place draw the first step out into `waves`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from functools import partial

from fairlane.openflow.inventory.switch import Switch
from fairlane.openflow.protocol.entries import Entry
from fairlane.openflow.reconcile.waves import Step, Waves

Placed = tuple[Switch, Entry]

#: How long one switch may hold up the others.
_PATIENCE = 1.0


class Fabric:
    def __init__(self, counters: Counter[str]) -> None:
        self.switches: dict[str, Switch] = {}
        #: Nothing is sent, while the state of an earlier controller is being read.
        self.paused = False
        self.waves = Waves()
        self._counters = counters
        self._owned: dict[Hashable, list[Placed]] = {}
        self._steps: list[Step] = []
        self._waiting: set[Switch] = set()
        self.deadline = 0.0
        self._after_this: list[Callable[[], None]] = []
        self._after_next: list[Callable[[], None]] = []

    def put(self, owner: Hashable, placed: Iterable[Placed]) -> None:
        """Replace all that `owner` has in the switches."""
        old, new = self._owned.pop(owner, ()), list(placed)
        for switch, entry in new:
            switch.want(entry)
        kept = {(switch, entry.key) for switch, entry in new} if old else ()
        for switch, entry in old:
            if (switch, entry.key) not in kept:
                switch.unwant(entry)
        if new:
            self._owned[owner] = new

    def owned(self, owner: Hashable) -> list[Placed]:
        return self._owned.get(owner, [])

    def when_confirmed(self, callback: Callable[[], None]) -> None:
        """Call back once all that is wanted now has been sent and answered, or given up on."""
        self._after_next.append(callback)

    @property
    def busy(self) -> bool:
        return bool(self._waiting)

    @property
    def in_step(self) -> bool:
        return (
            not self.paused
            and not self._waiting
            and not any(map(_has_work, self.switches.values()))
        )

    def lost(self, switch: Switch) -> None:
        self._waiting.discard(switch)
        for step in self._steps:
            step.pop(switch, None)

    def pump(self, now: float) -> None:
        """Go on as far as the answers so far allow."""
        if self._waiting and now >= self.deadline:
            for switch in self._waiting:
                switch.slow = True
            self._waiting.clear()
        while not self._waiting:
            if not self._steps:
                callbacks, self._after_this = self._after_this, []
                for callback in callbacks:
                    callback()
                if self.paused or not self._begin():
                    return
            deleting = len(self._steps) == 1
            wave = self.waves.release() if len(self._steps) == 2 else {}
            for switch, batch in (wave or self._steps.pop(0)).items():
                self._send(switch, batch, deleting)
            self.deadline = now + _PATIENCE

    def _begin(self) -> bool:
        self._after_this, self._after_next = self._after_next, []
        steps: list[Step] = [{}, {}, {}]
        for switch in list(filter(_has_work, self.switches.values())):
            for step, batch in zip(steps, switch.take_changes()):
                if batch:
                    step[switch] = batch
        if steps[0]:
            steps[0] = self.waves.withhold(steps[0], self.switches.values())
        for switch, batch in self.waves.release().items():
            steps[0].setdefault(switch, []).extend(batch)
        self._steps = steps if any(steps) or self._after_this else []
        return bool(self._steps)

    def _send(self, switch: Switch, batch: list[Entry], deleting: bool) -> None:
        session = switch.session
        assert session is not None
        previous = batch[0]
        for entry in batch:
            if deleting and switch.form(entry.key) is not None:
                continue
            # Without a barrier a switch may reorder, and refuse a rule whose meter is not there.
            if entry.is_rule != previous.is_rule:
                session.barrier()
            (switch.uninstall if deleting else switch.install)(entry)
            kind = "rule" if entry.is_rule else "meter" if entry.is_meter else "group"
            self._counters[f"{kind}_changes"] += 1
            previous = entry
        session.barrier(partial(self._answered, switch))
        if not switch.slow:
            self._waiting.add(switch)

    def _answered(self, switch: Switch, body: bytes | None, now: float) -> None:
        switch.slow = False
        switch.on_confirmed(now)
        self._waiting.discard(switch)


def _has_work(switch: Switch) -> bool:
    return bool(switch.dirty) and switch.answers
