"""Tells bulk traffic from small traffic, flow by flow and connection by connection.

Pings, ACK streams and control connections must not starve behind a full meter. A flow that has
nothing else is small as a whole. In a bulk flow they get a lane with a small meter of its own,
which bounds what can get round the flow's share that way.
"""

from __future__ import annotations

import math

from fairlane.engine.flow import (
    ICMP,
    ICMPV6,
    SMALL,
    TCP,
    UDP,
    UNPINNED,
    Call,
    Connection,
    Flow,
    Usage,
)

#: The most connections of one flow that get a rule each. The rest go by the flow's rule.
MAX_CALLS = 64

#: Traffic is small below this share of the flow's meter, and below this rate.
_SMALL_SHARE, _SMALL_RATE = 0.02, 250e3
#: The least that the small lane may carry.
_SMALL_LANE = 64e3
#: One exchange on a control connection reads as up to this rate, which is above a slow flow's
#: threshold. It neither takes a connection out of the small lane nor bars it from there.
_EXCHANGE = _SMALL_LANE / 2
#: A TCP stream of frames no longer than this, at up to this share of the opposite rate, is ACKs.
_ACK_BYTES, ACK_SHARE = 120, 0.1
#: Quiet connections keep their rule this long: iperf3's control connection says nothing all test.
_KEEP_SMALL = 120.0
#: Rule counters advance in steps. In this time they have made at least one.
_COUNTED = 1.0


def threshold(flow: Flow) -> float:
    share = _SMALL_SHARE * flow.limit
    return share if share < _SMALL_RATE else _SMALL_RATE


def judge(flow: Flow, room: float = math.inf) -> None:
    """Bring `bulk`, `acks` and `demand` up to date with the flow's latest reading.

    `room` is how much more its paths could have carried.
    """
    reading = flow.reading
    sent, allowed = reading.main.passed, reading.main.allowed
    least = threshold(flow)
    flow.acks = (
        0 < reading.packet_size <= _ACK_BYTES
        and (reading.brief or sent <= least + ACK_SHARE * flow.reverse)
        and any(connection.protocol == TCP for connection in flow.calls)
    )
    heavy = reading.main.offered > least and not flow.acks
    if not flow.bulk:
        if heavy:
            flow.bulk, flow.quiet = True, 0
            flow.demand.take_off()
    elif not reading.brief:
        dropping = is_dropping(reading.main) or any(map(_is_full, reading.pinned))
        if heavy:
            felt = room if yields(flow) else None
            flow.demand.update(sent, allowed, dropping, flow.reserved, felt)
        else:
            flow.demand.rest(sent)
        flow.quiet = 0 if heavy else flow.quiet + 1
        flow.bulk = flow.quiet < (1 if flow.acks else 3)


def yields(flow: Flow) -> bool:
    """Whether queues slow it down: it has a large TCP connection or, so far, only TCP."""
    other = False
    for connection, call in flow.calls.items():
        if connection.protocol != TCP:
            other = other or call.large or connection.protocol == UDP
        elif call.large:
            return True
    return not other


def is_dropping(usage: Usage) -> bool:
    return usage.offered > usage.passed


def _is_full(path: Usage) -> bool:
    """A link's queue can hold TCP just above its path's meter, whose deep bucket drops nothing."""
    return is_dropping(path) or path.passed >= path.allowed


def sort_calls(flow: Flow, now: float, interval: float, idle: float) -> list[Connection]:
    """Put each connection in its lane and drop the ended ones. Returns those that changed."""
    calls, least = flow.calls, threshold(flow)
    for connection, rate, packet_size in flow.reading.calls:
        call = calls.get(connection)
        if call is None:
            continue
        # Open vSwitch can credit a new rule with what other connections sent before it was there.
        doubtful = (call.active == call.born or rate <= _EXCHANGE) and not call.was_large
        most = max(least, _EXCHANGE) if call.lane == SMALL else least
        call.rate = rate
        if rate:
            call.active, call.packet_size = now, packet_size
        if rate > most and (packet_size > _ACK_BYTES or not _is_acks(flow, connection, call)):
            call.large, call.was_large, call.low = True, not doubtful, int(doubtful)
        elif not flow.reading.brief:
            call.low += 1
            call.large = call.large and call.low < 2
    for call in calls.values():
        if not call.large or call.lane == SMALL or now - call.active > idle + interval:
            break
    else:
        # Large connections stay where they are.
        flow.streams = len(calls)
        return []
    changed = []
    streams = 0
    room = small_allowance(flow)
    # A pressed small meter hides what its connections want, so the largest one has to leave.
    if is_dropping(flow.reading.small):
        room = min(room, 0.9 * sum(call.rate for call in calls.values() if call.lane == SMALL))
    for connection, call in sorted(calls.items(), key=lambda item: item[1].rate):
        if now - call.active > (_KEEP_SMALL if call.lane == SMALL else idle + interval):
            del calls[connection]
            changed.append(connection)
            continue
        streams += call.large
        lane = call.lane if call.large and call.lane != SMALL else UNPINNED
        measured = call.lane == SMALL or now - call.born > 0.9 * max(interval, _COUNTED)
        if flow.bulk and measured and not call.large and not call.was_large:
            room -= call.rate
            call.was_large = room < 0
            lane = lane if call.was_large else SMALL
        if lane != call.lane:
            call.lane = lane
            changed.append(connection)
    # Beyond the tracked connections there may be any number.
    flow.streams = MAX_CALLS if len(calls) >= MAX_CALLS else streams
    return changed


def first_lane(flow: Flow, connection: Connection) -> int:
    return SMALL if flow.bulk and connection.protocol in (ICMP, ICMPV6) else UNPINNED


def small_allowance(flow: Flow) -> float:
    acks = any(_is_acks(flow, connection, call) for connection, call in flow.calls.items())
    return max(_SMALL_LANE, threshold(flow)) + (ACK_SHARE * flow.reverse if acks else 0.0)


def _is_acks(flow: Flow, connection: Connection, call: Call) -> bool:
    return (
        0 < call.packet_size <= _ACK_BYTES
        and connection.protocol == TCP
        # Rule counters advance in steps, so one window can show twice the true rate.
        and 0 < call.rate <= 2 * ACK_SHARE * flow.reverse
    )
