"""Plans of one network under several policies."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence

from fairlane.comparison.events import natural_length
from fairlane.comparison.outcomes import Outcome, Span, rate_measures
from fairlane.comparison.policies import Contender
from fairlane.model.network import Network
from fairlane.views.plan import Plan, plan


def compare_plans(
    network: Network, policies: Sequence[Contender], repeats: int
) -> tuple[list[Plan], list[Outcome], dict[str, float]]:
    """Each policy's first plan, the outcomes of all, and each link's highest load in any."""
    length, own = natural_length(network), plan(network)
    fair, events = _spans(own, length), [event.at for event in network.events]
    firsts, outcomes = [], []
    peaks: dict[str, float] = {}
    for policy in policies:
        for repeat in range(1, repeats + 1):
            changed = policy.applied_to(network, repeat)
            result = own if changed == network else plan(changed)
            firsts += [result] if repeat == 1 else []
            spans = _spans(result, length)
            loads: dict[str, float] = defaultdict(float)
            for span, phase in zip(spans, result.phases):
                for link in phase.links:
                    name, load = link["name"], link["allocated"] / (link["capacity"] or math.inf)
                    loads[name] += load * (span.end - span.start) / length
                    peaks[name] = max(load, peaks.get(name, 0.0))
            measures = {**rate_measures(spans, fair, events), **blocking_measure(result.blocking)}
            outcomes.append(Outcome(policy.name, "plan", repeat, measures, spans, loads))
    return firsts, outcomes, peaks


def blocking_measure(classes: Sequence[dict]) -> dict[str, float]:
    requests = sum(each["requests"] for each in classes)
    return {"blocking": sum(each["refused"] for each in classes) / requests} if requests else {}


def _spans(result: Plan, length: float) -> list[Span]:
    """Flows that have no duration run for as long as they do in the lab."""
    return [
        Span(
            min(phase.start, length),
            min(length, math.inf if phase.end is None else phase.end),
            {flow["name"]: flow["rate"] for flow in phase.flows},
        )
        for phase in result.phases
    ]
