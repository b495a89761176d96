"""Results for programs: one JSON object, and the receivers' raw series as CSV."""

from __future__ import annotations

import csv
import io
import math
import statistics
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from typing import Any

from fairlane.lab.experiment import Experiment
from fairlane.lab.latency import RoundTrips
from fairlane.lab.results import Run
from fairlane.lab.series import frames_per_payload
from fairlane.lab.transfers import completion_of
from fairlane.model.network import FlowSpec

_RECORDS = ("flows", "phases", "latency", "transfers", "completion")
_RAW = ("series", "log", "pings", "retransmitted", "loaded_pings")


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
    """For each policy, the mean and range over its complete runs, with all their times pooled."""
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
                "enforcement": "/".join(dict.fromkeys(run.enforcement for run in runs)),
                "retransmissions": _spread(run.retransmissions for run in runs),
                "settling_time": _spread(run.settling_time for run in runs),
                "unsettled": sum(run.settling_time is None for run in runs if run.phases),
                "latency": _pooled_latency(runs),
                "completion": list(
                    map(asdict, completion_of([t for run in runs for t in run.transfers]))
                ),
            }
        )
    return policies


def _pooled_latency(runs: Sequence[Run]) -> dict[str, Any]:
    idle = [ping for run in runs for each in run.pings.values() for ping in each if ping.time < 0]
    loaded = [ping for run in runs for ping in run.loaded_pings]
    return {"idle": asdict(RoundTrips.of(idle)), "loaded": asdict(RoundTrips.of(loaded))}


def as_csv(experiment: Experiment) -> str:
    """A row for each report of each receiver or, where no flow ran, for each transfer."""
    if not any(run.series for run in experiment.runs):
        return transfers_as_csv(experiment)
    columns = ["policy", "repeat", "flow", "start", "end", "measured", "goodput", "planned"]
    columns += ["retransmissions", "ping", "idle_ping", "settling_time", "enforcement"]
    flows = {flow.name: flow for flow in experiment.traffic}
    rows = (
        row for run in experiment.runs for name in run.series for row in _rows(run, flows[name])
    )
    return _csv(columns, rows)


def _rows(run: Run, flow: FlowSpec) -> Iterator[list[object]]:
    pair, scale = (flow.src, flow.dst), frames_per_payload(flow)
    phases = [(p, f) for p in run.phases for f in p.flows if f.name == flow.name]
    idle = next((each.idle.p50 for each in run.latency if (each.src, each.dst) == pair), None)
    reports = deque(run.retransmitted.get(flow.name, ()))
    pings = deque(ping for ping in run.pings.get(pair, ()) if ping.seconds is not None)
    for start, end, goodput in run.series[flow.name]:
        result = next((f for p, f in phases if p.start <= (start + end) / 2 < p.end), None)
        repeated, slowest = 0, None
        while reports and reports[0][0] <= end:
            repeated += reports.popleft()[1]
        while pings and pings[0].time <= end:
            ping = pings.popleft()
            if ping.time >= start:
                slowest = max(slowest or 0.0, ping.seconds or 0.0)
        rates = (goodput * scale, goodput, result.planned if result else None)
        yield [
            *(_as_text(run.policy), run.repeat, _as_text(flow.name), f"{start:.3f}", f"{end:.3f}"),
            *(None if rate is None else round(rate) for rate in rates),
            repeated if flow.protocol == "tcp" else None,
            *(slowest, idle and round(idle, 6), result and result.settling_time, run.enforcement),
        ]


def transfers_as_csv(experiment: Experiment) -> str:
    columns = ["policy", "repeat", "src", "dst", "size", "start", "seconds", "finished"]
    columns += ["received", "retransmissions", "enforcement"]
    rows = (
        [
            *(_as_text(run.policy), run.repeat, _as_text(t.src), _as_text(t.dst), t.size),
            *(f"{t.start:.6f}", f"{t.seconds:.6f}", t.finished),
            *(t.received, t.retransmissions, run.enforcement),
        ]
        for run in experiment.runs
        for t in run.transfers
    )
    return _csv(columns, rows)


def _csv(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows([columns, *rows])
    # A spreadsheet takes a file for UTF-8 only if it starts with a byte-order mark.
    return text.getvalue() if text.getvalue().isascii() else f"\ufeff{text.getvalue()}"


def _as_text(name: str) -> str:
    """A spreadsheet would read a name such as `=1+1`, `-x` or `1-2` as a formula or a date."""
    return name if name[:1].isalpha() else f"'{name}"


def _run_as_json(run: Run) -> dict[str, Any]:
    return {
        key: [asdict(item) for item in value] if key in _RECORDS else value
        for key, value in vars(run).items()
        if key not in _RAW
    }


def _spread(values: Iterable[float | None]) -> dict[str, float] | None:
    known = [value for value in values if value is not None]
    if not known:
        return None
    return {"mean": statistics.fmean(known), "min": min(known), "max": max(known)}
