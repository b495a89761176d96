"""Runs every point of a sweep on several seeds, and estimates each measure."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from fairlane.comparison.events import marks_of
from fairlane.comparison.statistics import SHARE, Estimate, Paired, estimate, finite, paired
from fairlane.simulation.metrics import METRICS, Measures, describe, measure, measure_period
from fairlane.simulation.parallel import Workers
from fairlane.simulation.scenario import Run, Scenario, run

Estimates = dict[str, Estimate]

#: If flows under way grew by this share of the arrivals, the network was not keeping up.
_OVERLOAD = 0.03


class Point(NamedTuple):
    #: What sets this point apart, such as {"routing": "ecmp", "load": 0.5}.
    labels: Mapping[str, str | float]
    scenario: Scenario


class Part(NamedTuple):
    """One run's measures from an event until the next."""

    end: float
    whole: Measures
    kinds: dict[str, Measures]
    links: Measures


@dataclass(frozen=True)
class Outcome:
    """One run, small enough to send between processes."""

    seed: int
    whole: Measures
    kinds: dict[str, Measures]
    flows: list[dict[str, Any]]
    phases: list[dict[str, Any]]
    #: The share of each link that was used: on average and, in a replay, at most.
    links: Measures = field(default_factory=dict)
    peaks: Measures = field(default_factory=dict)
    #: By the time of the event that begins each.
    parts: dict[float, Part] = field(default_factory=dict)
    #: The reservations that events asked for, and that found no room.
    refused: Sequence[str] = ()


@dataclass(frozen=True)
class PeriodResult:
    """The estimates from an event until the next."""

    start: float
    end: float
    event: str
    whole: Estimates
    kinds: dict[str, Estimates]
    links: Estimates

    def as_json(self) -> dict[str, Any]:
        times = {"start": self.start, "end": self.end, "event": self.event or None}
        return {**times, **_as_json(self.whole), **_details(self.kinds, self.links)}


@dataclass(frozen=True)
class Result:
    labels: Mapping[str, str | float]
    outcomes: Sequence[Outcome]
    whole: Estimates
    kinds: dict[str, Estimates]
    links: Estimates = field(default_factory=dict)
    periods: Sequence[PeriodResult] = ()
    #: From the first point of the same load, seed by seed. That point has none.
    differences: dict[str, Paired] = field(default_factory=dict)

    @property
    def overloaded(self) -> bool:
        backlog = self.whole.get("backlog")
        return backlog is not None and backlog.mean > _OVERLOAD and not backlog.low <= 0

    def as_json(self) -> dict[str, Any]:
        result: dict[str, Any] = {**self.labels, **_as_json(self.whole)}
        result["overloaded"] = self.overloaded
        result.update(_details(self.kinds, self.links))
        result["differences"] = {name: each.as_json() for name, each in self.differences.items()}
        result["periods"] = [period.as_json() for period in self.periods]
        first = self.outcomes[0]
        if first.phases:
            result.update(flows=first.flows, phases=first.phases)
        return result


def sweep(
    points: Sequence[Point], seeds: Sequence[int], workers: Workers, keep_flows: bool = False
) -> list[Result]:
    """The result of each point, whatever the place and the order of the runs."""
    jobs = [(replace(point.scenario, seed=seed), keep_flows) for point in points for seed in seeds]
    outcomes = workers.map(_run, jobs, "simulating")
    results = []
    references: dict[object, list[Outcome]] = {}
    for index, point in enumerate(points):
        own = outcomes[index * len(seeds) : (index + 1) * len(seeds)]
        whole, kinds, links = _summed_up(own)
        reference = references.setdefault(point.labels.get("load"), own)
        differences = {
            name: paired(_samples(own, name), _samples(reference, name))
            for name in whole
            if reference is not own and name not in ("offered", "backlog")
        }
        periods, marks = [], marks_of(point.scenario.network)
        for start in sorted({start for outcome in own for start in outcome.parts}):
            parts = [outcome.parts[start] for outcome in own if start in outcome.parts]
            end = max(part.end for part in parts)
            periods.append(PeriodResult(start, end, marks.get(start, ""), *_summed_up(parts)))
        results.append(Result(point.labels, own, whole, kinds, links, periods, differences))
    return results


def _samples(runs: Sequence[Outcome], name: str) -> list[float]:
    return [one.whole.get(name, math.nan) for one in runs]


def _run(job: tuple[Scenario, bool]) -> Outcome:
    scenario, keep_flows = job
    done = run(scenario)
    flows = [describe(done, flow) for flow in done.flows] if keep_flows else []
    names = {arc: done.topology.arc_name(arc) for arc in (*done.utilisation, *done.peaks)}

    def named(shares: Mapping[int, float]) -> Measures:
        return {names.get(arc) or done.topology.arc_name(arc): x for arc, x in shares.items()}

    parts = {
        p.at: Part(round(p.at + p.end - p.start, 9), *measure_period(done, p), named(p.utilisation))
        for p in done.periods
    }
    refused = [effect.refused for p in done.periods for effect in p.effects if effect.refused]
    phases = _phases(done, marks_of(scenario.network))
    links = named(done.utilisation), named(done.peaks)
    return Outcome(scenario.seed, *measure(done), flows, phases, *links, parts, refused)


def _phases(done: Run, marks: Mapping[float, str]) -> list[dict[str, Any]]:
    topology = done.topology
    starts = {flow.request.kind.name: topology.switch_of(flow.request.src) for flow in done.flows}
    recovery = {period.at: finite(period.recovery) for period in done.periods if period.events}
    return [
        {
            "start": phase.start,
            "end": following.start,
            "event": marks.get(phase.start),
            "recovery": recovery.get(phase.start),
            "flows": [
                {
                    "name": name,
                    "rate": finite(rate),
                    "paths": [
                        {"switches": topology.switches_on(starts[name], path), "rate": finite(part)}
                        for path, part in phase.paths[name]
                    ],
                }
                for name, rate in phase.rates.items()
            ],
        }
        for phase, following in zip(done.phases, done.phases[1:])
        if phase.rates
    ]


def _summed_up(
    runs: Sequence[Outcome] | Sequence[Part],
) -> tuple[Estimates, dict[str, Estimates], Estimates]:
    names = dict.fromkeys(name for one in runs for name in one.kinds)
    kinds = {name: _estimates([one.kinds.get(name, {}) for one in runs]) for name in names}
    links = {
        link: estimate((one.links.get(link, math.nan) for one in runs), within=SHARE)
        for link in runs[0].links
    }
    return _estimates([one.whole for one in runs]), kinds, links


def _estimates(runs: Sequence[Measures]) -> Estimates:
    samples = {name: [run[name] for run in runs if name in run] for name in METRICS}
    return {
        name: estimate(values, within=METRICS[name].within)
        for name, values in samples.items()
        if values
    }


def _details(kinds: Mapping[str, Estimates], links: Estimates) -> dict[str, Any]:
    return {
        "classes": [{"name": name, **_as_json(kind)} for name, kind in kinds.items()],
        "links": [{"name": name, "load": load.as_json()} for name, load in links.items()],
    }


def _as_json(estimates: Estimates) -> dict[str, Any]:
    return {name: value.as_json() for name, value in estimates.items()}
