"""One flow of iperf3 traffic, measured at its receiver while it runs."""

from __future__ import annotations

import itertools
import math
import re
import subprocess
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING

from fairlane.lab import machine, namespaces
from fairlane.lab.sandbox import wait_for
from fairlane.lab.series import SEGMENT, Sample, frames_per_payload, mean_goodput
from fairlane.model.errors import FairlaneError
from fairlane.model.network import FlowSpec
from fairlane.topologies import buffers

if TYPE_CHECKING:
    from fairlane.lab.testbed import Testbed

#: Seconds between a receiver's reports.
INTERVAL = 0.25
#: What a receiver got longer ago than this, it has reported.
REPORT_DELAY = INTERVAL + 0.05
_REPORT = re.compile(r"\[ *(\d+|SUM)\] +([\d.]+)-([\d.]+) +sec .*? ([\d.]+) Kbits/sec")
_RETRANSMITTED = re.compile(r"\[ *\d+\].*bits/sec +(\d+) +[\d.]+ \w?Bytes")


def parse_report(line: str, streams: int) -> Sample | None:
    """A line of the receiver's that covers all streams, in seconds since its test began."""
    found = _REPORT.match(line)
    if not found or (found[1] == "SUM") != (streams > 1) or "receiver" in line or "sender" in line:
        return None
    return Sample(float(found[2]), float(found[3]), float(found[4]) * 1000)


def summed_reports(lines: Iterable[str], streams: int) -> Iterator[Sample]:
    """The streams' own lines, added up. iperf3 holds its sum back until the next interval."""
    reports = filter(None, (parse_report(line, 1) for line in lines))
    for each in zip(*[reports] * streams):
        yield each[0]._replace(goodput=sum(report.goodput for report in each))


def parse_retransmissions(line: str) -> int:
    """How many segments a line of a sender's says that one stream sent again."""
    found = _RETRANSMITTED.match(line)
    return int(found[1]) if found else 0


@cache
def spinning_version() -> str | None:
    """iperf3's version, if it is one whose senders never sleep between paced packets."""
    found = re.search(r"iperf (3\.1[67])\b", machine.output_of("iperf3", "--version") or "")
    return found[1] if found else None


def sender_command(flow: FlowSpec, address: str) -> list[str]:
    """The sender runs until it is killed. A UDP flow must have a finite rate."""
    command = ["iperf3", "-c", address, "-p", str(flow.port), "-P", str(flow.streams)]
    # Only a TCP sender has something to report: its retransmissions.
    command += ["-t", "0", "-i", str(INTERVAL if flow.protocol == "tcp" else 0), "--forceflush"]
    each = flow.rate / flow.streams / frames_per_payload(flow)
    if flow.protocol == "udp":
        command += ["-u", "-b", str(max(1, round(each))), "-l", str(flow.length or SEGMENT)]
    else:
        # Some versions count only whole blocks, and the usual 128 KiB is a second of a slow flow.
        command += ["-l", str(4 * SEGMENT)]
        if math.isfinite(each):
            # With -b, a sender that was held back would exceed its rate to catch up.
            command += ["--fq-rate", str(max(8, round(each)))]
        if flow.congestion:
            command += ["-C", flow.congestion]
    if flow.dscp is not None:
        command += ["-S", str(flow.dscp << 2)]
    return command


