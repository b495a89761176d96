"""Each policy's figures with their intervals, and its differences from the first policy."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from fairlane.comparison.outcomes import Outcome
from fairlane.comparison.spreadsheet import as_csv, as_text
from fairlane.comparison.statistics import POSITIVE, SHARE, Estimate, Paired, estimate, paired

#: Each measure's title and unit.
MEASURES = {
    "throughput": ("throughput", "bit/s"),
    "slowest": ("slowest flow", "bit/s"),
    "fairness": ("fairness index", ""),
    "blocking": ("blocking", "share"),
    "recovery": ("recovery", "s"),
    "completion_mean": ("mean completion", "s"),
    "completion_p95": ("95th percentile of completion", "s"),
}
_UNITS = {
    "bit/s": ((1e-9, "Gb/s"), (1e-6, "Mb/s"), (1e-3, "kb/s")),
    "s": ((1.0, "s"), (1e3, "ms")),
    "share": ((100.0, "%"),),
    "": ((1.0, ""),),
}


class Table(NamedTuple):
    """A column whose name ends in `>` is set right."""

    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    title: str


def spell_path(switches: Sequence[str], links: Sequence[str]) -> str:
    """Its switches, and the links that they alone do not name."""
    hops = zip(links, switches, switches[1:])
    return " > ".join(switches) + "".join(f", by {k}" for k, a, b in hops if k != f"{a}->{b}")


@dataclass(frozen=True)
class Summary:
    policy: str
    source: str
    runs: int
    estimates: dict[str, Estimate]
    #: The first policy of the same source, and the differences from it. It has none itself.
    reference: str
    differences: dict[str, Paired]

    def as_json(self) -> dict[str, Any]:
        return {
            **{key: getattr(self, key) for key in ("policy", "source", "runs", "reference")},
            "measures": {name: each.as_json() for name, each in self.estimates.items()},
            "differences": {name: each.as_json() for name, each in self.differences.items()},
        }


def summarise(outcomes: Sequence[Outcome]) -> list[Summary]:
    groups: dict[tuple[str, str], dict[int, dict[str, float]]] = defaultdict(dict)
    first: dict[str, str] = {}
    for outcome in outcomes:
        groups[outcome.source, outcome.policy][outcome.repeat] = outcome.measures
        first.setdefault(outcome.source, outcome.policy)
    summaries = []
    for (source, policy), runs in groups.items():
        estimates, differences = {}, {}
        reference = groups[source, first[source]]
        for name in dict.fromkeys(name for run in runs.values() for name in run):
            ours, theirs = (
                [each.get(repeat, {}).get(name, math.nan) for repeat in runs]
                for each in (runs, reference)
            )
            bounded = name in ("fairness", "blocking")
            value = estimate(ours, within=SHARE if bounded else POSITIVE)
            # Runs that agree but for rounding have no spread.
            alike = math.isclose(value.low, value.high)
            estimates[name] = replace(value, low=value.mean, high=value.mean) if alike else value
            if policy != first[source]:
                differences[name] = paired(ours, theirs)
        summaries.append(Summary(policy, source, len(runs), estimates, first[source], differences))
    return summaries


def display(name: str, summaries: Sequence[Summary]) -> tuple[str, float]:
    """A measure's title with the unit in which its values read well, and that unit's factor."""
    measure, _, at = name.partition("@")
    title, kind = MEASURES[measure]
    largest = max(each.estimates[name].mean for each in summaries if name in each.estimates)
    factor, unit = next((u for u in _UNITS[kind] if largest * u[0] >= 1), _UNITS[kind][-1])
    return title + (f" {'after' if measure == 'recovery' else 'from'} {at} s" if at else "") + (
        f" ({unit})" if unit else ""
    ), factor


def names_of(summaries: Sequence[Summary]) -> list[str]:
    names = dict.fromkeys(name for each in summaries for name in each.estimates)
    return sorted(names, key=lambda name: list(MEASURES).index(name.partition("@")[0]))


def tables(summaries: Sequence[Summary]) -> list[Table]:
    """One for each source. Under a figure stands its change from the first policy's."""
    found = []
    for source in dict.fromkeys(each.source for each in summaries):
        own = [each for each in summaries if each.source == source]
        rows = []
        for name in names_of(own):
            title, factor = display(name, summaries)
            rows.append([title, *(_cell(each, name, factor) for each in own)])
        runs = max(each.runs for each in own)
        title = f"In the {source}: "
        title += f"means of {runs} runs with 95% intervals" if runs > 1 else "one run"
        if len(own) > 1:
            title += f", and the change from {own[0].policy} on the same seeds"
        found.append(Table(["", *(f"{each.policy}>" for each in own)], rows, title))
    return found


def _cell(summary: Summary, name: str, factor: float) -> str:
    if name not in summary.estimates:
        return "-"
    value, change = summary.estimates[name], summary.differences.get(name)
    text = str(value.times(factor))
    if value.samples < summary.runs:
        text += f" in {value.samples} of {summary.runs}"
    return f"{text}\n{change}" if change and math.isfinite(change.change.mean) else text


def summary_csv(summaries: Sequence[Summary]) -> str:
    """A row for each measure of each policy."""
    columns = ["source", "policy", "measure", "runs", "mean", "low", "high", "reference"]
    columns += [name + end for name in ("difference", "change") for end in ("", "_low", "_high")]
    rows = []
    for each in summaries:
        for name, value in each.estimates.items():
            row: list[object] = [each.source, as_text(each.policy), name, value.samples]
            row += value.as_json().values()
            if pair := each.differences.get(name):
                row.append(as_text(each.reference))
                row += [*pair.difference.as_json().values(), *pair.change.as_json().values()]
            rows.append(row + [None] * (len(columns) - len(row)))
    return as_csv(columns, rows)
