"""The engine's state as the records that users get."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from typing import Any, Literal

from fairlane.engine.allocation import route_of
from fairlane.engine.classes import prefix_of
from fairlane.engine.engine import Engine
from fairlane.engine.flow import Flow
from fairlane.fairness import jain_index
from fairlane.model.policy import Match
from fairlane.model.topology import Topology
from fairlane.model.units import format_rate
from fairlane.views.records import ClassRecord, FlowRecord, LinkRecord, RefusalRecord


def unless_infinite(value: float) -> float | None:
    return value if value < math.inf else None


def match_record(match: Match) -> dict[str, Any]:
    return {name: value for name, value in asdict(match).items() if value is not None}


def flow_name(engine: Engine, flow: Flow) -> str:
    """A class that can hold only this flow gives it its name."""
    name, src, dst = flow.key
    traffic_class = engine.classes.by_name.get(name)
    match = traffic_class.match if traffic_class else Match()
    alone = (match.src, match.dst) == (src, dst) and not prefix_of(src) and not prefix_of(dst)
    return name if alone else f"{name}:{src}->{dst}"


def refusal_record(topology: Topology, flow: Flow) -> RefusalRecord | None:
    refusal = flow.refusal
    if refusal is None:
        return None
    if refusal.arc is None:
        message = f"no path leads from {flow.key.src} to {flow.key.dst}"
        return {"link": None, "available": 0.0, "message": message}
    link = topology.arc_name(refusal.arc)
    # Rounded down, so that asking for the rate that is named succeeds.
    step = 10 ** max(0, math.floor(math.log10(max(refusal.available, 1))) - 2)
    fits = format_rate(math.floor(refusal.available / step + 1e-9) * step)
    message = (
        f"link {link} lacks room for {format_rate(flow.policy.reserved)}; at most {fits} would fit"
    )
    return {"link": link, "available": refusal.available, "message": message}


def bottleneck_arc(engine: Engine, flow: Flow) -> int | None:
    position = engine.allocation.position.get(flow)
    arc = -1 if position is None or flow.dropped else engine.allocation.bottleneck[position]
    return arc if arc >= 0 else None


def flow_record(
    engine: Engine, flow: Flow, arc_name: Callable[[int], str] | None = None
) -> FlowRecord:
    topology, policy = engine.topology, flow.policy
    arc_name = arc_name or topology.arc_name
    paths = [] if flow.dropped else flow.paths
    rates = (flow.rates + [0.0] * len(paths))[: len(paths)]
    if paths and flow.acks and not flow.bulk:
        rates[0] = flow.reading.main.passed
    total, arc = sum(rates), bottleneck_arc(engine, flow)
    if not paths or total == math.inf:
        bottleneck = None
    elif total >= policy.maximum * (1 - 1e-9):
        bottleneck = "max"
    elif total >= flow.want * (1 - 1e-9) or arc is None:
        bottleneck = "demand"
    else:
        bottleneck = arc_name(arc)
    ingress = topology.switch_of(flow.key.src)
    return {
        "name": flow_name(engine, flow),
        "traffic_class": flow.key.traffic_class,
        "src": flow.key.src,
        "dst": flow.key.dst,
        "kind": "dropped"
        if flow.dropped
        else ("unreachable" if not paths else "bulk" if flow.bulk else "small"),
        "admitted": flow.refusal is None,
        "refusal": refusal_record(topology, flow),
        "weight": policy.weight,
        "reserved": policy.reserved,
        "max": unless_infinite(policy.maximum),
        "split": flow.split,
        "connections": len(flow.calls),
        "demand": unless_infinite(flow.demand.rate if flow.sending else flow.reading.main.passed),
        "rate": unless_infinite(total),
        "measured": flow.measured,
        "offered": flow.offered,
        "bottleneck": bottleneck,
        "paths": [
            {
                "switches": topology.switches_on(ingress, path),
                "links": [arc_name(arc) for arc in path],
                "rate": unless_infinite(rate),
            }
            for path, rate in zip(paths, rates)
        ],
    }


def flow_records(engine: Engine, flows: Iterable[Flow]) -> list[FlowRecord]:
    names = [engine.topology.arc_name(arc) for arc in range(len(engine.topology.tail))]
    return [flow_record(engine, flow, names.__getitem__) for flow in flows]


def enforcement_on(engine: Engine, arc: int) -> Literal["queues", "meters", "none"]:
    if engine.control.enforcement == "none":
        return "none"
    return "queues" if arc in engine.queued else "meters"


def enforcement(engine: Engine) -> Literal["queues", "meters", "mixed", "none"]:
    """Host links count only if they have queues: one from a host never can."""
    topology = engine.topology
    arcs = {arc for out in topology.out.values() for arc in out if topology.up[arc]}
    kinds = {enforcement_on(engine, arc) for arc in arcs | engine.queued.keys()}
    return "mixed" if len(kinds) > 1 else kinds.pop() if kinds else enforcement_on(engine, -1)


def link_records(
    engine: Engine,
    arcs: Iterable[int],
    measured: Mapping[int, float] | None = None,
    source: Callable[[int], str] = lambda arc: "file",
) -> list[LinkRecord]:
    topology = engine.topology
    allocated: defaultdict[int, float] = defaultdict(float)
    for flow in engine.flows.values():
        if not flow.dropped:
            for path, rate in zip(flow.paths, flow.rates):
                for arc in route_of(topology, flow, path) if rate < math.inf else ():
                    allocated[arc] += rate
    return [
        {
            "name": topology.arc_name(arc),
            "src": topology.tail[arc],
            "dst": topology.head[arc],
            "up": topology.up[arc],
            "capacity": unless_infinite(topology.capacity[arc]),
            "capacity_source": source(arc),
            "enforcement": enforcement_on(engine, arc),
            "reserved": engine.guarantees.admission.reserved_on(arc),
            "allocated": allocated[arc],
            "measured": (measured or {}).get(arc, 0.0),
        }
        for arc in arcs
    ]


def class_records(engine: Engine) -> list[ClassRecord]:
    """The file's classes and the default one. Reservations have records of their own."""
    members: defaultdict[str, list[Flow]] = defaultdict(list)
    for flow in engine.flows.values():
        members[flow.key.traffic_class].append(flow)
    return [
        {
            "name": each.name,
            "match": match_record(each.match),
            "weight": each.policy.weight,
            "reserved": each.policy.reserved,
            "max": unless_infinite(each.policy.maximum),
            "split": each.policy.split,
            "flows": len(members[each.name]),
            "measured": sum(flow.measured for flow in members[each.name]),
            "admissions": engine.guarantees.admissions[each.name],
            "refusals": engine.guarantees.refusals[each.name],
        }
        for each in engine.classes.ordered()
        if not any(flow.standing for flow in members[each.name])
    ]


def fairness(engine: Engine) -> float | None:
    """Jain's index of what bulk flows get, each relative to its allocation."""
    shares = [
        flow.measured / rate
        for flow in engine.flows.values()
        if flow.sending and not flow.dropped and 0 < (rate := sum(flow.rates)) < math.inf
    ]
    return jain_index(shares) if shares else None
