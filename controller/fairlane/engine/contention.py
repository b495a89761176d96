"""Which traffic a link's queues share out, and whom a flow meets where they do not."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from fairlane.engine.allocation import Allocation, Floats
from fairlane.engine.flow import SMALL, TCP, UDP, UNPINNED, Connection, Flow
from fairlane.engine.lanes import COUNTED, MAX_CALLS

#: A flow can get more than its share of turns with more connections than this outside its queue,
#: or with less than this share of its traffic inside.
_FEW, _MOST = 4, 0.7
#: Queues fill their shaper. They stand in for meters if that is within this factor of the plan.
_SHAPER_FITS = 1.05


def queued_connections(flow: Flow, level: int) -> list[Connection]:
    """Those that belong in the queue that the flow has on one of its paths.

    The others are spread over standing queues, so that a short transfer does not wait behind a
    long one. Counters take a second to tell them apart. Until then all go together, if the flow is
    bulk or has a policy that the standing queues would not honour.
    """
    calls = {c: call for c, call in flow.calls.items() if call.lane in (UNPINNED, level + 1)}
    if any(call.large for call in flow.calls.values()):
        return [connection for connection, call in calls.items() if call.large]
    special = (
        flow.bulk or flow.reserved or flow.policy.weight != 1 or flow.policy.maximum < math.inf
    )
    return [c for c in calls if c.protocol in (TCP, UDP)] if special and not flow.acks else []


def evades_queue(flow: Flow, now: float) -> bool:
    """Whether it has many small connections, or traffic that no connection's rule has counted."""
    calls = flow.calls.values()
    if sum(call.rate > 0 and not call.large and call.lane != SMALL for call in calls) > _FEW:
        return True
    counted = now - flow.opened > 2 * COUNTED
    queued = sum(call.rate for call in calls if call.large)
    return len(calls) >= MAX_CALLS or (counted and queued < _MOST * flow.reading.main.offered)


def count_rivals(allocation: Allocation, queued: Mapping[int, float], usable: Floats) -> None:
    """Set `rivals` and `among_equals` of its flows. `queued` has the rates of arcs with queues."""
    full = (allocation.load() >= allocation.capacity * (1 - 1e-9)) & np.isfinite(
        allocation.capacity
    )
    anywhere = unqueued = _rivals(allocation, full)
    if queued:
        full[[arc for arc, rate in queued.items() if rate <= _SHAPER_FITS * usable[arc]]] = False
        unqueued = _rivals(allocation, full)
    for flow, some, most in zip(allocation.flows, unqueued, anywhere):
        flow.rivals, flow.among_equals = most if flow.evading else some


def _rivals(allocation: Allocation, links: NDArray[np.bool_]) -> list[tuple[int, bool]]:
    """For each flow, the most that send on one of these links with it, and if all are equals."""
    flow = np.concatenate([members[incidence.flow] for members, incidence in allocation.levels])
    link = np.concatenate([incidence.link for _, incidence in allocation.levels])
    flow, link = flow[links[link]], link[links[link]]
    sending = np.array([each.sending for each in allocation.flows], dtype=bool)[flow]
    weight, some_weight = allocation.weight[flow], np.zeros(len(links))
    some_weight[link[sending]] = weight[sending]
    odd = sending & ((weight != some_weight[link]) | (allocation.reserved[flow] > 0))
    most, equal = np.zeros(len(allocation.flows), np.intp), np.ones(len(allocation.flows), bool)
    np.maximum.at(most, flow, np.bincount(link[sending], minlength=len(links))[link])
    equal[flow[np.isin(link, link[odd])]] = False
    return list(zip(most.tolist(), equal.tolist()))