class Transfer:
    """A receiver that listens from the start, and a sender. Times are `time.monotonic()`."""

    _receiver: subprocess.Popen[str]
    _listening: bool

    def __init__(self, testbed: Testbed, flow: FlowSpec) -> None:
        self.flow = flow
        self._testbed = testbed
        self._samples: list[Sample] = []
        #: Whenever the sender reported retransmissions: the time, and how many.
        self.retransmissions: list[tuple[float, int]] = []
        self.sender: subprocess.Popen[str] | None = None
        #: When the sender was last started, and when the transfer was stopped.
        self.started: float | None = None
        self.stopped: float | None = None
        self._complaint = ""
        self._listen()

    def await_receiver(self) -> None:
        flow, testbed = self.flow, self._testbed

        def settled() -> bool:
            return testbed.listens(flow.dst, flow.port) or self._receiver.poll() is not None

        self._listening = self._listening or wait_for(settled, 10, pause=0.005)
        if not self._listening or self._receiver.poll() is not None:
            raise FairlaneError(f"iperf3 cannot listen on port {flow.port} of {flow.dst}")

    def start(self, arguments: Sequence[str] = ()) -> None:
        """Start sending. `arguments` are more of iperf3's."""
        flow, testbed = self.flow, self._testbed
        self.await_receiver()
        command = [*sender_command(flow, testbed.wiring["hosts"][flow.dst]["ip"]), *arguments]
        self.sender = testbed.spawn(
            command, flow.src, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        )
        if flow.protocol == "udp" and spinning_version():
            # It makes its threads only once it has connected, so they inherit this.
            namespaces.set_niceness(self.sender.pid, 19)
        threading.Thread(target=self._count, args=(self.sender,), daemon=True).start()
        self.started, self.stopped, self._complaint = time.monotonic(), None, ""

    def restart(self) -> None:
        self.stop()
        self._listen()
        self.start()

    def stop(self) -> None:
        """Kill both ends. An orderly end would wait behind the flow's own queued data."""
        if self.stopped is None:
            self.error()
            self.stopped = time.monotonic()
        for process in (self.sender, self._receiver):
            if process is not None:
                process.kill()
                process.wait()
        if self.sender is not None and self.sender.stderr is not None:
            self.sender.stderr.close()

    def error(self) -> str:
        """Why the sender gave up by itself, or nothing."""
        sender = self.sender
        ended = sender is not None and self.stopped is None and sender.poll() is not None
        if ended and sender and sender.stderr and not self._complaint:
            lines = sender.stderr.read().strip().splitlines()
            self._complaint = lines[0] if lines else "iperf3 ended early"
        return self._complaint

    @property
    def samples(self) -> list[Sample]:
        return self._samples[:]

    @property
    def connected(self) -> bool:
        """Whether the receiver has begun to report since the sender last started."""
        return bool(self._samples) and self._samples[-1].end > (self.started or math.inf)

    def goodput_between(self, start: float, end: float) -> float:
        recent = itertools.takewhile(lambda sample: sample.end > start, reversed(self._samples))
        return mean_goodput(recent, start, end)

    def rate_between(self, start: float, end: float) -> float:
        """In bit/s of Ethernet frames."""
        return self.goodput_between(start, end) * frames_per_payload(self.flow)

    def rate(self, window: float = 1.0) -> float:
        """The frame rate over the latest seconds that have been reported."""
        end = time.monotonic() - REPORT_DELAY
        return self.rate_between(end - window, end)

    def _listen(self) -> None:
        self._listening = False
        command = ["iperf3", "-s", "-1", "-p", str(self.flow.port), "-i", str(INTERVAL)]
        self._receiver = self._testbed.spawn(
            [*command, "-f", "k", "--forceflush"],
            self.flow.dst,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )
        threading.Thread(target=self._read, args=(self._receiver,), daemon=True).start()

    def _read(self, receiver: subprocess.Popen[str]) -> None:
        assert receiver.stdout is not None
        origin = None
        with receiver.stdout as lines:
            for report in summed_reports(lines, self.flow.streams):
                if origin is None:
                    origin = time.monotonic() - report.end
                    self._widen_buffers()
                self._samples.append(
                    Sample(origin + report.start, origin + report.end, report.goodput)
                )

    def _widen_buffers(self) -> None:
        """Keep a full queue of a kernel switch from slowing a UDP sender, as no real one does.

        iperf3's own option for this cannot exceed net.core.wmem_max.
        """
        if self.sender and self.flow.protocol == "udp" and self._testbed.datapath == "kernel":
            with suppress(OSError):
                buffers.widen(self.sender.pid, "udp")

    def _count(self, sender: subprocess.Popen[str]) -> None:
        assert sender.stdout is not None
        with sender.stdout as lines:
            for count in filter(None, map(parse_retransmissions, lines)):
                self.retransmissions.append((time.monotonic(), count))
