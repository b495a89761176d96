"""Why a flow gets its rate, on its path."""

from __future__ import annotations

import difflib
import math
from collections.abc import Callable

from fairlane.engine.allocation import route_of
from fairlane.engine.engine import Engine
from fairlane.engine.flow import Flow
from fairlane.model.reservation import NotFound
from fairlane.model.topology import Path
from fairlane.model.units import format_rate as rate_text
from fairlane.routing import short_paths
from fairlane.views import report
from fairlane.views.records import (
    CandidateRecord,
    ExplanationRecord,
    FlowRecord,
    LinkRecord,
    SharerRecord,
)

_RUNNERS_UP = 4


def not_found(name: str, known: list[str]) -> NotFound:
    close = difflib.get_close_matches(name, known, 3, 0.4) or known[:5]
    hint = f"; there are {', '.join(map(repr, close))}" if close else "; there are no flows"
    return NotFound(f"there is no flow {name!r}{hint}")


def explain(
    engine: Engine, flow: Flow, link_record: Callable[[int], LinkRecord] | None = None
) -> ExplanationRecord:
    record = report.flow_record(engine, flow)
    held_by_link = record["bottleneck"] not in (None, "max", "demand")
    arc = report.bottleneck_arc(engine, flow) if held_by_link else None
    if flow.dropped and flow.refusal:
        arc = flow.refusal.arc
    link = None
    if arc is not None:
        link = link_record(arc) if link_record else report.link_records(engine, [arc])[0]
    sharers = [] if arc is None else _sharers(engine, arc, reserved_only=flow.dropped)
    if arc is None:
        steps = _without_link(flow, record)
    elif flow.dropped:
        steps = _lacking_room(engine, flow, arc)
    else:
        steps = _arithmetic(engine, flow, arc, sharers)
    if len(record["paths"]) > 1:
        parts = " + ".join(rate_text(path["rate"]) for path in record["paths"])
        steps.append(
            f"With what is left on its further paths: {parts} = {rate_text(record['rate'])}"
        )
    return {
        "flow": record,
        "summary": _summary(record, len(sharers)),
        "link": link,
        "sharers": sharers,
        "sum": steps,
        "routing": _routing(engine, flow),
        "candidates": (_by_room if _placed_by_admission(flow) else _by_cost)(engine, flow),
    }


def _summary(record: FlowRecord, sharers: int) -> str:
    name, rate, refusal = record["name"], rate_text(record["rate"]), record["refusal"]
    if refusal and record["kind"] == "dropped":
        return f"{name} is refused: {refusal['message']}."
    if record["kind"] == "unreachable":
        return f"No path leads from {record['src']} to {record['dst']}."
    if record["bottleneck"] is None:
        text = f"Nothing limits {name}: no link on its way has a capacity"
    elif record["bottleneck"] == "max":
        text = f"{name} gets {rate}, which is its maximum"
    elif record["bottleneck"] == "demand":
        text = f"{name} gets {rate}, which is all that it sends"
    else:
        others = {1: "which it has to itself", 2: "which it shares with one other flow"}.get(
            sharers, f"which it shares with {sharers - 1} other flows"
        )
        text = f"{name} gets {rate}; its bottleneck is {record['bottleneck']}, {others}"
    return f"{text}. It has no guarantee: {refusal['message']}." if refusal else f"{text}."


def _sharers(engine: Engine, arc: int, reserved_only: bool) -> list[SharerRecord]:
    allocation = engine.allocation
    first = allocation.levels[0][1]
    crossing = first.flow[first.link == arc].tolist()
    rates, reserved, weight = allocation.rates[0], allocation.reserved, allocation.weight
    level = {i: (rates[i] - reserved[i]) / weight[i] for i in crossing}
    top = max(level.values(), default=0.0) * (1 - 1e-6)
    return [
        {
            "name": report.flow_name(engine, allocation.flows[i]),
            "weight": float(weight[i]),
            "reserved": allocation.flows[i].reserved if reserved_only else float(reserved[i]),
            "rate": float(rates[i]),
            "limited_here": bool(level[i] >= top and rates[i] < allocation.want[i]),
        }
        for i in crossing
        if (allocation.flows[i].reserved if reserved_only else allocation.want[i])
    ]


def _usable(engine: Engine, arc: int) -> str:
    topology = engine.topology
    return (
        f"{topology.arc_name(arc)} carries {rate_text(topology.capacity[arc])}; less "
        f"{engine.control.headroom * 100:g}% headroom: {rate_text(engine.router.usable[arc])}"
    )


