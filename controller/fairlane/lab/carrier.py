"""A process that is both ends of many TCP transfers, with a socket in each host's namespace.

It reads one line of JSON, says `ready`, reads the schedule's zero, and prints a line for each
transfer as it ends. When its input closes it prints those that are still under way, and exits.
"""

from __future__ import annotations

import json
import os
import resource
import selectors
import socket
import struct
import sys
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from fairlane.lab import namespaces

_ZEROS = memoryview(bytes(1 << 18))
#: A receiver wakes for this many bytes, or for the last one, instead of for every segment.
_WAKE_BYTES = 1 << 15
#: Where Linux's struct tcp_info has tcpi_total_retrans.
_RETRANSMISSIONS = struct.Struct("100xI")


@dataclass
class _Transfer:
    number: int
    size: int
    began: float
    sender: socket.socket | None = None
    receiver: socket.socket | None = None
    sent: int = 0
    received: int = 0


class Carrier:
    def __init__(self, hosts: dict[str, tuple[int, str]], port: int, congestion: str) -> None:
        """`hosts` gives each host's process id and address."""
        self._spaces = {
            name: os.open(f"/proc/{pid}/ns/net", os.O_RDONLY) for name, (pid, _) in hosts.items()
        }
        self._addresses = {name: address for name, (_, address) in hosts.items()}
        self._port, self._congestion = port, congestion
        self._selector = selectors.DefaultSelector()
        self._open: dict[int, _Transfer] = {}
        #: Those not yet accepted, by the sender's address and port and the receiver's name.
        self._expected: dict[tuple[object, ...], _Transfer] = {}
        self._buffer = bytearray(1 << 20)

    def listen(self, host: str) -> None:
        listener = self._socket(host)
        listener.bind((self._addresses[host], self._port))
        listener.listen(4096)
        self._selector.register(listener, selectors.EVENT_READ, partial(self._accept, host))

    def run(self, origin: float, schedule: list[Any]) -> None:
        """`schedule` has rows of start, sender, receiver and bytes, in order of their start."""
        waiting = deque(enumerate(schedule))
        self._selector.register(sys.stdin, selectors.EVENT_READ)
        while True:
            wait = origin + waiting[0][1][0] - time.monotonic() if waiting else None
            if wait is not None and wait <= 0:
                number, (_, *what) = waiting.popleft()
                self._begin(number, *what)
            for key, _ in self._selector.select(wait):
                if key.data is None:
                    for transfer in list(self._open.values()):
                        self._receive(transfer, transfer.receiver)
                        self._end(transfer, "the run ended")
                    return
                key.data(key.fileobj)

    def _socket(self, host: str) -> socket.socket:
        namespaces.enter(self._spaces[host])
        made = socket.socket()
        made.setblocking(False)
        try:
            made.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, self._congestion.encode())
        except FileNotFoundError:
            raise OSError(0, f"the kernel has no congestion control {self._congestion!r}") from None
        return made

    def _begin(self, number: int, src: str, dst: str, size: int) -> None:
        transfer = self._open[number] = _Transfer(number, size, time.monotonic())
        try:
            sender = transfer.sender = self._socket(src)
            # Nagle's rule would hold the last, short segment back for a round trip.
            sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._selector.register(sender, selectors.EVENT_WRITE, partial(self._send, transfer))
            transfer.began = time.monotonic()
            with suppress(BlockingIOError):
                sender.connect((self._addresses[dst], self._port))
            self._expected[(*sender.getsockname(), dst)] = transfer
        except OSError as error:
            self._end(transfer, error.strerror)

    def _send(self, transfer: _Transfer, sender: socket.socket) -> None:
        try:
            transfer.sent += sender.send(_ZEROS[: transfer.size - transfer.sent])
            if transfer.sent == transfer.size:
                self._selector.unregister(sender)
        except BlockingIOError:
            pass
        except OSError as error:
            self._end(transfer, error.strerror)

    def _accept(self, host: str, listener: socket.socket) -> None:
        with suppress(OSError):
            receiver, peer = listener.accept()
            transfer = self._expected.pop((*peer, host), None)
            if transfer is None or transfer.number not in self._open:
                receiver.close()
                return
            transfer.receiver = receiver
            receiver.setblocking(False)
            self._selector.register(
                receiver, selectors.EVENT_READ, partial(self._receive, transfer)
            )

    def _receive(self, transfer: _Transfer, receiver: socket.socket | None) -> None:
        if receiver is None:
            return
        try:
            # With MSG_TRUNC, TCP discards the bytes instead of copying them.
            count = receiver.recv_into(self._buffer, 0, socket.MSG_TRUNC)
            transfer.received += count
            left = transfer.size - transfer.received
            if left and count:
                receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, min(left, _WAKE_BYTES))
            else:
                self._end(transfer, "the connection closed" if left else None)
        except BlockingIOError:
            pass
        except OSError as error:
            self._end(transfer, error.strerror)

    def _end(self, transfer: _Transfer, error: str | None) -> None:
        now, repeated = time.monotonic(), 0
        if self._open.pop(transfer.number, None) is None:
            return
        if transfer.sender:
            info = transfer.sender.getsockopt(
                socket.IPPROTO_TCP, socket.TCP_INFO, _RETRANSMISSIONS.size
            )
            [repeated] = _RETRANSMISSIONS.unpack(info)
        for end in filter(None, (transfer.sender, transfer.receiver)):
            with suppress(KeyError):
                self._selector.unregister(end)
            end.close()
        outcome = [transfer.number, transfer.began, now, transfer.received, repeated, error]
        print(json.dumps(outcome), flush=True)


def main() -> None:
    orders = json.loads(sys.stdin.readline())
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    # Time spent waiting for a processor would count as the network's.
    namespaces.set_niceness(os.getpid(), -10)
    try:
        carrier = Carrier(orders["hosts"], orders["port"], orders["congestion"])
        for host in {dst for _, _, dst, _ in orders["schedule"]}:
            carrier.listen(host)
    except OSError as error:
        print(error.strerror)
        return
    print("ready", flush=True)
    carrier.run(float(sys.stdin.readline()), orders["schedule"])


if __name__ == "__main__":
    main()
