"""What `simulate` and `reproduce` share: where their runs go, progress, and output files."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Optional

import typer

from fairlane.model.errors import FairlaneError, InputError

if TYPE_CHECKING:
    from fairlane.simulation.parallel import Progress, Workers

Jobs = Annotated[
    Optional[int],
    typer.Option(metavar="N", min=1, max=1024, help="Processes. Default: one for each core."),
]
Scheduler = Annotated[
    Optional[str], typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]
Seed = Annotated[int, typer.Option(metavar="N", min=0, max=2**31, help="The first seed.")]

#: Seconds between lines of progress, where there is no terminal to draw a bar on.
_LOG_EVERY = 5.0


@contextmanager
def workers(jobs: int | None, scheduler: str | None) -> Iterator[Workers]:
    from fairlane.simulation.parallel import Workers

    if not sys.stderr.isatty():
        yield Workers(jobs, scheduler, _progress_lines())
        return
    from rich import progress
    from rich.console import Console

    columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=None)

        def show(label: str, done: int, total: int) -> None:
            if not done:
                bar.reset(task, description=label, total=total)
            bar.update(task, completed=done)

        yield Workers(jobs, scheduler, show)


def _progress_lines() -> Progress:
    last = time.monotonic()

    def show(label: str, done: int, total: int) -> None:
        nonlocal last
        if done == total or time.monotonic() - last >= _LOG_EVERY:
            last = time.monotonic()
            print(f"{label}: {done} of {total} runs", file=sys.stderr)

    return show


def check_file(path: Path | None) -> None:
    """Refuse a place that cannot be written before the runs, not after them."""
    if path is None:
        return
    if os.path.isdir(path):
        raise InputError("is a folder; name a file", str(path))
    if not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        raise InputError("cannot be written; does its folder exist?", str(path))


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot be used as a folder: {error.strerror}", str(path)) from None
    check_file(path / "plot.png")


@contextmanager
def writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FairlaneError(
            f"cannot write {error.filename or 'a file'}: {error.strerror}"
        ) from None