def _arithmetic(engine: Engine, flow: Flow, arc: int, sharers: list[SharerRecord]) -> list[str]:
    steps = [_usable(engine, arc)]
    left = float(engine.router.usable[arc])
    here = [sharer for sharer in sharers if sharer["limited_here"]]
    deductions = {
        "of ACKs and other small traffic": left - float(engine.allocation.capacity[arc]),
        "for flows that are limited elsewhere": sum(
            sharer["rate"] for sharer in sharers if not sharer["limited_here"]
        ),
        "reserved": sum(sharer["reserved"] for sharer in here),
    }
    for reason, amount in deductions.items():
        if amount >= 1:
            left = max(0.0, left - amount)
            steps.append(f"Less {rate_text(amount)} {reason}: {rate_text(left)}")
    total = sum(sharer["weight"] for sharer in here) or flow.policy.weight
    weights = " + ".join(f"{sharer['weight']:g}" for sharer in here)
    shown = f"weights {weights} = {total:g}" if 1 < len(here) <= 8 else f"a weight of {total:g}"
    steps.append(f"Shared by {shown}: {rate_text(left / total)} for each unit of weight")
    position = engine.allocation.position[flow]
    reserved = float(engine.allocation.reserved[position])
    own = f"{rate_text(reserved)} reserved + " if reserved else ""
    rate = float(engine.allocation.rates[0][position])
    steps.append(
        f"This flow: {own}{flow.policy.weight:g} × {rate_text(left / total)} = {rate_text(rate)}"
    )
    return steps


def _lacking_room(engine: Engine, flow: Flow, arc: int) -> list[str]:
    reserved = engine.guarantees.admission.reserved_on(arc)
    room = max(0.0, float(engine.router.usable[arc]) - reserved)
    steps = [_usable(engine, arc), f"Less {rate_text(reserved)} reserved: {rate_text(room)}"]
    if engine.control.trunk_reservation and flow.refusal and flow.refusal.available < room - 1:
        kept = rate_text(room - flow.refusal.available)
        steps.append(f"Less {kept} kept for direct routes: {rate_text(flow.refusal.available)}")
    elsewhere = (
        "no other path that it may take has more room"
        if flow.policy.path is None
        else "is pinned to this path"
    )
    return [*steps, f"This flow asks for {rate_text(flow.policy.reserved)}, and {elsewhere}"]


def _without_link(flow: Flow, record: FlowRecord) -> list[str]:
    if record["bottleneck"] not in ("max", "demand"):
        return []
    reason = "Its maximum is" if record["bottleneck"] == "max" else "It sends"
    steps = [f"{reason} {rate_text(record['rate'])}"]
    if flow.reserved:
        steps.append(f"It is guaranteed {rate_text(flow.reserved)}")
    if flow.potential:
        steps.append(f"The links would give it up to {rate_text(sum(flow.potential))}")
    return steps


def _routing(engine: Engine, flow: Flow) -> str:
    control = engine.control
    if flow.policy.path is not None:
        return "the network file"
    if _placed_by_admission(flow):
        return f"admission ({control.admission})"
    if not flow.bulk:
        return "widest-shortest (small traffic)"
    if control.routing == "shortest-dist":
        return f"shortest-dist (exponent {control.exponent:g})"
    return control.routing


def _placed_by_admission(flow: Flow) -> bool:
    return bool(flow.reserved or flow.dropped)


def _by_room(engine: Engine, flow: Flow) -> list[CandidateRecord]:
    """Its path and the shortest others, with the rate that it could reserve on each."""
    router, topology = engine.router, engine.topology
    src, dst = router.ends(flow)
    chosen = [] if flow.dropped else flow.paths[:1]
    own = {arc for path in chosen for arc in route_of(topology, flow, path)}

    def room(path: Path) -> float:
        reserved_on = engine.guarantees.admission.reserved_on
        return min(
            max(0.0, float(router.usable[arc]) - reserved_on(arc))
            + (flow.policy.reserved if arc in own else 0.0)
            for arc in route_of(topology, flow, path)
        )

    rest = {*short_paths(topology, src, dst, 32)} - {*chosen}
    runners_up = sorted(rest, key=lambda path: (len(path), -room(path), path))[:_RUNNERS_UP]
    return [
        {
            "switches": topology.switches_on(src, path),
            "cost": None,
            "hops": len(path),
            "rate": report.unless_infinite(room(path)),
            "chosen": path in chosen,
        }
        for path in (*chosen, *runners_up)
    ]


def _by_cost(engine: Engine, flow: Flow) -> list[CandidateRecord]:
    """Its paths and the best others, as the rule would see them if the flow were new."""
    router, topology = engine.router, engine.topology
    others = [f for f in engine.flows.values() if f.bulk and f.paths and not f.dropped]
    shares = router.allocate([other for other in others if other is not flow]).shares()
    rates = shares.new_flow_rate(flow.policy.weight).tolist()
    src, dst = router.ends(flow)
    chosen = flow.paths
    best = router.search(flow, rates)
    rest = {*short_paths(topology, src, dst, 32), *([] if best is None else [best])} - {*chosen}
    runners_up = sorted(rest, key=lambda path: (router.cost(path, rates), path))[:_RUNNERS_UP]
    records: list[CandidateRecord] = []
    for path in (*chosen, *runners_up):
        cost = router.cost(path, rates)[0]
        if cost < 0:
            # A rule that ranks by width first is shown by the inverse, so that lower is better.
            cost = -1 / cost
        width = min(rates[arc] for arc in route_of(topology, flow, path))
        records.append(
            {
                "switches": topology.switches_on(src, path),
                "cost": float(cost) if abs(cost) < math.inf else None,
                "hops": len(path),
                "rate": report.unless_infinite(width),
                "chosen": path in chosen,
            }
        )
    return records
