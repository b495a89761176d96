"""Three-colour marking in DSCP, as Skivée & Leduc propose for a flow's ingress."""

from __future__ import annotations

#: AF11, AF12 and AF13: one class, so that no switch reorders the colours, with rising drop chance.
GREEN, YELLOW, RED = 10, 12, 14

_BURST_TIME = 0.1
# However low the rate, a bucket must be able to hold a jumbo frame.
_LEAST_BURST = 9216.0
# Stands for an unlimited rate, which would make "no time at that rate" undefined.
_FASTEST = 1e15

_VLAN_TYPES = (0x8100, 0x88A8, 0x9100)
_IPV4, _IPV6 = 0x0800, 0x86DD


class Marker:
    """Green up to the reserved rate, yellow up to the fair rate, red above.

    This is the two-rate marker of RFC 2698, with bursts of 100 ms. Rates are in bit/s.
    """

    def __init__(self, reserved: float, fair: float) -> None:
        self._green = self._fair = _FASTEST
        self._filled = 0.0
        self.set_rates(reserved, fair)

    def set_rates(self, reserved: float, fair: float) -> None:
        """Change the rates. The buckets are not refilled, so frequent changes leak nothing."""
        self._green_rate, self._green_burst = _bucket(reserved)
        self._fair_rate, self._fair_burst = _bucket(max(fair, reserved))

    def colour(self, size: int, now: float) -> int:
        elapsed, self._filled = now - self._filled, now
        self._green = min(self._green + elapsed * self._green_rate, self._green_burst)
        self._fair = min(self._fair + elapsed * self._fair_rate, self._fair_burst)
        if self._fair < size:
            return RED
        self._fair -= size
        if self._green < size:
            return YELLOW
        self._green -= size
        return GREEN


def _bucket(rate: float) -> tuple[float, float]:
    """Bytes per second, and the most bytes that may be saved up."""
    speed = min(rate, _FASTEST) / 8
    return speed, max(speed * _BURST_TIME, _LEAST_BURST) if speed else 0.0


def set_dscp(frame: bytearray, dscp: int) -> None:
    """Write the DSCP of an IPv4 or IPv6 packet and keep its ECN bits. Other frames stay as is."""
    start = 14
    # The shortest IP header has 20 bytes.
    while len(frame) >= start + 20:
        ethertype = frame[start - 2] << 8 | frame[start - 1]
        if ethertype in _VLAN_TYPES:
            start += 4
            continue
        version = frame[start] >> 4
        if ethertype == _IPV4 and version == 4:
            _set_ipv4(frame, start, dscp)
        elif ethertype == _IPV6 and version == 6:
            frame[start] = 0x60 | dscp >> 2
            frame[start + 1] = (dscp & 3) << 6 | frame[start + 1] & 0x3F
        return


def _set_ipv4(frame: bytearray, start: int, dscp: int) -> None:
    old = frame[start + 1]
    new = frame[start + 1] = dscp << 2 | old & 3
    # Updated (RFC 1624), not computed afresh, so that a damaged header stays recognisable.
    total = (~(frame[start + 10] << 8 | frame[start + 11]) & 0xFFFF) + (~old & 0xFFFF) + new
    total = (total & 0xFFFF) + (total >> 16)
    total = ~(total + (total >> 16))
    frame[start + 10] = total >> 8 & 0xFF
    frame[start + 11] = total & 0xFF
