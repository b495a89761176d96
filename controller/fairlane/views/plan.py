"""Runs the engine on a network file's flows, with no switches and no traffic."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fairlane.engine.allocation import Allocation, Floats
from fairlane.engine.engine import Engine
from fairlane.engine.flow import Flow, FlowKey
from fairlane.model.errors import InputError
from fairlane.model.network import FlowSpec, Network
from fairlane.model.topology import Topology
from fairlane.views.explain import explain, not_found
from fairlane.views.records import ExplanationRecord, FlowRecord, LinkRecord
from fairlane.views.report import flow_records, link_records

#: Routing effort for each round, and the most rounds spent on improving one phase.
_EFFORT, _ROUNDS = 400_000, 8
#: TCP answers two full frames with one of 66 bytes.
ACK_LOAD = 66 / (2 * 1514)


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
        arcs = np.flatnonzero(engine.allocation.load()).tolist()
        used = [link for link in _links(engine, arcs) if link["allocated"] and link["capacity"]]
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
    if name not in specs:
        raise InputError(str(not_found(name, list(specs))))
    best, most = None, 0
    for _, _, engine, running in _phases(network):
        if name in running and len(running) > most:
            best, most = explain(engine, running[name], partial(_link, engine)), len(running)
    assert best is not None
    _as_written(best["flow"], specs[name])
    return best


def _links(engine: Engine, arcs: list[int]) -> list[LinkRecord]:
    """What is allocated includes ACKs, so a bottleneck is seen to be full."""
    links, left = link_records(engine, arcs), engine.allocation.capacity
    for arc, link in zip(arcs, links):
        if link["capacity"]:
            link["allocated"] += max(0.0, float(engine.router.usable[arc] - left[arc]))
    return links


def _link(engine: Engine, arc: int) -> LinkRecord:
    return _links(engine, [arc])[0]


def _as_written(record: FlowRecord, spec: FlowSpec) -> None:
    """The engine knows each flow as a class of its own, and has seen none of its connections."""
    record["name"], record["traffic_class"] = spec.name, spec.traffic_class
    record["connections"] = spec.streams


def _end(spec: FlowSpec) -> float:
    return math.inf if spec.duration is None else round(spec.start + spec.duration, 9)


def _phases(network: Network) -> Iterator[tuple[float, float | None, Engine, dict[str, Flow]]]:
    classes = network.with_flows_as_classes().classes
    engine = Engine(Topology.of(network), network.control, classes)
    if network.control.enforcement in ("auto", "queues"):
        # As in the lab, where every switch's port has them.
        topology = engine.topology
        arcs = (arc for arc, tail in enumerate(topology.tail) if tail in topology.out)
        engine.queued = {arc: topology.capacity[arc] for arc in arcs}
    starting, ending = defaultdict(list), defaultdict(list)
    for spec in network.flows:
        starting[round(spec.start, 9)].append(spec)
        ending[_end(spec)].append(spec)
    times = sorted({*starting, *ending})
    position = {spec.name: number for number, spec in enumerate(network.flows)}
    tcp = {spec.name for spec in network.flows if spec.protocol == "tcp"}
    running: dict[str, Flow] = {}
    for now, following in zip(times, times[1:]):
        for spec in ending[now]:
            if spec.name in running:
                engine.remove_flow(running.pop(spec.name))
        running.update((spec.name, _start(engine, spec, now)) for spec in starting[now])
        _settle(engine, now, tcp)
        if running:
            ordered = {name: running[name] for name in sorted(running, key=position.__getitem__)}
            yield now, None if following == math.inf else following, engine, ordered


def _start(engine: Engine, spec: FlowSpec, now: float) -> Flow:
    flow = engine.packet(now, FlowKey(spec.name, spec.src, spec.dst), None)
    flow.streams = spec.streams
    if flow.bulk:
        flow.demand.rate = spec.rate
    elif not flow.dropped:
        engine.make_bulk(now, flow, spec.rate)
    return flow


def _acks(allocation: Allocation, tcp: set[str]) -> Floats:
    """The load of ACKs on each arc, if they go back the way that their data came."""
    answered = np.array([flow.key.traffic_class in tcp for flow in allocation.flows], dtype=bool)
    load = allocation.load(of=answered & np.isfinite(allocation.rates).all(axis=0))
    return ACK_LOAD * load[np.arange(len(load)) ^ 1]


def _settle(engine: Engine, now: float, tcp: set[str]) -> None:
    engine.decide(now, effort=_EFFORT)
    rounds = 0
    # One more round than is due, which drops the further paths that have lost their worth.
    for _ in range(_ROUNDS + len(engine.flows)):
        busy = engine.routes.busy
        rounds += not engine.routes.owes_paths
        engine.background = _acks(engine.allocation, tcp)
        engine.decide(now, effort=_EFFORT)
        if not busy or rounds == _ROUNDS:
            break
    engine.take_changes()
