"""A user's explicit request for guaranteed bandwidth."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

from fairlane.model.errors import FairlaneError
from fairlane.model.policy import Match, Policy, TrafficClass


@dataclass(frozen=True)
class Reservation:
    id: str
    src: str
    dst: str
    rate: float
    #: Narrows the traffic between the two hosts; its own `src` and `dst` are not used.
    match: Match = field(default_factory=Match)
    weight: float = 1.0
    maximum: float = math.inf
    #: Seconds that the reservation lasts. None: until it is released.
    lifetime: float | None = None
    #: When it was made, in seconds since the epoch.
    created: float = 0.0
    #: The switches it was last placed on, tried first after a restart.
    path: tuple[str, ...] = ()

    @property
    def expires(self) -> float | None:
        return None if self.lifetime is None else self.created + self.lifetime

    def same_request(self, other: Reservation) -> bool:
        return replace(self, created=other.created, path=other.path) == other

    def as_class(self) -> TrafficClass:
        policy = Policy(self.weight, self.rate, self.maximum, refused="best-effort")
        match = replace(self.match, src=self.src, dst=self.dst)
        return TrafficClass(f"reservation:{self.id}", match, policy)


class Refused(FairlaneError):
    """There is no room. `link` lacks it (None: there is no path); `available` would fit."""

    def __init__(self, message: str, link: str | None, available: float) -> None:
        super().__init__(message)
        self.link, self.available = link, available


class Conflict(FairlaneError):
    """The id, or the same traffic, is taken by a different reservation."""


class NotFound(FairlaneError):
    """There is no reservation, class or flow of that name."""


class Unconfirmed(FairlaneError):
    """The switches did not confirm a change, so it was undone."""
