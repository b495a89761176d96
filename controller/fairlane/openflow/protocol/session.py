"""One OpenFlow connection: what is waiting to go out, and which answers are due."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

from fairlane.openflow.protocol import wire

#: Gets the joined body of a reply, or None if the switch refused; and the time it arrived.
OnReply = Callable[["bytes | None", float], None]

_MORE = 1


class PortDescription(NamedTuple):
    number: int
    name: str
    mac: bytes
    up: bool
    #: As advertised, in bit/s; 0 if it is not.
    speed: float = 0.0


class Session:
    def __init__(
        self,
        dpid: int,
        ports: dict[int, PortDescription],
        write: Callable[[bytes], None],
        close: Callable[[], None],
        now: float,
        local: bool = False,
        address: tuple[str, int] = ("", 0),
    ) -> None:
        self.dpid, self.ports, self.close = dpid, ports, close
        #: The switch is on this machine, in this network namespace.
        self.local = local
        #: The controller's address, at which the switch called.
        self.address = address
        self.heard = now
        self.has_roles = True
        #: Two counts, since one thread queues packets and another handles them.
        self.packets_queued = self.packets_handled = 0
        self._write = write
        self.outbox: list[bytes] = []
        self.send = self.outbox.append
        self._xids = itertools.count()
        self._due: dict[int, tuple[OnReply, list[bytes]]] = {}

    def flush(self) -> None:
        self._write(b"".join(self.outbox))
        self.outbox.clear()

    def ask(self, kind: int, body: bytes, on_reply: OnReply) -> None:
        self.send(wire.request(kind, body, self._expect(on_reply)))

    def barrier(self, on_reply: OnReply = lambda body, now: None) -> None:
        self.send(wire.message(wire.BARRIER_REQUEST, xid=self._expect(on_reply)))

    def ask_role(
        self, role: int, generation: int = 0, on_reply: OnReply = lambda body, now: None
    ) -> None:
        """The reply's body is the generation that the switch now has."""
        self.send(wire.role_request(role, generation, self._expect(on_reply)))

    def awaits(self, xid: int) -> bool:
        return xid in self._due

    def unfinished(self) -> set[int]:
        """The replies that have begun to come, and promise more parts."""
        return {xid for xid, (_, parts) in self._due.items() if parts}

    def take_part(self, xid: int, message: bytes, now: float) -> None:
        """A reply, or one part of a multipart one. Parts are joined before anyone sees them."""
        if xid in self._due:
            self._due[xid][1].append(message[16:])
            if len(message) < 16 or message[1] == wire.ROLE_REPLY or not message[11] & _MORE:
                self.finish(xid, now)

    def finish(self, xid: int, now: float, refused: bool = False) -> None:
        if xid in self._due:
            on_reply, parts = self._due.pop(xid)
            on_reply(None if refused else b"".join(parts), now)

    def _expect(self, on_reply: OnReply) -> int:
        xid = 0xFA000000 | next(self._xids) & 0xFFFFFF
        self._due[xid] = on_reply, []
        return xid
