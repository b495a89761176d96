"""Repeats the two datagrams that open an iperf3 UDP stream, if a full queue lost one.

iperf3 sends each only once, and then waits. A duplicate would spoil its loss count, so one is
delivered only when the stream has stayed silent in both directions.

The copies of a greeting and its answer come from different switches, and so in either order.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from fairlane.engine.flow import Call, Connection
from fairlane.openflow.hosts import Host

#: Older versions send a number, in the host's byte order.
_GREETINGS = (b"9876", (123456789).to_bytes(4, "little"), (123456789).to_bytes(4, "big"))
_ANSWERS = (b"6789", (987654321).to_bytes(4, "little"), (987654321).to_bytes(4, "big"))
_HEADERS, _LONGEST = 42, 70
_MAX_WATCHED = 1024


@dataclass
class _Handshake:
    #: The datagram that got furthest, where it was going, and when.
    data: bytes
    dst: Host
    seen: float
    calls: set[Call] = field(default_factory=set)
    #: The client has gone on to its next stream, so it got this one's answer.
    done: bool = False


class Handshakes:
    def __init__(self) -> None:
        #: By the connection from client to server.
        self._streams: dict[Connection, _Handshake] = {}
        #: The same without the client's port: the stream that it opened last.
        self._newest: dict[Connection, _Handshake] = {}

    def note(self, connection: Connection, call: Call, dst: Host, data: bytes, now: float) -> None:
        """Take in the first datagram of a connection."""
        if len(data) > _LONGEST:
            return
        answer = any(word in data[_HEADERS:] for word in _ANSWERS)
        if not answer and not any(word in data[_HEADERS:] for word in _GREETINGS):
            return
        src_ip, dst_ip, protocol, src_port, dst_port = connection
        stream = Connection(dst_ip, src_ip, protocol, dst_port, src_port) if answer else connection
        if stream not in self._streams and len(self._streams) >= _MAX_WATCHED:
            return
        handshake = self._streams.setdefault(stream, _Handshake(data, dst, now))
        handshake.calls.add(call)
        if answer:
            handshake.data, handshake.dst, handshake.seen = data, dst, now
        else:
            test = stream._replace(src_port=0)
            previous = self._newest.get(test, handshake)
            previous.done |= previous is not handshake
            self._newest[test] = handshake

    def lost(self, before: float) -> Iterator[tuple[Host, bytes]]:
        """The datagrams seen before that time, and followed by no traffic."""
        for stream in [stream for stream, each in self._streams.items() if each.seen < before]:
            handshake, test = self._streams.pop(stream), stream._replace(src_port=0)
            if self._newest.get(test) is handshake:
                del self._newest[test]
            if not handshake.done and not any(call.active > call.born for call in handshake.calls):
                # The copy that the controller got has a label in place of the address.
                yield handshake.dst, handshake.dst.mac + handshake.data[6:]
