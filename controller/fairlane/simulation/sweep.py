"""Runs every point of a sweep on several seeds, and estimates each measure."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from fairlane.simulation.metrics import METRICS, Measures, describe, measure
from fairlane.simulation.parallel import Workers
from fairlane.simulation.scenario import Run, Scenario, run
from fairlane.simulation.statistics import Estimate, estimate, finite

Estimates = dict[str, Estimate]

#: If flows under way grew by this share of the arrivals, the network was not keeping up.
_OVERLOAD = 0.03


class Point(NamedTuple):
    #: What sets this point apart, such as {"routing": "ecmp", "load": 0.5}.
    labels: Mapping[str, str | float]
    scenario: Scenario


@dataclass(frozen=True)
class Outcome:
    """One run, small enough to send between processes."""

    seed: int
    whole: Measures
    kinds: dict[str, Measures]
    flows: list[dict[str, Any]]
    phases: list[dict[str, Any]]


@dataclass(frozen=True)
class Result:
    labels: Mapping[str, str | float]
    outcomes: Sequence[Outcome]
    whole: Estimates
    kinds: dict[str, Estimates]

    @property
    def overloaded(self) -> bool:
        backlog = self.whole.get("backlog")
        return backlog is not None and backlog.mean > _OVERLOAD and not backlog.low <= 0

    def as_json(self) -> dict[str, Any]:
        result: dict[str, Any] = {**self.labels, **_as_json(self.whole)}
        result["overloaded"] = self.overloaded
        result["classes"] = [{"name": name, **_as_json(kind)} for name, kind in self.kinds.items()]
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
    for index, point in enumerate(points):
        own = outcomes[index * len(seeds) : (index + 1) * len(seeds)]
        names = dict.fromkeys(name for outcome in own for name in outcome.kinds)
        kinds = {name: _estimates([o.kinds.get(name, {}) for o in own]) for name in names}
        results.append(Result(point.labels, own, _estimates([o.whole for o in own]), kinds))
    return results


def _run(job: tuple[Scenario, bool]) -> Outcome:
    scenario, keep_flows = job
    done = run(scenario)
    flows = [describe(done, flow) for flow in done.flows] if keep_flows else []
    return Outcome(scenario.seed, *measure(done), flows, _phases(done))


def _phases(done: Run) -> list[dict[str, Any]]:
    return [
        {
            "start": phase.start,
            "end": following.start,
            "flows": [{"name": name, "rate": finite(rate)} for name, rate in phase.rates.items()],
        }
        for phase, following in zip(done.phases, done.phases[1:])
        if phase.rates
    ]


def _estimates(runs: Sequence[Measures]) -> Estimates:
    samples = {name: [run[name] for run in runs if name in run] for name in METRICS}
    return {name: estimate(values) for name, values in samples.items() if values}


def _as_json(estimates: Estimates) -> dict[str, Any]:
    return {name: value.as_json() for name, value in estimates.items()}
