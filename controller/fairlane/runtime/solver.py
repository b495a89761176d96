"""Runs the solver of `routing: optimal` in a process of its own, so that no round waits for it."""

from __future__ import annotations

import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import IO

from eventlet import patcher

from fairlane.engine.route.optimum import Question
from fairlane.model.errors import FairlaneError
from fairlane.optimal import Routing
from fairlane.runtime import threads

_os = patcher.original("os")

#: It reads questions until its input ends, which is when the controller does, however that ends.
_PROGRAM = """
import os, pickle, signal, sys
signal.signal(signal.SIGPIPE, signal.SIG_DFL)
os.nice(5)
sys.path[:] = sys.argv[1:]
while sys.stdin.buffer.peek(1):
    pickle.dump(pickle.load(sys.stdin.buffer).answer(), sys.stdout.buffer)
    sys.stdout.buffer.flush()
"""


class SolverProcess:
    """It starts with the first question, and again after a failure. `wake` follows each answer."""

    def __init__(self, wake: Callable[[], None]) -> None:
        self._wake = wake
        self._child: tuple[int, IO[bytes], IO[bytes]] | None = None

    def __call__(self, question: Question, deliver: Callable[[Routing | None], None]) -> None:
        def work() -> None:
            answer = None
            try:
                answer = self._ask(question)
            except (OSError, EOFError, pickle.PickleError) as error:
                self._reap()
                cause = "its process ended" if isinstance(error, EOFError) else error
                threads.report(
                    FairlaneError(f"the solver failed, so flows keep their paths: {cause}")
                )
            deliver(answer)
            self._wake()

        threads.start(work)

    def _ask(self, question: Question) -> Routing:
        self._child = _, questions, answers = self._child or _spawn()
        pickle.dump(question, questions)
        questions.flush()
        return pickle.load(answers)

    def _reap(self) -> None:
        if self._child:
            (pid, *pipes), self._child = self._child, None
            for pipe in pipes:
                with suppress(OSError):
                    pipe.close()
            with suppress(OSError):
                _os.waitpid(pid, 0)


def _spawn() -> tuple[int, IO[bytes], IO[bytes]]:
    """Not by `subprocess`, whose pipes Ryu's and os-ken's managers make green."""
    (its_input, questions), (answers, its_output) = _os.pipe(), _os.pipe()
    pipes = open(questions, "wb"), open(answers, "rb")  # noqa: SIM115
    try:
        pid = _os.posix_spawn(
            sys.executable,
            [sys.executable, "-c", _PROGRAM, *sys.path],
            {**os.environ, "OPENBLAS_NUM_THREADS": "1"},
            file_actions=[
                (os.POSIX_SPAWN_DUP2, its_input, 0),
                (os.POSIX_SPAWN_DUP2, its_output, 1),
            ],
            # Ctrl-C is for the controller alone.
            setpgroup=0,
        )
    finally:
        _os.close(its_input)
        _os.close(its_output)
    return pid, *pipes
