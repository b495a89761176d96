"""A sweep's results as CSV files and as plots."""

from __future__ import annotations

import csv
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

from fairlane.simulation.metrics import METRICS
from fairlane.simulation.plots import Panel, Plot, Value
from fairlane.simulation.sweep import Result

_PLOTTED = (
    *("throughput", "completion_mean", "completion_p99", "fairness"),
    *("blocking", "revenue", "utilisation_mean", "histogram_error"),
)


def varying(results: Sequence[Result]) -> list[str]:
    """The labels that tell the results apart."""
    return [key for key in results[0].labels if len({r.labels[key] for r in results}) > 1]


def write_summary(results: Sequence[Result], path: Path) -> None:
    """A row for each point, whose `class` is empty, and one for each of its classes."""
    measured = {name for r in results for part in (r.whole, *r.kinds.values()) for name in part}
    names = [name for name in METRICS if name in measured]
    rows: list[list[object]] = []
    for result in results:
        for kind, estimates in [("", result.whole), *result.kinds.items()]:
            rows.append([*result.labels.values(), kind, len(result.outcomes)])
            for name in names:
                rows[-1] += estimates[name].as_json().values() if name in estimates else [None] * 3
    columns = [name + suffix for name in names for suffix in ("", "_low", "_high")]
    _write_csv(path, [*results[0].labels, "class", "seeds", *columns], rows)


def write_flows(results: Sequence[Result], path: Path) -> None:
    """A row for each measured flow of each run."""
    keys = ("name", "src", "dst", "admitted", "start", "elapsed", "bytes", "rate")
    rows = (
        [
            *result.labels.values(),
            outcome.seed,
            *(flow[key] for key in keys),
            " | ".join(" > ".join(switches) for switches in flow["paths"]),
        ]
        for result in results
        for outcome in result.outcomes
        for flow in outcome.flows
    )
    _write_csv(path, [*results[0].labels, "seed", *keys, "route"], rows)


def plots(results: Sequence[Result]) -> list[Plot]:
    """Each measure over load, with a line for each policy; with one load, as bars."""
    keys = [key for key in varying(results) if key != "load"] or ["routing"]
    series: dict[str, list[Result]] = {}
    for result in results:
        series.setdefault(", ".join(_label(k, result.labels[k]) for k in keys), []).append(result)
    for line in series.values():
        if len(line) > 1:
            line.sort(key=lambda result: result.whole["offered"].mean)
    first = next(iter(series.values()))
    loads = [result.labels.get("load", "") for result in first]
    x: Sequence[float] | Sequence[str] = [str(load) for load in loads]
    if len(loads) > 1 and all(isinstance(load, float) for load in loads):
        x = [float(load) for load in loads]
    found = []
    for name in _PLOTTED:
        means = [result.whole[name].mean for result in results if name in result.whole]
        if means:
            factor, unit = METRICS[name].display(max(means))
            values: dict[str, list[Value]] = {
                label: [r.whole[name].times(factor) if name in r.whole else math.nan for r in line]
                for label, line in series.items()
            }
            found.append(Plot(name, [Panel(METRICS[name].title, "load", unit, x, values)]))
    return found


def _label(key: str, value: str | float) -> str:
    return value if isinstance(value, str) else f"{key.replace('_', ' ')} {value:g}"


def _write_csv(path: Path, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows([_as_text(cell) for cell in row] for row in rows)


def _as_text(cell: object) -> object:
    """A spreadsheet would run a cell that begins like a formula."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if risky else cell
