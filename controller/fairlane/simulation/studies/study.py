"""What every study takes and returns."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fairlane.simulation.parallel import Job, Result, Workers
from fairlane.simulation.plots import Plot
from fairlane.simulation.statistics import Estimate, finite


@dataclass(frozen=True)
class Settings:
    #: Fewer and shorter runs, and so wider intervals.
    quick: bool = False
    seed: int = 0
    #: The user's packet trace, for the sharing study.
    pcap: Path | None = None
    workers: Workers = field(default_factory=lambda: Workers(processes=1))

    def seeds(self, quick: int, full: int) -> range:
        """The seeds of the replications. Different `seed` settings share none."""
        first = self.seed * 1000
        return range(first, first + (quick if self.quick else full))

    def map(
        self, function: Callable[[Job], Result], jobs: Iterable[Job], label: str
    ) -> list[Result]:
        """Run a module-level function on each job, in parallel, showing progress."""
        return self.workers.map(function, jobs, label)


@dataclass(frozen=True)
class Claim:
    """Something that a paper says, beside what we measure."""

    study: str
    #: One sentence, which also names what is measured.
    claim: str
    #: The paper's figure, or its words where it gives none.
    paper: str
    ours: Estimate
    holds: bool
    #: What `ours` is counted in, such as "%", "x" or "Mb/s".
    unit: str = ""
    #: The test that decides `holds`, such as "the interval is above 0".
    criterion: str = ""

    def as_json(self) -> dict[str, Any]:
        bounds = [finite(self.ours.low), finite(self.ours.high)]
        return {
            "study": self.study,
            "claim": self.claim,
            "paper": self.paper,
            "ours": finite(self.ours.mean),
            "interval": None if None in bounds else bounds,
            "unit": self.unit,
            "criterion": self.criterion,
            "holds": bool(self.holds),
        }


@dataclass(frozen=True)
class Table:
    """Figures behind the claims. A cell is text, a number or an Estimate."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str | float | Estimate]]


@dataclass(frozen=True)
class Findings:
    """A study's result. The `reproduce` command prints it, and draws the plots."""

    claims: Sequence[Claim]
    plots: Sequence[Plot] = ()
    tables: Sequence[Table] = ()
    #: The set-up, and where it departs from the paper, in a sentence each.
    notes: Sequence[str] = ()
