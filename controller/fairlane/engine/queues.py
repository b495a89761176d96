"""Drains a queue that holds up another flow's ACKs.

A TCP flow that fills a link runs only 1% above its meter, so a deep bucket lasts it half a minute,
and all that time the link's queue is full. BBR in the other direction then runs out of window.
A shallow bucket ends that, but CUBIC cannot live with one. So it is tried only where a flow falls
short, and given up for good if it costs its own flow.
"""

from __future__ import annotations

from collections.abc import Mapping

from fairlane.engine.allocation import Allocation, Floats, route_of
from fairlane.engine.flow import Flow, Reading
from fairlane.engine.lanes import is_dropping, yields
from fairlane.model.topology import Topology

#: A link is overfull when it carries this much more than was there to allocate.
_OVERFULL = 0.004
#: Shares of its meter: a flow falls short below the first, and fills it above the second.
_SHORT, _FULL = 0.93, 0.97
#: Below this share a flow is ending, and not held up.
_ENDING = 0.1
#: A trial ends when the flow's shortfalls, in shares of its meter, add up to this.
_TOO_COSTLY = 0.2
#: For this many readings, what a held-up flow sends does not count as what it wants.
_EXCUSED = 3


def drain(
    topology: Topology, allocation: Allocation, spare: Floats, readings: Mapping[Flow, Reading]
) -> None:
    """Begin and end trials of a shallow bucket. `spare` is what each link did not carry."""
    overfull = set((spare < -_OVERFULL * allocation.capacity).nonzero()[0].tolist())
    short: dict[tuple[str, str], list[Flow]] = {}
    full = []
    for flow, reading in readings.items():
        if reading.brief or not flow.bulk or not (overfull or flow.draining):
            continue
        used, dropping = reading.main.passed / reading.main.allowed, is_dropping(reading.main)
        if flow.draining:
            flow.drain_cost = max(0.0, flow.drain_cost + (_FULL - used if dropping else 0.0))
            flow.draining = 2 if flow.drain_cost < _TOO_COSTLY else 0
        if dropping or used < _ENDING or _SHORT <= used <= _FULL or not yields(flow):
            continue
        if used < _SHORT:
            short.setdefault((flow.key.dst, flow.key.src), []).append(flow)
        elif not flow.draining and flow.drain_cost < _TOO_COSTLY and len(flow.paths) == 1:
            full.append(flow)
    if not short or not full:
        return
    held_up: dict[int, list[Flow]] = {}
    for acks in allocation.flows:
        for flow in short.get(acks.key[1:], ()):
            path = acks.small_path if acks.bulk else acks.paths[0] if acks.paths else ()
            for arc in overfull.intersection(route_of(topology, acks, path)):
                held_up.setdefault(arc, []).append(flow)
    for flow in full:
        arcs = {arc for path in flow.paths for arc in route_of(topology, flow, path)}
        for other in (other for arc in arcs for other in held_up.get(arc, ())):
            flow.draining = 1
            other.demand.excuse(_EXCUSED)
