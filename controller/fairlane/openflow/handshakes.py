"""Repeats the two datagrams that open an iperf3 UDP stream, if a full queue lost one.

iperf3 sends each only once, and then waits. A duplicate would spoil its loss count, so one is
delivered only when the stream has stayed silent in both directions.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from fairlane.engine.flow import Call, Connection
from fairlane.openflow.hosts import Host

#: The greeting and its answer, in old and new versions and in both byte orders.
_WORDS = tuple(
    word.to_bytes(4, order)
    for word in (123456789, 987654321, 0x36373839, 0x39383736)
    for order in ("little", "big")
)
_HEADERS, _LONGEST = 42, 70
_MAX_WATCHED = 1024


@dataclass
class _Handshake:
    opened_by: Connection
    calls: list[Call]
    #: The latest datagram, where it was going, and when.
    data: bytes
    dst: Host
    seen: float


class Handshakes:
    def __init__(self) -> None:
        #: By client and server. Streams open one after another, so only the latest can be stuck.
        self._latest: dict[tuple[bytes, bytes, int], _Handshake] = {}

    def note(self, connection: Connection, call: Call, dst: Host, data: bytes, now: float) -> None:
        """Take in the first datagram of a connection."""
        if len(data) > _LONGEST or not any(word in data[_HEADERS:] for word in _WORDS):
            return
        src_ip, dst_ip, _, src_port, dst_port = connection
        asked = self._latest.get((dst_ip, src_ip, src_port))
        if asked and asked.opened_by.src_port == dst_port:
            asked.calls.append(call)
            asked.data, asked.dst, asked.seen = data, dst, now
        elif len(self._latest) < _MAX_WATCHED:
            self._latest[src_ip, dst_ip, dst_port] = _Handshake(connection, [call], data, dst, now)

    def lost(self, before: float) -> Iterator[tuple[Host, bytes]]:
        """The datagrams seen before that time, and followed by no traffic."""
        for key in [key for key, each in self._latest.items() if each.seen < before]:
            handshake = self._latest.pop(key)
            if not any(call.active > call.born for call in handshake.calls):
                # The copy that the controller got has a label in place of the address.
                yield handshake.dst, handshake.dst.mac + handshake.data[6:]
