"""Spreads a flow's connections over its paths (Leung & Li).

CWFR pins each large connection. The rest is hashed by a select group, whose weights come from
PWFR's residuals; pinned bytes are charged to the same residuals, as in MWFR.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

from fairlane.engine.flow import SMALL, UNPINNED, Call, Connection, Flow
from fairlane.engine.lanes import FAINT, is_dropping, is_full
from fairlane.sharing import CWFR, PWFR

#: Open vSwitch hashes into 16 slots. Weights that add up to that are followed exactly.
SLOTS = 16
#: A pinned connection moves only if the flow would carry this much more.
_WORTH_MOVING = 1.03
#: Unpinned traffic below this share of the flow does not steer the group.
_NEGLIGIBLE = 0.05


def pin(flow: Flow) -> list[Connection]:
    """Pin the flow's large connections, and return those whose lane changed."""
    paths = len(flow.paths) if flow.split == "connection" else 1
    lanes = {c: call.lane for c, call in flow.calls.items() if call.lane != SMALL}
    for connection in lanes:
        if paths == 1 or lanes[connection] > paths:
            flow.calls[connection].lane = UNPINNED
    if paths > 1:
        large = {c: flow.calls[c] for c in lanes if flow.calls[c].large}
        weights = weights_of(flow)
        settled = all(call.lane != UNPINNED for call in large.values())
        _establish(large, weights)
        _fill_empty_paths(list(large.values()), paths)
        if settled and len(flow.reading.pinned) == paths:
            _relieve(flow, list(large.values()), weights)
    return [c for c, lane in lanes.items() if flow.calls[c].lane != lane]


def weights_of(flow: Flow) -> list[float]:
    """The paths' rates; for a flow that wants less than it could get, what they could carry."""
    weights = [min(rate, 1e15) for rate in flow.potential]
    return weights if any(weights) else [1.0] * len(weights)


def _establish(calls: dict[Connection, Call], weights: list[float]) -> None:
    cwfr = CWFR(weights)
    for connection, call in calls.items():
        if call.lane != UNPINNED:
            cwfr.hold(connection, call.lane - 1, call.rate)
    for connection, call in sorted(calls.items(), key=lambda item: -item[1].rate):
        if call.lane == UNPINNED:
            call.lane = 1 + cwfr.establish(connection, call.rate)


def _fill_empty_paths(calls: list[Call], paths: int) -> None:
    """CWFR takes rates as given, but TCP grows to fill a path: leave none without a connection."""
    least = FAINT * sum(call.rate for call in calls) / max(1, len(calls))
    calls = [call for call in calls if call.rate >= least]
    for empty in range(1, paths + 1):
        lanes = [call.lane for call in calls]
        if empty not in lanes:
            spare = [call for call in calls if lanes.count(call.lane) > 1]
            if not spare and empty == 1:
                spare = calls
            if spare:
                min(spare, key=lambda call: call.rate).lane = empty


def _relieve(flow: Flow, calls: list[Call], weights: list[float]) -> None:
    """Move one connection from a full path to one with room, if that carries clearly more."""
    usage = flow.reading.pinned
    offered = [path.offered for path in usage]

    def carried(loads: list[float]) -> float:
        return sum(map(min, loads, weights))

    best: tuple[Call, int] | None = None
    most = _WORTH_MOVING * carried(offered)
    for call in calls:
        source = call.lane - 1
        company = [other.rate for other in calls if other.lane == call.lane]
        if len(company) < 2 or not is_full(usage[source], weights[source]) or not call.rate:
            continue
        # Rule counters advance in steps, so only their proportions are trusted.
        rate = offered[source] * call.rate / sum(company)
        for target, path in enumerate(usage):
            if is_dropping(path) or path.passed > 0.9 * weights[target]:
                continue
            loads = list(offered)
            loads[source] -= rate
            loads[target] += rate
            if carried(loads) > most:
                best, most = (call, target + 1), carried(loads)
    if best:
        best[0].lane = best[1]


def steer(flow: Flow, interval: float, measured: bool, moved: Iterable[Connection]) -> None:
    """Set the select group's weights. `measured`: the reading is new. `moved`: just pinned."""
    paths, reading = len(flow.paths), flow.reading
    if paths < 2:
        flow.buckets, flow.balance = (), None
        return
    weights = weights_of(flow)
    # Bucket counters lag, and what has just been pinned will not be hashed again.
    by_meters = reading.main.passed - sum(path.passed for path in reading.pinned)
    remainder = min(sum(reading.buckets), by_meters)
    if sum(flow.calls[connection].rate for connection in moved) > remainder / 2:
        remainder = 0.0
    counted = len(reading.buckets) == len(reading.pinned) == len(flow.buckets) == paths
    if not counted or remainder <= _NEGLIGIBLE * reading.main.passed:
        flow.balance, wanted = None, weights
    elif measured:
        wanted = _make_up(flow, weights, interval)
    else:
        return
    slots = _to_slots(wanted)
    # New weights move live connections, so a change of one slot is not worth it.
    if len(flow.buckets) != paths or max(abs(a - b) for a, b in zip(slots, flow.buckets)) > 1:
        flow.buckets = slots


def _make_up(flow: Flow, weights: list[float], interval: float) -> list[float]:
    """The unpinned bytes that each path should get next, so that its residual returns to 0."""
    reading = flow.reading
    pwfr = flow.balance = flow.balance or PWFR(weights)
    pwfr.set_weights(weights)
    pinned = [usage.passed * interval / 8 for usage in reading.pinned]
    hashed = [rate * interval / 8 for rate in reading.buckets]
    for path, size in enumerate(map(sum, zip(pinned, hashed))):
        pwfr.charge(path, size)
    # A debt that the unpinned traffic could never pay off would hold the weights at an extreme.
    largest = max(map(abs, pwfr.residuals))
    if largest > sum(hashed):
        pwfr.residuals[:] = [residual * sum(hashed) / largest for residual in pwfr.residuals]
    total = sum(pinned) + sum(hashed)
    wanted = [
        max(0.0, share * total - fixed + residual / 4)
        for share, fixed, residual in zip(pwfr.weights, pinned, pwfr.residuals)
    ]
    return wanted if any(wanted) else weights


def _to_slots(weights: list[float]) -> tuple[int, ...]:
    """Whole numbers in about these proportions that add up to SLOTS (largest remainder)."""
    exact = [SLOTS * weight / sum(weights) for weight in weights]
    slots = [math.floor(share) for share in exact]
    for path in sorted(range(len(exact)), key=lambda i: slots[i] - exact[i])[: SLOTS - sum(slots)]:
        slots[path] += 1
    return tuple(slots)
