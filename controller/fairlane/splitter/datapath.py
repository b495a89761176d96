"""What a splitter does with each frame. It has no I/O and no clock of its own."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence

from fairlane.sharing import GRR, PWFR, RandomSplit
from fairlane.splitter import protocol
from fairlane.splitter.marking import Marker, set_dscp
from fairlane.splitter.protocol import Egress, Entry, Heartbeat, Ingress
from fairlane.splitter.sequence import SEQUENCE_MASK, Resequencer, Tally, stamps, tag_of

Send = Callable[[bytearray], None]

_ETHERNET_HEADER = 14


def _dealer(entry: Ingress, weights: Sequence[float]) -> PWFR | GRR | RandomSplit:
    if entry.splitting == "random":
        return RandomSplit(weights, entry.seed + entry.tag)
    return GRR(weights) if entry.splitting == "round-robin" else PWFR(weights)


class _Splitting:
    """A flow at its ingress."""

    def __init__(self, entry: Ingress) -> None:
        # A random start lets the egress tell a restart from a late frame.
        self._sequence = int.from_bytes(os.urandom(4), "big") & SEQUENCE_MASK
        self._entry: Ingress | None = None
        self._labels: list[bytes] = []
        self._marker: Marker | None = None
        self.configure(entry)

    def configure(self, entry: Ingress) -> None:
        if entry == self._entry:
            return
        same_way = self._entry is not None and self._entry.splitting == entry.splitting
        self._entry = entry
        # A path that is to carry nothing is no lane: the egress would wait for it after each loss.
        paths = [path for path in zip(entry.labels, entry.weights) if path[1] > 0]
        labels = [label for label, _ in paths] or [entry.labels[0]]
        weights = [weight for _, weight in paths] or [1.0]
        if labels != self._labels or not same_way:
            self._labels, self._dealer = labels, _dealer(entry, weights)
        else:
            self._dealer.set_weights(weights)
        self._stamps = stamps(entry.tag, len(labels)) if entry.resequence else None
        if not entry.mark:
            self._marker = None
        elif self._marker:
            self._marker.set_rates(entry.reserved, entry.fair)
        else:
            self._marker = Marker(entry.reserved, entry.fair)

    def label(self, frame: bytearray, now: float) -> None:
        size = len(frame)
        path = self._dealer.route(size)
        frame[:6] = self._labels[path]
        if self._stamps:
            self._sequence = self._sequence + 1 & SEQUENCE_MASK
            frame[6:12] = (self._stamps[path] | self._sequence).to_bytes(6, "big")
        if self._marker:
            set_dscp(frame, self._marker.colour(size, now))


class _Merging:
    """A flow at its egress."""

    def __init__(self, entry: Egress, send: Send, tally: Tally) -> None:
        self._send = send
        self.resequencer = Resequencer(self._restore, tally)
        self.configure(entry)

    def configure(self, entry: Egress) -> None:
        self._addresses = entry.deliver + entry.source

    def _restore(self, frame: bytearray) -> None:
        frame[:12] = self._addresses
        self._send(frame)


class Datapath:
    """Takes the frames that a switch sends to its service port, and answers through `send`."""

    def __init__(self, send: Send) -> None:
        self.generation = 0
        #: When `expire` is next due.
        self.deadline = math.inf
        self._send = send
        self._reader = protocol.ConfigReader()
        self._ingress: dict[bytes, _Splitting] = {}
        self._egress: dict[int | None, _Merging] = {}
        self._holding: set[Resequencer] = set()
        self._tally = Tally()
        self._split = self._unknown = 0

    def receive(self, data: bytes, now: float) -> None:
        if len(data) < _ETHERNET_HEADER:
            self._unknown += 1
            return
        frame = bytearray(data)
        splitting = self._ingress.get(data[:6])
        if splitting:
            splitting.label(frame, now)
            self._split += 1
            self._send(frame)
        elif protocol.is_config(data):
            config = self._reader.read(data)
            if config:
                self.configure(*config)
        else:
            self._merge(frame, now)

    def _merge(self, frame: bytearray, now: float) -> None:
        stamp = int.from_bytes(frame[6:12], "big")
        merging = self._egress.get(tag_of(stamp))
        if not merging:
            self._unknown += 1
            return
        resequencer = merging.resequencer
        resequencer.receive(stamp, frame, now)
        deadline = resequencer.deadline
        if deadline < math.inf:
            self._holding.add(resequencer)
            if deadline < self.deadline:
                self.deadline = deadline

    def expire(self, now: float) -> None:
        """Pass on the frames that have waited long enough."""
        for resequencer in self._holding:
            resequencer.expire(now)
        self._holding = {each for each in self._holding if each.deadline < math.inf}
        self.deadline = min((each.deadline for each in self._holding), default=math.inf)

    def configure(self, generation: int, entries: Sequence[Entry]) -> None:
        """Replace the configuration. Flows that stay keep their residuals, numbers and tokens."""
        ingress = {entry.address: entry for entry in entries if isinstance(entry, Ingress)}
        egress = {entry.tag: entry for entry in entries if isinstance(entry, Egress)}
        for address in self._ingress.keys() - ingress.keys():
            del self._ingress[address]
        for gone in self._egress.keys() - egress.keys():
            self._egress.pop(gone).resequencer.flush()
        for address, start in ingress.items():
            if address in self._ingress:
                self._ingress[address].configure(start)
            else:
                self._ingress[address] = _Splitting(start)
        for tag, end in egress.items():
            if tag in self._egress:
                self._egress[tag].configure(end)
            else:
                self._egress[tag] = _Merging(end, self._send, self._tally)
        self.generation = generation

    def heartbeat(self, dropped: int = 0) -> Heartbeat:
        return Heartbeat(
            self.generation,
            split=self._split,
            unknown=self._unknown,
            dropped=dropped,
            **vars(self._tally),
        )
