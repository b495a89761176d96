"""What the simulator is asked to carry, and what became of it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from fairlane.model.network import FlowSpec
from fairlane.model.policy import Policy
from fairlane.model.topology import Path
from fairlane.simulation.allocation import Leg


@dataclass(frozen=True)
class Kind:
    """Flows that are treated alike and reported together."""

    name: str
    policy: Policy = field(default_factory=Policy)
    #: Connections in each flow. Under `split: connection`, each takes one path.
    streams: int = 1
    #: Ma et al.'s short messages: one widest-shortest path, at no routing cost.
    low_latency: bool = False
    #: What its packets look like, and the class that they match, for events to find it by.
    spec: FlowSpec | None = None
    traffic_class: str = "default"

    @property
    def rigid(self) -> bool:
        """Whether its flows get exactly their reserved rate, or nothing."""
        return self.policy.reserved >= self.policy.maximum and self.policy.refused == "drop"


class Request(NamedTuple):
    """A flow that ends when it has sent `size` bits or, with no size, after `duration`."""

    start: float
    src: str
    dst: str
    kind: Kind
    size: float = math.inf
    duration: float = math.inf
    #: The most that the sender can offer.
    peak: float = math.inf


class Flow:
    __slots__ = (
        *("admitted", "begins", "due", "earlier", "end", "legs", "maximum", "number"),
        *("request", "sending", "sent_earlier"),
    )

    def __init__(self, number: int, request: Request) -> None:
        self.number, self.request = number, request
        self.maximum = min(request.kind.policy.maximum, request.peak)
        #: False when its reserved rate was refused, or no path joins its hosts.
        self.admitted = True
        #: Empty for a flow that was dropped.
        self.legs: list[Leg] = []
        #: When its last bit was sent.
        self.end: float | None = None
        #: The earliest time for which its end is in the queue of events.
        self.due = math.inf
        #: When the path that is being set up will be ready.
        self.begins = math.inf
        #: Whether its legs are taking their shares.
        self.sending = False
        #: The bits that it sent on each path before it was last moved, and their sum.
        self.earlier: tuple[tuple[Path, float], ...] = ()
        self.sent_earlier = 0.0

    def sent_by(self, now: float) -> float:
        return self.sent_earlier + sum(leg.sent_by(now) for leg in self.legs)
