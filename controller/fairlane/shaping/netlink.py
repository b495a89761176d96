"""Asks Linux for its queueing disciplines. That needs no privilege, and rounds no number."""

from __future__ import annotations

import fcntl
import os
import socket
import struct
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

ROOT = 0xFFFFFFFF

_GET_QDISC, _GET_CLASS = 38, 42
_ERROR, _DONE, _DUMP_REQUEST = 2, 3, 0x301
_HEADER, _TC, _ATTRIBUTE = struct.Struct("IHHII"), struct.Struct("4xiII4x"), struct.Struct("HH")
_KIND, _OPTIONS, _STATS = 1, 2, 3
_ADDRESS, _INDEX, _QUEUE_LENGTH = 0x8927, 0x8933, 0x8942


class Node(NamedTuple):
    """A qdisc or a class. A port has dozens, so attributes are decoded only when asked for."""

    handle: int
    parent: int
    body: bytes

    @property
    def kind(self) -> str:
        return attributes(self.body).get(_KIND, b"").rstrip(b"\0").decode(errors="replace")

    @property
    def options(self) -> bytes:
        return attributes(self.body).get(_OPTIONS, b"")

    @property
    def sent(self) -> int:
        """Packets."""
        return number(attributes(self.body).get(_STATS, b""), 8)

    @property
    def waiting(self) -> int:
        """Packets."""
        return number(attributes(self.body).get(_STATS, b""), 28)


class Interface(NamedTuple):
    number: int
    mac: bytes
    #: In packets. A class with no qdisc of its own has a queue this long.
    queue_length: int


def attributes(data: bytes) -> dict[int, bytes]:
    found, at = {}, 0
    while at + _ATTRIBUTE.size <= len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, at)
        found[kind & 0x3FFF] = data[at + _ATTRIBUTE.size : at + length]
        at += max(_ATTRIBUTE.size, length + 3 & ~3)
    return found


def number(data: bytes, at: int = 0, form: str = "I") -> int:
    """The field at an offset of one of the kernel's structures; 0 if that is too short."""
    return struct.unpack_from(form, data, at)[0] if len(data) >= at + struct.calcsize(form) else 0


class Kernel:
    """The network namespace of the thread that makes it. Methods raise OSError."""

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)

    def close(self) -> None:
        self._socket.close()

    def interface(self, name: str) -> Interface | None:
        request = struct.pack("16s24x", os.fsencode(name)[:15])
        try:
            index, address, length = (
                fcntl.ioctl(self._socket.fileno(), code, request)
                for code in (_INDEX, _ADDRESS, _QUEUE_LENGTH)
            )
        except OSError:
            return None
        return Interface(number(index, 16), address[18:24], number(length, 16))

    def qdiscs(self) -> dict[int, list[Node]]:
        """By the number of their interface."""
        found = defaultdict(list)
        for index, node in self._nodes(_GET_QDISC, 0, 0):
            found[index].append(node)
        return found

    def classes(self, interface: int, qdisc: int) -> list[Node]:
        return [node for _, node in self._nodes(_GET_CLASS, interface, qdisc)]

    def _nodes(self, kind: int, interface: int, parent: int) -> Iterator[tuple[int, Node]]:
        for body in self._dump(kind, _TC.pack(interface, 0, parent)):
            index, handle, above = _TC.unpack_from(body)
            yield index, Node(handle, above, body[_TC.size :])

    def _dump(self, kind: int, request: bytes) -> Iterator[bytes]:
        size = _HEADER.size + len(request)
        self._socket.send(_HEADER.pack(size, kind, _DUMP_REQUEST, 0, 0) + request)
        while True:
            data, at = self._socket.recv(1 << 16), 0
            while at < len(data):
                length, answer, *_ = _HEADER.unpack_from(data, at)
                body = data[at + _HEADER.size : at + length]
                if answer in (_ERROR, _DONE):
                    if error := -number(body, 0, "i"):
                        raise OSError(error, os.strerror(error))
                    return
                yield body
                at += length + 3 & ~3
