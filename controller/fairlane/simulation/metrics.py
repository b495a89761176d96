"""What one run measured. A measure that does not apply to the workload is left out."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fairlane.comparison.statistics import ANY, POSITIVE, SHARE
from fairlane.fairness import jain_index
from fairlane.model.topology import Path
from fairlane.simulation.periods import Period
from fairlane.simulation.scenario import Run
from fairlane.simulation.statistics import finite
from fairlane.simulation.traffic import Flow

Measures = dict[str, float]


class Metric(NamedTuple):
    title: str
    #: bit/s, s, share, or nothing.
    unit: str
    #: The values that it can take.
    within: tuple[float, float] = POSITIVE

    def display(self, largest: float) -> tuple[float, str]:
        """The factor and the unit in which values up to `largest` read well."""
        for factor, unit in _UNITS[self.unit]:
            if largest * factor >= 1:
                return factor, unit
        return _UNITS[self.unit][-1]


_UNITS = {
    "bit/s": ((1e-9, "Gb/s"), (1e-6, "Mb/s"), (1e-3, "kb/s")),
    "s": ((1.0, "s"), (1e3, "ms"), (1e6, "µs")),
    "share": ((100.0, "%"),),
    "": ((1.0, ""),),
}
METRICS = {
    "offered": Metric("offered", "bit/s"),
    "throughput": Metric("throughput", "bit/s"),
    "completion_mean": Metric("completion", "s"),
    "completion_median": Metric("median completion", "s"),
    "completion_p99": Metric("p99 completion", "s"),
    "fairness": Metric("fairness", "", SHARE),
    "blocking": Metric("blocking", "share", SHARE),
    "revenue": Metric("revenue", "bit/s"),
    "utilisation_mean": Metric("utilisation", "share", SHARE),
    "utilisation_max": Metric("busiest link", "share", SHARE),
    "hops": Metric("hops", ""),
    "multipath": Metric("multipath", "share", SHARE),
    "histogram_error": Metric("histogram error", "share"),
    "backlog": Metric("backlog", "share", ANY),
    "unfinished": Metric("never finished", "share", SHARE),
    "carried": Metric("carried", "bit/s"),
    "stopped": Metric("flows stopped", ""),
    "stranded": Metric("not recovered", ""),
    "recovery": Metric("recovery", "s"),
}


def throughput(run: Run, flows: Sequence[Flow]) -> float:
    """Bits sent over seconds taken: Ma et al.'s harmonic mean of rates, weighted by size."""
    seconds = sum(map(run.elapsed, flows))
    return sum(flow.sent_by(0) for flow in flows) / seconds if seconds else math.nan


def measure(run: Run) -> tuple[Measures, dict[str, Measures]]:
    """The measures of the whole run, in which low-latency flows are only load, and of each kind."""
    by_kind: dict[str, list[Flow]] = defaultdict(list)
    for flow in run.flows:
        by_kind[flow.request.kind.name].append(flow)
    rates = run.offer.rates
    kinds = {name: _of_flows(run, by_kind[name]) for name in rates if name in by_kind}
    for name, measures in kinds.items():
        measures["offered"] = rates[name]
        if "blocking" in measures:
            measures["revenue"] = rates[name] * (1 - measures["blocking"])

    whole = _of_flows(run, [flow for flow in run.flows if not flow.request.kind.low_latency])
    if rates:
        whole["offered"] = sum(rates.values()) + run.offer.steady_rate
    if rates and "blocking" in whole:
        whole["revenue"] = sum(measures.get("revenue", 0.0) for measures in kinds.values())
    # A file's workload starts on an empty network, so its backlog can only grow.
    if "completion_mean" in whole and len(run.flows) < len(run.offer.requests):
        whole["backlog"] = run.backlog / len(run.flows)
    whole.update(_of_links(run.utilisation))
    ends = [f.end for f in run.flows if f.request.size < math.inf and (f.admitted or f.legs)]
    if run.periods and ends:
        whole["unfinished"] = ends.count(None) / len(ends)
    if run.signalling.histogram:
        whole["histogram_error"] = run.state_error
    return whole, kinds


def measure_period(run: Run, period: Period) -> tuple[Measures, dict[str, Measures]]:
    """What was carried between two events, in all and of each kind, and how traffic recovered.

    A transfer or a call counts in the period in which it arrived.
    """
    span = period.end - period.start
    kinds = {name: {"carried": bits / span} for name, bits in period.sent.items()}
    whole = {"carried": sum(period.sent.values()) / span, **_of_links(period.utilisation)}
    if period.stopped:
        whole.update(stopped=period.stopped, stranded=period.stranded, recovery=period.recovery)
    arrived = [
        flow
        for flow in run.flows
        if flow.request.kind.name in run.offer.rates and not flow.request.kind.low_latency
        if period.start <= flow.request.start < period.end
    ]
    return {**_of_flows(run, arrived), **whole}, kinds


def _of_links(utilisation: dict[int, float]) -> Measures:
    shares = list(utilisation.values())
    if not shares:
        return {}
    return {"utilisation_mean": float(np.mean(shares)), "utilisation_max": max(shares)}


def describe(run: Run, flow: Flow) -> dict[str, Any]:
    """One flow's fate, as JSON."""
    request, topology = flow.request, run.topology
    ended = flow.end is not None
    start = topology.switch_of(request.src)
    bits: dict[Path, float] = defaultdict(float)
    for path, sent in (*flow.earlier, *((leg.path, leg.sent) for leg in flow.legs)):
        bits[path] += sent
    seconds = run.elapsed(flow) if ended else 0.0
    return {
        "name": request.kind.name,
        "src": request.src,
        "dst": request.dst,
        "admitted": flow.admitted,
        "start": request.start,
        "elapsed": run.elapsed(flow) if ended else None,
        "bytes": finite(flow.sent_by(0) / 8),
        "rate": finite(throughput(run, [flow])) if ended else 0.0,
        "paths": [topology.switches_on(start, leg.path) for leg in flow.legs],
        "by_path": [
            {"switches": topology.switches_on(start, path), "rate": finite(sent / seconds)}
            for path, sent in bits.items()
            if sent and seconds
        ],
    }


def _of_flows(run: Run, flows: list[Flow]) -> Measures:
    measures = {}
    asked = [flow.admitted for flow in flows if flow.request.kind.policy.reserved]
    if asked:
        measures["blocking"] = asked.count(False) / len(asked)
    ended = [flow for flow in flows if flow.end is not None]
    hops = [len(flow.legs[0].path) for flow in ended if flow.legs]
    if hops:
        measures["hops"] = sum(hops) / len(hops)
    elastic = [flow for flow in ended if not flow.request.kind.rigid]
    if elastic:
        measures["throughput"] = throughput(run, elastic)
        shares = [throughput(run, [flow]) / flow.request.kind.policy.weight for flow in elastic]
        measures["fairness"] = jain_index(shares)
        measures["multipath"] = sum(len(flow.legs) > 1 for flow in elastic) / len(elastic)
    times = [run.elapsed(flow) for flow in ended if flow.request.size < math.inf]
    if times:
        measures["completion_mean"] = float(np.mean(times))
        measures["completion_median"] = float(np.median(times))
        measures["completion_p99"] = float(np.percentile(times, 99))
    return measures
