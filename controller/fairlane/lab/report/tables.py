"""Results as tables of plain text, for the terminal and the web page alike."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from fairlane.engine.records import PathRecord
from fairlane.lab.experiment import Experiment
from fairlane.lab.report.data import comparison
from fairlane.lab.results import TOLERANCE, FlowResult, PhaseResult, Run
from fairlane.model.units import format_rate


class Table(NamedTuple):
    """A column whose name ends in `>` is set right."""

    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    title: str


def run_tables(run: Run) -> list[Table]:
    tables = [_phase_table(phase) for phase in run.phases]
    if run.blocking:
        rows = [
            [b["class"], str(b["requests"]), str(b["refused"]), f"{b['blocking']:.0%}"]
            for b in run.blocking
        ]
        tables.append(Table(["class", "requests>", "refused>", "blocking>"], rows, "Admission"))
    return tables


def verdict(run: Run) -> str:
    """How the run kept to its plan."""
    flows = [flow for phase in run.phases for flow in phase.flows if flow.planned]
    if not flows:
        return "No flow had a planned rate to compare with."
    close = sum(abs(flow.deviation or 0) <= TOLERANCE for flow in flows)
    fairness = "" if run.fairness is None else f", fairness index {run.fairness:.3f}"
    text = (
        f"{close} of {len(flows)} rates are within {TOLERANCE:.0%} of the plan.\n"
        f"Throughput {format_rate(run.throughput)}{fairness}."
    )
    rerouted = sum(flow.rerouted for flow in flows)
    if rerouted and close < len(flows):
        kept = sum(abs(f.measured / f.allocated - 1) <= TOLERANCE for f in flows if f.allocated)
        text += (
            f"\nThe controller chose other paths for {rerouted}, which changes the shares.\n"
            f"{kept} are within {TOLERANCE:.0%} of what it allocated."
        )
    return text


def comparison_table(experiment: Experiment) -> Table:
    policies = comparison(experiment)
    fair: dict[str, float | None] = {}
    for stage in sorted(experiment.fair, key=lambda stage: -len(stage.planned)):
        for name, record in stage.planned.items():
            fair.setdefault(name, record["rate"])
    measured = [{flow["name"]: flow["measured"] for flow in p["flows"]} for p in policies]
    rows = [
        [flow.name, format_rate(fair[flow.name])]
        + [_ranged(rates.get(flow.name), format_rate) for rates in measured]
        for flow in experiment.traffic
        if flow.name in fair
    ]
    rows += [
        ["(throughput)", "", *(_ranged(p["throughput"], format_rate) for p in policies)],
        ["(fairness index)", "", *(_ranged(p["fairness"], "{:.3f}".format) for p in policies)],
        ["(runs)", "", *(str(p["runs"]) for p in policies)],
    ]
    columns = ["flow", "fair rate>", *(f"{p['policy']}>" for p in policies)]
    return Table(columns, rows, "Measured under each policy: the mean, and half the range")


def _ranged(spread: Mapping[str, float] | None, spell: Callable[[float], str]) -> str:
    if spread is None:
        return "-"
    half = (spread["max"] - spread["min"]) / 2
    return spell(spread["mean"]) + (f" ±{half / spread['mean']:.0%}" if half else "")


def _phase_table(phase: PhaseResult) -> Table:
    columns = ["flow", "path", "bottleneck", "planned>", "allocated>", "measured>", "off by>"]
    title = (
        f"From {phase.start:g} to {round(phase.end, 1):g} s, "
        f"measured from {phase.window[0]:.1f} to {phase.window[1]:.1f} s"
    )
    return Table(columns, [_flow_row(flow) for flow in phase.flows], title)


def _flow_row(flow: FlowResult) -> list[str]:
    planned, live = _spell(flow.paths), _spell(flow.live_paths)
    lines, bottleneck = live or planned, flow.bottleneck
    if flow.rerouted:
        lines = live + [f"(planned: {path})" for path in planned or ["refused"]]
        bottleneck = flow.live_bottleneck
    if not flow.admitted:
        lines = ["refused", *(f"best effort: {path}" for path in live)]
        bottleneck = flow.refusal["link"] if flow.refusal and not live else bottleneck
    return [
        flow.name,
        "\n".join(lines) or "no path",
        bottleneck or "-",
        format_rate(flow.planned),
        "-" if flow.allocated is None else format_rate(flow.allocated),
        format_rate(flow.measured),
        "-" if flow.deviation is None else f"{round(flow.deviation, 3) + 0:+.1%}",
    ]


def _spell(paths: Sequence[PathRecord]) -> list[str]:
    return [" > ".join(path["switches"]) + _parallel(path) for path in paths]


def _parallel(path: PathRecord) -> str:
    """Names the links that the switches alone do not."""
    hops = zip(path["links"], path["switches"], path["switches"][1:])
    return "".join(f", by {link}" for link, a, b in hops if link != f"{a}->{b}")
