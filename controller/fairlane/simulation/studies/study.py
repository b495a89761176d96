"""What every study takes and returns."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice, product
from pathlib import Path
from typing import Any, NamedTuple

from fairlane.simulation.parallel import Job, Result, Workers
from fairlane.simulation.plots import Plot
from fairlane.simulation.statistics import Estimate, estimate, finite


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

    def replicate(
        self,
        function: Callable[[tuple[Job, int]], Result],
        cases: Iterable[Job],
        seeds: range,
        label: str,
    ) -> dict[Job, list[Result]]:
        """Each distinct case's results, in the order of the seeds."""
        distinct = list(dict.fromkeys(cases))
        results = iter(self.map(function, product(distinct, seeds), label))
        return {case: list(islice(results, len(seeds))) for case in distinct}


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


class Criterion(NamedTuple):
    """When a claim holds, in words and as a test."""

    text: str
    test: Callable[[Estimate], bool]

    def judge(self, study: str, claim: str, paper: str, ours: Estimate, unit: str) -> Claim:
        return Claim(study, claim, paper, ours, self.test(ours), unit, self.text)


ABOVE_ZERO = Criterion("the interval is above 0", lambda ours: ours.low > 0)


def overlaps(low: float, high: float) -> Criterion:
    text = f"the interval meets the range from {low:g} to {high:g}"
    return Criterion(text, lambda ours: ours.low <= high and ours.high >= low)


def within(bound: float) -> Criterion:
    return Criterion(f"the mean is within {bound:g} of 0", lambda ours: abs(ours.mean) <= bound)


def percent_gain(samples: Sequence[float], baseline: Sequence[float]) -> Estimate:
    """How much higher the samples are than the baseline's on the same seeds."""
    return estimate(100 * (one / other - 1) for one, other in zip(samples, baseline))


@dataclass(frozen=True)
class Table:
    """Figures behind the claims. A cell is text, a number or an Estimate."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str | float | Estimate]]

    def as_json(self) -> dict[str, Any]:
        rows = [[_cell_as_json(cell) for cell in row] for row in self.rows]
        return {"title": self.title, "columns": list(self.columns), "rows": rows}


def _cell_as_json(cell: str | float | Estimate) -> Any:
    if isinstance(cell, Estimate):
        return cell.as_json()
    return cell if isinstance(cell, str) else finite(cell)


@dataclass(frozen=True)
class Findings:
    """A study's result. The `reproduce` command prints it, and draws the plots."""

    claims: Sequence[Claim]
    plots: Sequence[Plot] = ()
    tables: Sequence[Table] = ()
    #: The set-up, and where it departs from the paper, in a sentence each.
    notes: Sequence[str] = ()
