"""Keeps the ports' queues on a thread of its own, so that no packet waits for `tc`."""

from __future__ import annotations

import logging
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

from fairlane import tuning
from fairlane.model.errors import FairlaneError
from fairlane.openflow.controller import Controller
from fairlane.runtime import threads
from fairlane.runtime.queueing import Queueing
from fairlane.shaping.ports import Ports

log = logging.getLogger("fairlane")


class QueueThread:
    """While `turn` is held, the control loop does not run."""

    def __init__(
        self, controller: Controller, turn: Callable[[], AbstractContextManager[object]]
    ) -> None:
        self.queueing = Queueing(controller, Ports(_run))
        self._turn, self._lock, self._bell = turn, threads.FairLock(), threads.Bell()
        self.wake = self._bell.ring
        self._next_survey = 0.0
        self._stopped = False

    def run(self) -> None:
        while True:
            busy = 0.0
            with self._lock:
                if self._stopped:
                    return
                try:
                    busy = self._step()
                except Exception as error:
                    threads.report(error)
            time.sleep(max(tuning.QUEUES_PAUSE, busy / tuning.QUEUES_TIME))
            self._bell.wait(max(tuning.QUEUES_PAUSE, self._next_survey - time.monotonic()))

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
                threads.report(FairlaneError(f"cannot read the ports' shapers: {error.strerror}"))
            self._next_survey = began + max(
                tuning.SHAPER_SURVEY, (time.monotonic() - began) / tuning.QUEUES_TIME
            )
        self.queueing.keep()
        return busy + self._in_turn(self.queueing.tell)

    def _in_turn(self, work: Callable[[], None]) -> float:
        with self._turn():
            began = time.monotonic()
            work()
            return time.monotonic() - began


def _run(command: Sequence[str], script: str) -> str:
    """Returns the standard error, in English."""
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
            assert process.stderr is not None
            return process.stderr.read().decode(errors="replace")
