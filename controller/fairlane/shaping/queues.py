"""From the flows that leave by a port to the queues that it should have.

Queues take turns by weight, so what one leaves is used at once. A queue under its `rate` goes
before all that are over theirs. So only reservations get a rate worth the name: if each flow were
guaranteed its whole share, newcomers would starve.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence
from typing import NamedTuple

from fairlane.shaping.classifier import MAX_CONNECTIONS, SPREAD_BITS, FiveTuple
from fairlane.shaping.shaper import FRAME, Shaper

#: Queues go by the minor numbers of their classes.
URGENT, FIRST_SPREAD = 2, 0x20
_FIRST_FLOW, _FLOW_NUMBERS = 0x100, 0xF00

#: Far faster than any link, so that the graft only orders packets and the shaper paces them.
UNLIMITED = 100e9

#: Shares of the link that go first: for pings, ARP, probes and ACKs; and for each spread queue.
_URGENT_SHARE, _SPREAD_SHARE = 0.1, 0.005
#: In bit/s. Enough to keep alive a connection on a path of low priority.
_SLIVER = 8e3
#: A queue holds this many seconds of its rate: enough for CUBIC at round trips twice as long.
_DEPTH, _LEAST_PACKETS = 0.15, 16
#: A turn of the heaviest flow is at most this many times that of a spread queue.
_LONGEST_TURN = 32
_LARGEST_PACKET = 1 << 16


class Claim(NamedTuple):
    """One flow's traffic on one of its paths."""

    name: str
    weight: float
    reserved: float
    maximum: float
    #: What it would get if it wanted more.
    share: float
    #: 0 for a first path. A higher one gets only what the lower ones leave.
    priority: int
    #: The mean. With offloads it is far above a frame.
    packet_size: float
    connections: Sequence[FiveTuple]


class Queue(NamedTuple):
    rate: int
    #: The most that it may send. It waits there for TCP, where a meter could only drop.
    ceiling: int
    #: The bytes that it may send in one turn.
    quantum: int
    priority: int
    packets: int


class Layout(NamedTuple):
    queues: dict[int, Queue]
    #: The queue of each connection that has one. The others are spread by a hash.
    known: dict[FiveTuple, int]


def layout(shaper: Shaper, claims: Sequence[Claim]) -> Layout:
    claims = sorted(claims, key=lambda claim: (-claim.reserved, claim.name))[:MAX_CONNECTIONS]
    weights = [claim.weight for claim in claims]
    spread_weight = max(1.0, max(weights, default=0) / _LONGEST_TURN)
    # HTB sends a packet in each turn however long it is, so the shortest turn must cover one.
    longest = max((claim.packet_size for claim in claims), default=0)
    packet = FRAME if longest <= FRAME + 8 else min(_LARGEST_PACKET, _power_of_two(2 * longest))
    turn = packet / min([spread_weight, *weights])
    most = shaper.packets
    if shaper.room < math.inf:
        most = min(most, _power_of_two(shaper.room / (len(claims) + 2)) // 2)

    def queue(
        rate: float, weight: float, share: float, priority: int = 0, maximum: float = math.inf
    ) -> Queue:
        depth = _power_of_two(min(share, shaper.rate) * _DEPTH / 8 / FRAME)
        packets = max(1, min(most, max(_LEAST_PACKETS, depth)))
        quantum = min(round(turn * weight), 1 << 30)
        ceiling = round(min(max(_SLIVER, maximum), UNLIMITED))
        return Queue(min(round(max(_SLIVER, rate)), ceiling), ceiling, quantum, priority, packets)

    queues = {URGENT: queue(_URGENT_SHARE * shaper.rate, spread_weight, shaper.rate)}
    spread = queue(_SPREAD_SHARE * shaper.rate, spread_weight, shaper.rate)
    queues.update(dict.fromkeys(range(FIRST_SPREAD, FIRST_SPREAD + (1 << SPREAD_BITS)), spread))
    known: dict[FiveTuple, int] = {}
    for claim in claims:
        # By a hash, so that a flow keeps its queue when others come, and across a restart.
        offset = zlib.crc32(repr((claim.name, claim.priority)).encode())
        while (minor := _FIRST_FLOW + offset % _FLOW_NUMBERS) in queues:
            offset += 1
        queues[minor] = queue(
            claim.reserved, claim.weight, claim.share, claim.priority, claim.maximum
        )
        for connection in claim.connections[: MAX_CONNECTIONS // len(claims)]:
            known.setdefault(connection, minor)
    return Layout(queues, known)


def _power_of_two(least: float) -> int:
    """Coarse steps, so that the noise of measuring changes no queue."""
    return 1 << (max(1, math.ceil(least)) - 1).bit_length()
