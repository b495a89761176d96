"""Keeps the ports' queues on a green thread of its own, so that no packet waits for `tc`."""

from __future__ import annotations

import logging
import os
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress

import eventlet
from eventlet.green import subprocess
from eventlet.queue import Empty, LightQueue
from eventlet.semaphore import Semaphore

from fairlane.model.errors import FairlaneError
from fairlane.openflow.controller import Controller
from fairlane.runtime.queueing import Queueing
from fairlane.shaping.ports import Ports

log = logging.getLogger("fairlane")

#: Shapers are read this often. Neither that nor the queues' upkeep takes over this share of a core.
_SURVEY, _SHARE = 0.25, 0.05
_SHORTEST_PAUSE = 0.01


class QueueThread:
    """While `turn` is held, the control loop does not run. `report` is given each failure."""

    def __init__(
        self,
        controller: Controller,
        turn: Callable[[], AbstractContextManager[object]],
        report: Callable[[Exception], None],
    ) -> None:
        self.queueing = Queueing(controller, Ports(_run))
        self._turn, self._report = turn, report
        self._lock, self._bell = Semaphore(), LightQueue()
        self._next_survey = 0.0
        self._stopped = False

    def wake(self) -> None:
        if not self._bell.qsize():
            self._bell.put(None)

    def run(self) -> None:
        while True:
            busy = 0.0
            with self._lock:
                if self._stopped:
                    return
                try:
                    busy = self._step()
                except Exception as error:
                    self._report(error)
            eventlet.sleep(max(_SHORTEST_PAUSE, busy / _SHARE))
            with suppress(Empty):
                self._bell.get(timeout=max(_SHORTEST_PAUSE, self._next_survey - time.monotonic()))

    def stop(self) -> None:
        """The ports get their own queues back."""
        with self._lock:
            self._stopped = True
            try:
                self.queueing.restore()
            except OSError as error:
                log.warning("the ports' own queues could not be put back: %s", error)

    def _step(self) -> float:
        """Returns for how long it held up the control loop."""
        busy, began = self._in_turn(self.queueing.look), time.monotonic()
        if began >= self._next_survey:
            try:
                self.queueing.survey()
            except OSError as error:
                self._report(FairlaneError(f"cannot read the ports' shapers: {error.strerror}"))
            self._next_survey = began + max(_SURVEY, (time.monotonic() - began) / _SHARE)
        self.queueing.keep()
        return busy + self._in_turn(self.queueing.tell)

    def _in_turn(self, work: Callable[[], None]) -> float:
        with self._turn():
            began = time.monotonic()
            work()
            return time.monotonic() - began


def _run(command: Sequence[str], script: str) -> str:
    """Returns the standard error, in English. The other green threads go on meanwhile."""
    path = os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/sbin"])
    with tempfile.TemporaryFile("w+") as source:
        source.write(script)
        source.seek(0)
        with subprocess.Popen(
            command,
            stdin=source,
            stderr=subprocess.PIPE,
            env={"PATH": path},
            start_new_session=True,
        ) as process:
            return str(process.stderr.read().decode(errors="replace"))
