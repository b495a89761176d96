"""Rates over time, and the step from iperf3's payload to Ethernet frames."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

from fairlane.model.network import FlowSpec

#: The payload of a full TCP segment with timestamps, and iperf3's usual datagram.
SEGMENT = 1448
_ETHERNET, _IP, _UDP, _TCP, _MTU = 14, 20, 8, 32, 1500


class Sample(NamedTuple):
    """The payload rate that a receiver saw between two times."""

    start: float
    end: float
    goodput: float


def frames_per_payload(flow: FlowSpec) -> float:
    """Bytes of Ethernet frames for each byte of payload. Each fragment has its own headers."""
    if flow.protocol == "tcp":
        return (SEGMENT + _TCP + _IP + _ETHERNET) / SEGMENT
    length = flow.length or SEGMENT
    fragments = math.ceil((length + _UDP) / (_MTU - _IP))
    return (length + _UDP + fragments * (_IP + _ETHERNET)) / length


def mean_goodput(samples: Iterable[Sample], start: float, end: float) -> float:
    """The mean between two times. Time that no sample covers counts as silence."""
    if end <= start:
        return 0.0
    bits = sum(s.goodput * max(0.0, min(s.end, end) - max(s.start, start)) for s in samples)
    return bits / (end - start)
