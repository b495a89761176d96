"""From a flow's allocation to the rates of its meters.

A meter is set to what its flow would get if it wanted more, so that the flow can grow at once.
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
#: The headroom alone would take seconds to empty a queue.
_FIRST_DRAIN = 0.94
_LANE = attrgetter("lane")


def first_limit(flow: Flow, share: float) -> None:
    """For a flow that is not yet in an allocation."""
    flow.limit = max(min(flow.reserved + share, flow.policy.maximum), _least(flow))


def set_limits(flow: Flow) -> None:
    flow.flood = _is_flood(flow)
    if len(flow.paths) > 1:
        # Its paths' meters would do the dropping, so a trial's cost could not be seen.
        flow.draining = 0
    tolerance = _TIGHT if flow.bulk and flow.demand.rate >= flow.limit else _LOOSE
    share = sum(flow.potential) * (_FIRST_DRAIN if flow.draining == 1 else 1.0)
    limit = max(share, flow.reserved, _least(flow))
    if flow.acks and not flow.bulk:
        limit = max(limit, ACK_SHARE * flow.reverse)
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


def _is_flood(flow: Flow) -> bool:
    """TCP needs a deep bucket. A flood would only fill the links' queues with it."""
    if not flow.reading.main.passed or flow.reading.brief:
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
