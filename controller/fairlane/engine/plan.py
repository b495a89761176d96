"""Runs the engine on a network file's flows, with no switches and no traffic."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from fairlane.engine.engine import Engine
from fairlane.engine.explain import explain, not_found
from fairlane.engine.flow import Flow, FlowKey
from fairlane.engine.records import ExplanationRecord, FlowRecord, LinkRecord
from fairlane.engine.report import flow_records, link_records
from fairlane.model.errors import InputError
from fairlane.model.network import FlowSpec, Network
from fairlane.model.topology import Topology

#: Routing effort for each round, and the most rounds spent on improving one phase.
_EFFORT, _ROUNDS = 400_000, 8


@dataclass(frozen=True)
class Phase:
    """A time in which the same flows run. `end` is None if they run on."""

    start: float
    end: float | None
    flows: list[FlowRecord]
    #: The links that carry something.
    links: list[LinkRecord]


@dataclass(frozen=True)
class Plan:
    phases: list[Phase]
    #: Each flow, in the phase in which most flows run with it.
    flows: list[FlowRecord]
    #: For each class that needs admission: `class`, `requests`, `refused` and `blocking`.
    blocking: list[dict[str, Any]]


def plan(network: Network) -> Plan:
    phases = []
    specs = {spec.name: spec for spec in network.flows}
    for start, end, engine, running in _phases(network):
        records = flow_records(engine, running.values())
        for name, record in zip(running, records):
            _as_written(record, specs[name])
        links = link_records(engine, range(len(engine.topology.tail)))
        used = [link for link in links if link["allocated"] and link["capacity"]]
        phases.append(Phase(start, end, records, used))
    busiest: dict[str, FlowRecord] = {}
    for phase in sorted(phases, key=lambda phase: -len(phase.flows)):
        for record in phase.flows:
            busiest.setdefault(record["name"], record)
    asking = [spec for spec in network.flows if spec.policy.reserved]
    requests = Counter(spec.traffic_class for spec in asking)
    refused = Counter(spec.traffic_class for spec in asking if not busiest[spec.name]["admitted"])
    blocking = [
        {"class": name, "requests": n, "refused": refused[name], "blocking": refused[name] / n}
        for name, n in requests.items()
    ]
    return Plan(phases, [busiest[spec.name] for spec in network.flows], blocking)


def explain_plan(network: Network, name: str) -> ExplanationRecord:
    """Explain one flow in the phase in which most flows run with it."""
    specs = {spec.name: spec for spec in network.flows}
    best, most = None, 0
    for _, _, engine, running in _phases(network):
        if name in running and len(running) > most:
            best, most = explain(engine, running[name]), len(running)
    if best is None:
        raise InputError(str(not_found(name, list(specs))))
    _as_written(best["flow"], specs[name])
    return best


def _as_written(record: FlowRecord, spec: FlowSpec) -> None:
    """The engine knows each flow as a class of its own, and has seen none of its connections."""
    record["name"], record["traffic_class"] = spec.name, spec.traffic_class
    record["connections"] = spec.streams


def _end(spec: FlowSpec) -> float:
    return math.inf if spec.duration is None else round(spec.start + spec.duration, 9)


def _phases(network: Network) -> Iterator[tuple[float, float | None, Engine, dict[str, Flow]]]:
    classes = network.with_flows_as_classes().classes
    engine = Engine(Topology.of(network), network.control, classes)
    starts = {spec.name: round(spec.start, 9) for spec in network.flows}
    times = sorted({*starts.values(), *map(_end, network.flows)})
    running: dict[str, Flow] = {}
    for now, following in zip(times, times[1:]):
        for spec in network.flows:
            if spec.name in running and _end(spec) <= now:
                engine.remove_flow(running.pop(spec.name))
        for spec in network.flows:
            if starts[spec.name] == now:
                running[spec.name] = _start(engine, spec, now)
        _settle(engine, now)
        if running:
            ordered = {s.name: running[s.name] for s in network.flows if s.name in running}
            yield now, None if following == math.inf else following, engine, ordered


def _start(engine: Engine, spec: FlowSpec, now: float) -> Flow:
    flow = engine.packet(now, FlowKey(spec.name, spec.src, spec.dst), None)
    flow.streams = spec.streams
    if flow.bulk:
        flow.demand.rate = spec.rate
    elif not flow.dropped:
        engine.make_bulk(now, flow, spec.rate)
    return flow


def _settle(engine: Engine, now: float) -> None:
    engine.decide(now, effort=_EFFORT)
    rounds = 0
    # One more round than is due, which drops the further paths that have lost their worth.
    for _ in range(_ROUNDS + len(engine.flows)):
        busy = engine.routes.busy
        rounds += not engine.routes.owes_paths
        engine.decide(now, effort=_EFFORT)
        if not busy or rounds == _ROUNDS:
            break
    engine.take_changes()
