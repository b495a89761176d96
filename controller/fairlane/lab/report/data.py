"""Results for programs: one JSON object, and the receivers' raw series as CSV."""

from __future__ import annotations

import csv
import io
import math
import statistics
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from fairlane.lab.experiment import Experiment
from fairlane.lab.results import Run
from fairlane.lab.series import frames_per_payload


def as_json(experiment: Experiment, error: str | None = None) -> dict[str, Any]:
    """The first run is at the top. When more were asked for, all are under `runs`."""
    settings = experiment.settings
    result = {
        "network": experiment.network.name,
        **_run_as_json(experiment.runs[0]),
        "offered": {f.name: f.rate if math.isfinite(f.rate) else None for f in experiment.traffic},
        "started": experiment.started,
        "versions": experiment.versions,
        "error": error,
    }
    if settings.repeats > 1 or len(settings.contenders) > 1:
        result["comparison"] = comparison(experiment)
        result["runs"] = [_run_as_json(run) for run in experiment.runs]
    return result


def comparison(experiment: Experiment) -> list[dict[str, Any]]:
    """For each policy, the mean and range over its complete runs."""
    policies = []
    for contender in experiment.settings.contenders:
        runs = [run for run in experiment.runs if run.policy == contender.name and run.complete]
        if not runs:
            continue
        measured: dict[str, list[float]] = {}
        for flow in (flow for run in runs for flow in run.flows):
            measured.setdefault(flow.name, []).append(flow.measured)
        policies.append(
            {
                "policy": contender.name,
                "baseline": contender.baseline,
                "settings": dict(contender.settings),
                "runs": len(runs),
                "throughput": _spread(run.throughput for run in runs),
                "fairness": _spread(run.fairness for run in runs),
                "flows": [{"name": n, "measured": _spread(v)} for n, v in measured.items()],
            }
        )
    return policies


def as_csv(experiment: Experiment) -> str:
    """A row for each report of each receiver."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["policy", "repeat", "flow", "start", "end", "measured", "goodput", "planned"])
    scale = {flow.name: frames_per_payload(flow) for flow in experiment.traffic}
    for run in experiment.runs:
        for name, samples in run.series.items():
            plan = [(p, f.planned) for p in run.phases for f in p.flows if f.name == name]
            for start, end, goodput in samples:
                planned = next((r for p, r in plan if p.start <= (start + end) / 2 < p.end), None)
                rates = (goodput * scale[name], goodput, planned)
                writer.writerow(
                    [_as_text(run.policy), run.repeat, _as_text(name), f"{start:.3f}", f"{end:.3f}"]
                    + ["" if rate is None else round(rate) for rate in rates]
                )
    # A spreadsheet takes a file for UTF-8 only if it starts with a byte-order mark.
    return text.getvalue() if text.getvalue().isascii() else f"\ufeff{text.getvalue()}"


def _as_text(name: str) -> str:
    """A spreadsheet would read a name such as `=1+1`, `-x` or `1-2` as a formula or a date."""
    return name if name[:1].isalpha() else f"'{name}"


def _run_as_json(run: Run) -> dict[str, Any]:
    fields = {key: value for key, value in vars(run).items() if key not in ("series", "log")}
    return {
        **fields,
        "flows": list(map(asdict, run.flows)),
        "phases": list(map(asdict, run.phases)),
    }


def _spread(values: Iterable[float | None]) -> dict[str, float] | None:
    known = [value for value in values if value is not None]
    if not known:
        return None
    return {"mean": statistics.fmean(known), "min": min(known), "max": max(known)}
