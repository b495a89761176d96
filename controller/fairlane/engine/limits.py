"""From a flow's allocation to the rates of its meters.

A meter drops what the network may have room for, and learns of room late. So TCP is held only
where it contends for a link that has no queues. What ignores loss is always held, to what it would
get if it wanted more.

Changing a meter refills its bucket, which leaks bandwidth, so small changes are not made.
"""

from __future__ import annotations

import math
from operator import attrgetter

from fairlane.engine.flow import SMALL, TCP, Flow
from fairlane.engine.lanes import ACK_SHARE, small_allowance

#: Switches refuse a rate of 0, and a starved flow must still be able to show that it wants more.
_LEAST = 16e3
#: How far a meter may be off: for a flow that presses against it, and for one that does not.
_TIGHT, _LOOSE = 0.012, 0.15
#: A flow with a link to itself also takes the headroom. Above this, the link is not shaped.
_ALONE = 1.05
#: Most transfers end within this many intervals. So a lower share is enforced only once it has
#: lasted that long, wherever the link's queues keep order meanwhile.
_PATIENCE = 0.8
_LANE = attrgetter("lane")


def first_limit(flow: Flow, share: float) -> None:
    """For a flow that is not yet in an allocation."""
    flow.limit = max(min(flow.reserved + share, flow.policy.maximum), _least(flow))


def set_limits(flow: Flow, now: float, interval: float) -> None:
    tolerance = _TIGHT if flow.bulk and flow.demand.rate >= flow.limit else _LOOSE
    limit = max(sum(flow.potential), flow.reserved, _least(flow))
    if flow.acks and not flow.bulk:
        limit = max(limit, ACK_SHARE * flow.reverse)
    if _is_spared(flow, limit, now, _PATIENCE * interval):
        limit = flow.limit
    if limit >= flow.policy.maximum:
        flow.limit = flow.policy.maximum
    else:
        # A guarantee is never a little off.
        old = flow.limit if flow.reserved <= flow.limit <= flow.policy.maximum else 0.0
        flow.limit = _steady(old, limit, tolerance)

    if len(flow.paths) > 1 and flow.split == "connection":
        _set_path_limits(flow, tolerance)
    elif flow.path_limits:
        flow.path_limits = []

    if flow.bulk and SMALL in map(_LANE, flow.calls.values()):
        flow.small_limit = _steady(flow.small_limit, small_allowance(flow), 0.4)
    else:
        flow.small_limit = 0.0


def _is_spared(flow: Flow, share: float, now: float, patience: float) -> bool:
    """Begin or end the policing of TCP. Returns whether a lower share must wait to be enforced."""
    if not flow.rivals or (flow.rivals == 1 and share > _ALONE * flow.limit):
        flow.policed = False
    if flow.held:
        over = share * _ALONE < flow.limit
    else:
        over = flow.rivals > 1 or (flow.rivals == 1 and flow.measured > _ALONE * share)
    flow.over_since = min(flow.over_since, now) if over and flow.sending else math.inf
    # In a plain queue, a flood or a flow of another weight does its harm at once.
    urgent = flow.rivals > 0 and not (flow.yields and flow.among_equals)
    if now - flow.over_since >= (0.0 if urgent else patience):
        flow.policed, flow.over_since = flow.yields, math.inf
        return False
    return flow.held and flow.over_since < math.inf


def is_flood(flow: Flow) -> bool:
    """Whether it sends on, whatever is dropped."""
    if flow.quiet:
        return flow.flood
    if flow.offered < (1.1 if flow.flood else 1.3) * flow.measured:
        return False
    large = {connection.protocol for connection, call in flow.calls.items() if call.large}
    return TCP not in large if large else flow.flood


def _set_path_limits(flow: Flow, tolerance: float) -> None:
    paths = len(flow.paths)
    hashed = flow.reading.buckets if flow.balance else [0.0] * paths
    old = flow.path_limits if len(flow.path_limits) == paths else [0.0] * paths
    flow.path_limits = [
        # Pinned connections get what unpinned ones leave of the path, and never under half.
        _steady(was, max(potential - unpinned, potential / 2, _LEAST), tolerance)
        for was, potential, unpinned in zip(old, flow.potential, hashed)
    ]


def _least(flow: Flow) -> float:
    return min(_LEAST if flow.bulk else 4 * _LEAST, flow.policy.maximum)


def _steady(old: float, new: float, tolerance: float) -> float:
    # Meters that are a little high must together stay within the headroom, or queues fill.
    above = _TIGHT / 2 if tolerance == _TIGHT else tolerance
    return old if new < math.inf and -tolerance * new <= old - new <= above * new else new
