"""A trickle of numbered datagrams, which shows silences and duplicates to the millisecond."""

import socket
import threading
import time
from types import SimpleNamespace

from tests.live.harness import wait_until

PERIOD = 0.002


class Probe:
    def __init__(self, net, src, dst):
        self._source, self._sink = (
            net.call(lambda: socket.socket(type=socket.SOCK_DGRAM), host) for host in (src, dst)
        )
        self._sink.bind((net.ip(dst), 0))
        self._sink.setblocking(False)
        self._running = True
        self.sent, self.received, self._times = 0, [], []
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()
        self.wait_for_more()
        return self

    def __exit__(self, *_):
        self._running = False
        self._thread.join()
        self._source.close()
        self._sink.close()

    def wait_for_more(self, count=100, timeout=10):
        """Until this many of the datagrams that are sent from now on have arrived."""
        first = self.sent
        wait_until(lambda: sum(n >= first for n in self.received) >= count, timeout, "datagrams")

    def silence(self):
        """The longest run of lost datagrams, in seconds of sending."""
        numbers = sorted(self.received)
        times = [self._times[number] for number in numbers]
        steps = zip(numbers, numbers[1:], times, times[1:])
        return max((end - start for a, b, start, end in steps if b > a + 1), default=0.0)

    def duplicates(self):
        return len(self.received) - len(set(self.received))

    def _run(self):
        address = self._sink.getsockname()
        while self._running:
            self._times.append(time.monotonic())
            self._source.sendto(self.sent.to_bytes(4, "big"), address)
            self.sent += 1
            time.sleep(PERIOD)
            try:
                while True:
                    self.received.append(int.from_bytes(self._sink.recv(4), "big"))
            except BlockingIOError:
                pass


class Broadcasts(Probe):
    """A loop in the tree for floods would deliver each of these many times."""

    def __init__(self, net, src, dst):
        super().__init__(SimpleNamespace(call=net.call, ip=lambda _: "10.255.255.255"), src, dst)
        self._source.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
