"""The tables that `fairlane simulate` prints."""

from __future__ import annotations

import math
from collections.abc import Sequence

from fairlane.cli.output import print_table, route
from fairlane.comparison.outcomes import Outcome
from fairlane.comparison.summary import summarise, tables
from fairlane.model.units import format_rate
from fairlane.simulation.export import varying
from fairlane.simulation.metrics import METRICS
from fairlane.simulation.sweep import Estimates, Result

#: Tables leave out the measures that are seldom read; JSON and CSV have them all.
_UNTABLED = ("offered", "completion_median", "hops", "multipath", "backlog")
#: When policies are compared, more flows than this are left to JSON and CSV.
_MOST_FLOWS = 20


def show(name: str, results: Sequence[Result], outcomes: Sequence[Outcome], label: str) -> None:
    """`label` names a lone result."""
    keys = varying(results) or ["policy" if "policy" in results[0].labels else label]
    replay = "offered" not in results[0].whole
    if replay:
        if len(results) == 1 or len(results[0].outcomes[0].flows) <= _MOST_FLOWS:
            _print_flows(results, keys)
    else:
        keys = [*(key for key in keys if key != "load"), "load"]
        _print_results(name, results, keys)
    periods = [
        ([*_labels(result, keys), f"{period.start:g} s", period.event], period.whole)
        for result in results
        for period in result.periods
    ]
    if periods:
        _print_estimates([*keys, "from>", "event"], periods, "Between events")
    for table in tables(summarise(outcomes)) if replay and len(outcomes) > 1 else ():
        print_table(*table)


def _labels(result: Result, keys: Sequence[str]) -> list[object]:
    return [result.labels[key] for key in keys]


def _print_results(name: str, results: Sequence[Result], keys: list[str]) -> None:
    runs = len(results[0].outcomes)
    title = f"{name}: " + (f"means of {runs} runs, with 95% intervals" if runs > 1 else "one run")
    _print_estimates(keys, [(_labels(result, keys), result.whole) for result in results], title)
    compared = [result for result in results if result.differences]
    if compared:
        shown = [m for m in METRICS if m not in _UNTABLED and m in compared[0].differences]
        changes = [
            [*_labels(result, keys), *(result.differences.get(m, "") for m in shown)]
            for result in compared
        ]
        columns = [
            *(key.replace("_", " ") for key in keys),
            *(f"{METRICS[m].title}>" for m in shown),
        ]
        first = ", ".join(map(str, _labels(results[0], keys[:-1])))
        print_table(columns, changes, f"The change from {first}, on the same seeds")
    if any(len(result.kinds) > 1 for result in results):
        rows = [
            ([*_labels(result, keys), kind], estimates)
            for result in results
            for kind, estimates in result.kinds.items()
        ]
        _print_estimates([*keys, "class"], rows, "By class")


def _print_estimates(keys: list[str], rows: list[tuple[list, Estimates]], title: str) -> None:
    columns = [key.replace("_", " ") for key in keys]
    cells = [list(labels) for labels, _ in rows]
    for name, metric in METRICS.items():
        means = [estimates[name].mean for _, estimates in rows if name in estimates]
        if means and name not in _UNTABLED:
            factor, unit = metric.display(max(filter(math.isfinite, means), default=0) or 1)
            columns.append(f"{metric.title} ({unit})>" if unit else f"{metric.title}>")
            for row, (_, estimates) in zip(cells, rows):
                row.append(estimates[name].times(factor) if name in estimates else "")
    print_table(columns, cells, title)


def _print_flows(results: Sequence[Result], keys: list[str]) -> None:
    for result in results:
        rows = [
            (
                flow["name"],
                f"{flow['src']} > {flow['dst']}",
                "yes" if flow["admitted"] else "no",
                f"{flow['start']:g}",
                "" if flow["elapsed"] is None else f"{flow['start'] + flow['elapsed']:g}",
                format_rate(flow["rate"]),
                "\n".join(
                    route(path["switches"])
                    + (f" ({format_rate(path['rate'])})" if flow["by_path"][1:] else "")
                    for path in flow["by_path"]
                ),
            )
            for flow in result.outcomes[0].flows
        ]
        columns = ["flow", "hosts", "admitted", "start (s)>", "end (s)>", "mean rate>", "paths"]
        print_table(columns, rows, ", ".join(f"{key} {result.labels[key]}" for key in keys))
