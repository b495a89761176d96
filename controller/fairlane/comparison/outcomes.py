"""A run under one policy in the same terms, whether it was planned, simulated or measured."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from fairlane.fairness import jain_index


class Span(NamedTuple):
    """Between two times, flows had these rates. None is unlimited."""

    start: float
    end: float
    rates: Mapping[str, float | None]

    @property
    def total(self) -> float:
        return sum(math.inf if rate is None else rate for rate in self.rates.values())


@dataclass(frozen=True)
class Outcome:
    policy: str
    #: plan, simulator or lab.
    source: str
    #: Runs with the same number had the same seeds.
    repeat: int
    #: By the names in `summary.MEASURES`. `throughput@8` is for the time from an event at 8 s.
    measures: dict[str, float]
    #: The rates over time, as finely as they are known.
    timeline: Sequence[Span] = ()
    #: For each link with a capacity, the share of it that was used, as a mean over the run.
    loads: Mapping[str, float] = field(default_factory=dict)
    #: The seconds that each transfer took; infinite if it did not finish.
    completions: Sequence[float] = ()


#: With more events than this, a figure for each would bury the rest.
MOST_PERIODS = 5


def rate_measures(
    spans: Sequence[Span], fair: Sequence[Span], events: Sequence[float] = ()
) -> dict[str, float]:
    """Means over time. Fairness is Jain's index of the rates over the `fair` ones."""
    spans = [span for span in spans if span.rates and span.end > span.start]
    if not spans:
        return {}
    slowest = [min(math.inf if r is None else r for r in s.rates.values()) for s in spans]
    measures = {
        "throughput": _mean(spans, [span.total for span in spans]),
        "slowest": _mean(spans, slowest),
        "fairness": _mean(spans, [_fairness(span, fair) for span in spans]),
    }
    starts = sorted({0.0, *events})
    for start, end in (
        zip(starts, [*starts[1:], math.inf]) if 1 < len(starts) <= MOST_PERIODS else ()
    ):
        inside = [span for span in spans if start <= (span.start + span.end) / 2 < end]
        measures[f"throughput@{start:g}"] = _mean(inside, [span.total for span in inside])
    return {name: value for name, value in measures.items() if math.isfinite(value)}


def _fairness(span: Span, fair: Sequence[Span]) -> float:
    middle = (span.start + span.end) / 2
    due = next((each.rates for each in fair if each.start <= middle < each.end), {})
    shares = [(rate or 0.0) / share for n, rate in span.rates.items() if (share := due.get(n))]
    return float(jain_index(shares)) if any(shares) else math.nan


def _mean(spans: Sequence[Span], values: Sequence[float]) -> float:
    known = [(s.end - s.start, value) for s, value in zip(spans, values) if not math.isnan(value)]
    seconds = sum(length for length, _ in known)
    return sum(length * value for length, value in known) / seconds if seconds else math.nan
