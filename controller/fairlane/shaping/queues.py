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

from fairlane.model.units import FRAME
from fairlane.shaping.classifier import MAX_CONNECTIONS, SPREAD_BITS, FiveTuple
from fairlane.shaping.shaper import Shaper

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
#: The share of netem's room that the flows' own queues may fill.
_FLOWS_ROOM = 0.8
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
    shares = [max(_SLIVER, min(claim.share, shaper.rate)) for claim in claims]
    # What netem has room for goes to the flows by their shares, and the rest to newcomers.
    room = _FLOWS_ROOM * shaper.room / sum(shares) if claims else 0.0
    packets = _packets(shaper, shaper.rate, shaper.room * (0.1 if claims else _FLOWS_ROOM))
    spread = Queue(
        round(max(_SLIVER, _SPREAD_SHARE * shaper.rate)),
        round(UNLIMITED),
        _quantum(turn * spread_weight),
        0,
        packets,
    )
    queues = {URGENT: spread._replace(rate=round(max(_SLIVER, _URGENT_SHARE * shaper.rate)))}
    queues.update(dict.fromkeys(range(FIRST_SPREAD, FIRST_SPREAD + (1 << SPREAD_BITS)), spread))
    known: dict[FiveTuple, int] = {}
    for claim, share in zip(claims, shares):
        # By a hash, so that a flow keeps its queue when others come, and across a restart.
        offset = zlib.crc32(repr((claim.name, claim.priority)).encode())
        while (minor := _FIRST_FLOW + offset % _FLOW_NUMBERS) in queues:
            offset += 1
        queues[minor] = Queue(
            round(max(_SLIVER, claim.reserved)),
            round(min(max(_SLIVER, claim.reserved, claim.maximum), UNLIMITED)),
            _quantum(turn * claim.weight),
            claim.priority,
            _packets(shaper, share, room * share),
        )
        for connection in claim.connections[: MAX_CONNECTIONS // len(claims)]:
            known.setdefault(connection, minor)
    return Layout(queues, known)


def _quantum(octets: float) -> int:
    return min(round(octets), 1 << 30)


def _packets(shaper: Shaper, share: float, room: float) -> int:
    depth = max(_LEAST_PACKETS, _power_of_two(share * _DEPTH / 8 / FRAME))
    return min(shaper.packets, depth if depth <= room else max(4, int(room / 4) * 4))


def _power_of_two(least: float) -> int:
    """Coarse steps, so that the noise of measuring changes no queue."""
    return 1 << (max(1, math.ceil(least)) - 1).bit_length()
