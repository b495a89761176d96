"""The meter that holds a flow to a rate."""

from __future__ import annotations

from fairlane.engine.flow import DEEP
from fairlane.openflow import entries, wire
from fairlane.openflow.entries import Entry

#: In kilobits: a deep bucket holds at least TCP's first window, and any a jumbo frame.
_LEAST_DEEP, _LEAST_BURST = 24 * 8, 10 * 8
_UNLIMITED = 4e11


def rate_meter(meter: int, rate: float, seconds: float = DEEP) -> Entry:
    kilobits = max(1, round(min(rate, _UNLIMITED) / 1000))
    burst = max(_LEAST_DEEP if seconds == DEEP else _LEAST_BURST, round(kilobits * seconds))
    return entries.meter(meter, wire.meter_body(kilobits, burst))
