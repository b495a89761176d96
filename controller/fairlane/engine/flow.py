"""A flow, its connections, and what the counters say about them."""

from __future__ import annotations

import math
import sys
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fairlane.admission import Refusal
from fairlane.engine.demand import Demand
from fairlane.model.policy import Policy
from fairlane.model.topology import Path
from fairlane.sharing import PWFR

TCP, UDP, ICMP, ICMPV6 = 6, 17, 1, 58

#: The lanes of a flow. A connection in lane n >= 1 is pinned to the flow's nth path.
UNPINNED, SMALL = 0, 15

_HISTORY = 120
#: A round visits every flow many times, and slots make that much quicker.
_SLOTS = {"slots": True} if sys.version_info >= (3, 10) else {}


class FlowKey(NamedTuple):
    traffic_class: str
    src: str
    dst: str


class Connection(NamedTuple):
    """One direction of a 5-tuple. Switches see fragments with both ports 0."""

    src_ip: bytes
    dst_ip: bytes
    protocol: int
    src_port: int = 0
    dst_port: int = 0


class Call:
    """A connection of a flow, and the lane that it is in."""

    __slots__ = ("active", "born", "lane", "large", "low", "packet_size", "rate", "was_large")

    def __init__(self, now: float, lane: int = UNPINNED) -> None:
        self.born = self.active = now
        self.lane = lane
        self.rate = self.packet_size = 0.0
        self.large = self.was_large = lane not in (UNPINNED, SMALL)
        #: Readings in a row in which it was not large.
        self.low = 0


class Usage(NamedTuple):
    """Rates over one window: sent to a meter, and let through."""

    offered: float = 0.0
    passed: float = 0.0


class Reading(NamedTuple):
    """One flow's counters over one window."""

    main: Usage
    packet_size: float = 0.0
    #: Rate and mean packet size of each connection.
    calls: Sequence[tuple[Connection, float, float]] = ()
    small: Usage = Usage()
    #: With several paths: the pinned traffic of each, and what the select group sent there.
    pinned: Sequence[Usage] = ()
    buckets: Sequence[float] = ()
    #: For how long, up to the end of the window, it has sent nothing at all.
    silence: float = 0.0


@dataclass(eq=False, **_SLOTS)
class Flow:
    """All traffic of one class from one host to another."""

    key: FlowKey
    policy: Policy
    #: Flows that start together are placed in this order.
    rank: tuple[int, str, str]
    active: float
    #: An explicit reservation, which does not end when it is idle.
    standing: bool = False

    # What was measured.
    demand: Demand = field(default_factory=Demand)
    calls: dict[Connection, Call] = field(default_factory=dict)
    reading: Reading = Reading(Usage())  # noqa: RUF009 - immutable
    bulk: bool = False
    #: It is bulk and has not paused. One that has keeps its paths and queues, but takes no share.
    sending: bool = False
    acks: bool = False
    #: Loss and queues slow it down, as they do TCP.
    yields: bool = True
    #: Readings in a row in which it was not bulk.
    quiet: int = 0
    #: Too much of its traffic is outside its own queues for them to hold it to its share.
    evading: bool = False
    #: Connections large enough to be given a path each.
    streams: int = 0
    #: The flows from its destination back to its source. The engine keeps the list up to date.
    opposite: Sequence[Flow] = field(default=(), repr=False)
    #: When it last began with a new connection, and when the first of its cohort did.
    opened: float = -math.inf
    cohort: float = 0.0
    #: What it wanted when routes were last reviewed, and for how many readings that is stale.
    reviewed: float = 0.0
    drift: int = 0

    # Admission.
    reserved: float = 0.0
    refusal: Refusal | None = None
    #: It was admitted, and lost its room in a failure.
    displaced: bool = False
    #: A failure put it on a longer path, which it leaves when it can.
    detoured: bool = False
    judged: float = -math.inf

    # Routes: the first has priority. Empty when the hosts are cut off from each other.
    paths: list[Path] = field(default_factory=list)
    #: Its first route as bytes, which `Allocation` keeps, and the path that it was made from.
    packed: bytes = b""
    packed_path: Path | None = None
    small_path: Path = ()
    #: False while it rides the default path towards its destination.
    placed: bool = False
    small_placed: bool = False
    #: The way of splitting in force.
    split: str = "connection"

    # Allocation, for each path: its share, and what it would get if it wanted more.
    rates: list[float] = field(default_factory=list)
    potential: list[float] = field(default_factory=list)

    #: The most flows, itself included, on a full link of its paths that no queues share out.
    rivals: int = 0
    #: They all have its weight, and none has a reservation.
    among_equals: bool = True

    # What the switches are asked to enforce.
    limit: float = math.inf
    #: Since when its meter has let it take more than its share, and whether TCP is now held.
    over_since: float = math.inf
    policed: bool = False
    #: It sends on whatever is dropped, so its meters need little room for bursts.
    flood: bool = False
    path_limits: list[float] = field(default_factory=list)
    small_limit: float = 0.0
    buckets: tuple[int, ...] = ()
    balance: PWFR | None = None
    #: The decision that was last handed out, to tell what changed.
    decision: tuple[Any, ...] = ()

    history: array[float] = field(default_factory=lambda: array("d"))

    @property
    def dropped(self) -> bool:
        return self.refusal is not None and not self.displaced and self.policy.refused == "drop"

    @property
    def held(self) -> bool:
        """Whether its meter drops what is above its limit, or only what is above its maximum."""
        return self.policed or not self.yields

    @property
    def want(self) -> float:
        """The most that max-min sharing should give it."""
        if self.sending:
            rate, most = self.demand.rate, self.policy.maximum
            return rate if rate < most else most
        return 0.0 if self.acks or self.bulk else min(self.reading.main.passed, self.policy.maximum)

    @property
    def reverse(self) -> float:
        """The rate that its ACKs answer."""
        return sum(flow.reading.main.passed for flow in self.opposite)

    @property
    def exempt(self) -> float:
        """Its load that is outside max-min sharing, and is taken off the links first."""
        load = self.reading.small.passed
        return load + self.reading.main.passed if self.acks and not self.bulk else load

    @property
    def measured(self) -> float:
        return 0.0 if self.dropped else self.reading.main.passed + self.reading.small.passed

    @property
    def offered(self) -> float:
        reading = self.reading
        pinned = reading.pinned
        lost = sum(usage.offered - usage.passed for usage in pinned) if pinned else 0.0
        return reading.main.offered + reading.small.offered + lost

    @property
    def fixed(self) -> bool:
        """Whether admission or the user, not the routing rule, chose its first path."""
        return self.reserved > 0 or self.policy.path is not None

    @property
    def routing(self) -> tuple[Any, ...]:
        """Where its packets go, as a value that changes whenever that does."""
        small_path = self.small_placed and self.small_path
        return tuple(self.paths), self.placed, small_path, self.dropped, self.split

    def move_to(self, path: Path) -> None:
        """Give it a first path of its own."""
        self.paths = [path, *(other for other in self.paths[1:] if other != path)]
        self.placed = True

    def remember(self, now: float) -> None:
        # Shifting every history in every round would take longer than allocating.
        if len(self.history) >= 3 * (_HISTORY + _HISTORY // 10):
            del self.history[: 3 * (1 - _HISTORY)]
        self.history.extend((now, self.measured, sum(self.rates)))
