"""Weighted max-min rates with no central view, by RSVP messages (Skivée & Leduc, section 3).

A PATH message collects the lowest rate that the links of an LSP offer, and the link that offers
it. The RESV message carries both back, and each link records them.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

from fairlane.fairness.port import SAME, Port, exceeds
from fairlane.model.errors import InputError


@dataclass(eq=False)
class Lsp:
    """A label-switched path, as its ingress knows it."""

    route: Sequence[int]
    weight: float
    reserved: float
    maximum: float
    rate: float
    bottleneck: int | None = None
    #: The rate that the last PATH told the links. Only Hou's algorithm sends it.
    announced: float = math.nan


@dataclass
class Message:
    """A PATH or RESV, on its way to hop `hop` of its LSP."""

    lsp: Lsp
    hop: int
    expected: float
    bottleneck: int | None
    #: False for a refresh, which only says that the last full message still stands.
    full: bool
    #: The LSP's rate when the PATH set out, from which links learn in Hou's algorithm.
    current: float = 0.0


class Signalling:
    """Routers that exchange messages about LSPs, each link with its own delay.

    With `refresh`, a router sends a full message only when something has changed (section 3.2).

    >>> network = Signalling([30.0])
    >>> for weight in (1, 2):
    ...     network.add(weight, [0], weight)
    >>> network.iterate()
    >>> network.iterate()
    >>> network.rates()
    {1: 10.0, 2: 20.0}
    """

    def __init__(
        self, capacity: Sequence[float], delay: Sequence[float] | None = None, refresh: bool = True
    ) -> None:
        self.ports = [Port(float(rate)) for rate in capacity]
        self.lsps: dict[Hashable, Lsp] = {}
        #: Messages that routers have handled: "full", "refresh" and "tear".
        self.handled: Counter[str] = Counter()
        self.now = 0.0
        self._delay = [1.0] * len(capacity) if delay is None else list(delay)
        self._refresh = refresh
        self._booked = [0.0] * len(capacity)
        self._queue: list[tuple[float, int, Callable[[Message], None], Message]] = []
        self._order = itertools.count()

    def add(
        self,
        name: Hashable,
        route: Sequence[int],
        weight: float = 1.0,
        reserved: float = 0.0,
        maximum: float = math.inf,
    ) -> None:
        """Create an LSP at its ingress. The links learn of it from its first PATH."""
        if name in self.lsps:
            raise InputError(f"LSP {name!r} exists already")
        if not (0 < weight < math.inf and 0 <= reserved <= maximum and reserved < math.inf):
            raise InputError(f"LSP {name!r} needs a weight above 0 and 0 <= reserved <= maximum")
        if len(set(route)) < len(route) or not all(0 <= link < len(self.ports) for link in route):
            raise InputError(f"LSP {name!r} has a loop or an unknown link in its route")
        for link in route:
            if self._booked[link] + reserved > self.ports[link].capacity * (1 + SAME) + SAME:
                raise InputError(f"LSP {name!r}: link {link} has no room for its reserved rate")
        for link in route:
            self._booked[link] += reserved
        self.lsps[name] = Lsp(tuple(route), weight, reserved, maximum, rate=reserved)

    def remove(self, name: Hashable) -> None:
        """End an LSP, by a message that follows its route."""
        lsp = self.lsps.pop(name)
        for link in lsp.route:
            self._booked[link] -= lsp.reserved
        self._on_tear(Message(lsp, 0, 0.0, None, True))

    def send_path(self, name: Hashable) -> None:
        """Start an LSP's cycle of PATH and RESV."""
        lsp = self.lsps[name]
        full = self._has_news(lsp) or not self._refresh or not lsp.route
        self._on_path(Message(lsp, 0, lsp.maximum, None, full, lsp.announced))

    def deliver(self, until: float = math.inf) -> None:
        """Hand over the messages that arrive by that time, and those that they cause."""
        while self._queue and self._queue[0][0] <= until:
            self.now, _, receive, message = heapq.heappop(self._queue)
            receive(message)
        if until < math.inf:
            self.now = max(self.now, until)

    def iterate(self) -> None:
        """The paper's iteration: one whole cycle for each LSP in turn."""
        self.deliver()
        for name in self.lsps:
            self.send_path(name)
            self.deliver()

    def rates(self) -> dict[Hashable, float]:
        return {name: lsp.rate for name, lsp in self.lsps.items()}

    def _on_path(self, message: Message) -> None:
        lsp = message.lsp
        self.handled["full" if message.full else "refresh"] += 1
        if message.hop == len(lsp.route):
            self._send_back(message)
            return
        link = lsp.route[message.hop]
        port = self.ports[link]
        entry = port.entries.get(lsp) or port.add(lsp, lsp.weight, lsp.reserved)
        if message.full or not message.hop:
            entry.received = message.expected, message.bottleneck
        if message.full or entry.version != port.version:
            entry.version, message.full = port.version, True
            message.expected, message.bottleneck = entry.received
            self._learn_from_path(port, message)
            offer = port.offer(entry)
            if exceeds(message.expected, offer):
                message.expected, message.bottleneck = offer, link
        self._send(self._on_path, message, link, +1)

    def _on_resv(self, message: Message) -> None:
        self.handled["full" if message.full else "refresh"] += 1
        link = message.lsp.route[message.hop]
        # A RESV can cross the message that ends its LSP.
        if message.lsp in self.ports[link].entries:
            if message.full:
                self._learn_from_resv(link, message)
            self._send_back(message)

    def _on_tear(self, message: Message) -> None:
        self.handled["tear"] += 1
        if message.hop < len(message.lsp.route):
            link = message.lsp.route[message.hop]
            if message.lsp in self.ports[link].entries:
                self.ports[link].remove(message.lsp)
                self._send(self._on_tear, message, link, +1)

    def _send_back(self, message: Message) -> None:
        if message.hop:
            self._send(self._on_resv, message, message.lsp.route[message.hop - 1], -1)
        elif message.full:
            message.lsp.rate, message.lsp.bottleneck = message.expected, message.bottleneck

    def _send(
        self, receive: Callable[[Message], None], message: Message, link: int, step: int
    ) -> None:
        message.hop += step
        arrival = self.now + self._delay[link]
        heapq.heappush(self._queue, (arrival, next(self._order), receive, message))

    def _has_news(self, lsp: Lsp) -> bool:
        return False

    def _learn_from_path(self, port: Port, message: Message) -> None:
        """Nothing: a PATH does not yet know what the links downstream will offer."""

    def _learn_from_resv(self, link: int, message: Message) -> None:
        port = self.ports[link]
        port.record(port.entries[message.lsp], message.expected, message.bottleneck == link)


class HouSignalling(Signalling):
    """The baseline: Hou's algorithm over RSVP, as Skivée & Leduc describe it.

    Links learn on the way forward, so they see the rate of the cycle before. No message names
    the bottleneck, so a link takes an LSP that has no more than it offers to be held elsewhere.
    """

    def _has_news(self, lsp: Lsp) -> bool:
        news = not math.isclose(lsp.rate, lsp.announced, rel_tol=SAME)
        if news:
            lsp.announced = lsp.rate
        return news

    def _learn_from_path(self, port: Port, message: Message) -> None:
        entry, rate = port.entries[message.lsp], message.current
        port.record(entry, rate, here=exceeds(rate, port.offer(entry)))

    def _learn_from_resv(self, link: int, message: Message) -> None:
        """Nothing: a RESV only brings the rate to the ingress."""
