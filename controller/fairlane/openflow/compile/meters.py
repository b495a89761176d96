"""The meters that hold a flow to its rates."""

from __future__ import annotations

import math
from typing import NamedTuple

from fairlane.engine.flow import SMALL, Flow
from fairlane.openflow.protocol import entries, wire
from fairlane.openflow.protocol.entries import Entry

#: The lane of a flow's own meter. Its paths' meters and its small meter have their lanes' numbers.
WHOLE = 0
#: The meter of the known connections of a flow that ignores loss, on one path. The flow's own
#: meter comes after it and is a little wider, so a new connection's first packet finds room there.
DATAGRAMS, _WIDER = 14, 1.005

#: Seconds of its rate that a bucket holds. CUBIC must make up a time-out of 200 ms; a flood's
#: burst would only fill the links' queues.
_DEEP, _SHALLOW = 0.25, 0.03
#: In kilobits: a deep bucket holds at least TCP's first window, and any a jumbo frame. One that
#: cannot pay for an offloaded packet whole would drop them all.
_LEAST_DEEP, _LEAST_SHALLOW, _LEAST_OFFLOADED = 24 * 8, 10 * 8, 3 * 66 * 8
#: A meter that only counts.
UNLIMITED = 4e11
_FRAME, _HEADERS = 1514, 66


class Band(NamedTuple):
    rate: float
    deep: bool = True


def bands(flow: Flow, marked: bool) -> dict[int, Band]:
    """By lane. `marked`: a splitter colours what is above the flow's share."""
    whole = flow.limit if flow.held and not marked else flow.policy.maximum
    found = {WHOLE: Band(whole if flow.yields else whole * _WIDER)}
    for lane, rate in enumerate(flow.path_limits, 1):
        found[lane] = Band(rate if flow.held else math.inf, not flow.flood)
    if not flow.yields and not flow.path_limits:
        found[DATAGRAMS] = Band(whole, not flow.flood)
    if flow.small_limit:
        found[SMALL] = Band(flow.small_limit if whole < math.inf else math.inf)
    return found


def framing(packet_size: float) -> float:
    """The bytes on a link for each byte that a meter counts, given the mean size that it sees.

    The kernel datapath counts an offloaded packet's headers once, and a link carries them for
    each segment.
    """
    if packet_size <= 1.1 * _FRAME:
        return 1.0
    return (packet_size - _HEADERS) / packet_size * _FRAME / (_FRAME - _HEADERS)


def rate_meter(meter: int, band: Band, framing: float = 1.0) -> Entry:
    kilobits = max(1, round(min(band.rate / framing, UNLIMITED) / 1000))
    least = _LEAST_OFFLOADED if framing > 1 else _LEAST_DEEP if band.deep else _LEAST_SHALLOW
    burst = max(least, round(kilobits * (_DEEP if band.deep else _SHALLOW)))
    return entries.meter(meter, wire.meter_body(kilobits, burst))
