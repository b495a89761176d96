"""Runs independent jobs on this machine's cores, or on a Dask cluster."""

from __future__ import annotations

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from typing import Any, TypeVar

from fairlane.model.errors import FairlaneError

Job = TypeVar("Job")
Result = TypeVar("Result")

#: Called with a label, the number of jobs done, and the number of jobs in all.
Progress = Callable[[str, int, int], None]

CONNECT_TIMEOUT = 10


def silent(label: str, done: int, total: int) -> None:
    """Shows no progress."""


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@dataclass(frozen=True)
class Workers:
    """Where jobs run. `processes` None means one for each core; `scheduler` is Dask's address."""

    processes: int | None = None
    scheduler: str | None = None
    progress: Progress = silent

    def map(
        self, function: Callable[[Job], Result], jobs: Iterable[Job], label: str = ""
    ) -> list[Result]:
        """The results, in the jobs' order. The function, jobs and results must be picklable."""
        waiting = list(jobs)
        processes = min(self.processes or cores(), len(waiting))
        finished: Iterator[tuple[int, Result]]
        if self.scheduler:
            finished = _on_cluster(function, waiting, self.scheduler)
        elif processes > 1:
            finished = _on_cores(function, waiting, processes)
        else:
            finished = enumerate(map(function, waiting))
        results: dict[int, Result] = {}
        self.progress(label, 0, len(waiting))
        for index, result in finished:
            results[index] = result
            self.progress(label, len(results), len(waiting))
        return [results[index] for index in range(len(waiting))]


def _on_cores(function: Callable, jobs: list, processes: int) -> Iterator[tuple[int, Any]]:
    # Forking is unsafe beside the progress bar's thread. Ctrl-C ends a worker without a traceback.
    pool = ProcessPoolExecutor(
        processes,
        multiprocessing.get_context("spawn"),
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        futures = {pool.submit(function, job): index for index, job in enumerate(jobs)}
        for future in as_completed(futures):
            yield futures[future], future.result()
    except BrokenProcessPool:
        raise FairlaneError(
            "a worker process was killed; if memory ran out, lower --jobs"
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def _on_cluster(function: Callable, jobs: list, address: str) -> Iterator[tuple[int, Any]]:
    try:
        import distributed
    except ImportError:
        raise FairlaneError("--scheduler needs Dask: pip install distributed") from None
    try:
        client = distributed.Client(address, timeout=CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise FairlaneError(f"cannot reach the Dask scheduler at {address}: {error}") from None
    with client:
        futures = client.map(function, jobs, pure=False)
        order = {future.key: index for index, future in enumerate(futures)}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except FairlaneError:
                raise
            except Exception as error:
                raise FairlaneError(
                    f"a run failed on the Dask cluster: {error!r}; "
                    "do its workers have the same version of Fairlane?"
                ) from error
            yield order[future.key], result
