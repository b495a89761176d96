"""Admission control: who holds what on which arc, and whether one more request fits."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from random import Random
from typing import NamedTuple

from fairlane.admission.candidates import Candidates, find_candidates
from fairlane.admission.decision import Decision
from fairlane.admission.policies import POLICIES
from fairlane.admission.profile import LoadProfile
from fairlane.admission.rules import RULES, Offer, rule_of
from fairlane.model.errors import InputError
from fairlane.model.network import Control
from fairlane.model.topology import Path, Topology

#: Sums are kept as whole multiples of 1/_SCALE bit/s, so a release undoes a request exactly.
_SCALE = 2.0**64
#: The share of an arc that rounding may add, so that three rates of 0.1 fit in 0.3.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Admitted:
    path: Path
    #: None if the caller named the paths, or asked for no explanations.
    decision: Decision | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Refusal:
    #: The tightest arc of the roomiest candidate. None: no path joins the hosts.
    arc: int | None
    #: The largest rate that would have been admitted.
    available: float
    decision: Decision | None = field(default=None, compare=False, repr=False)


class _Booking(NamedTuple):
    src: str
    dst: str
    rate: float
    path: Path
    #: The path with its host links.
    route: Path
    direct: bool


class Admission:
    """Admits a rate between two hosts on a direct path if one has room, else on an alternate.

    The paper's full mesh has one direct path. Here every path of fewest hops is direct, the
    policy chooses among those too, and the alternates are the next `alternates` shortest paths.
    No arc is booked beyond its capacity less the share `headroom`. On an arc that carries a
    direct reservation, an alternate must leave the share `trunk_reservation` idle.

    It reads the topology as it is at each request. Call `topology_changed` after changing it.
    With `explained`, each answer carries its decision, which takes a look at every candidate.
    """

    def __init__(
        self,
        topology: Topology,
        policy: str = "lpr",
        *,
        headroom: float = 0.0,
        alternates: int = 8,
        trunk_reservation: float = 0.0,
        load_profile: Sequence[tuple[float, float]] = (),
        seed: int = 0,
        explained: bool = False,
    ) -> None:
        self.use(policy)
        if not 0 <= headroom < 1:
            raise InputError(f"headroom must be at least 0 and below 1, not {headroom}")
        if not 0 <= trunk_reservation <= 1:
            raise InputError(f"trunk reservation must be from 0 to 1, not {trunk_reservation}")
        if alternates < 0:
            raise InputError(f"alternates must be 0 or more, not {alternates}")
        self.topology = topology
        self.profile = LoadProfile(load_profile)
        self._explained = explained
        self._usable = 1 - headroom
        self._alternates = 0 if policy == "direct" else alternates
        self._trunk = trunk_reservation
        self._random = Random(seed)
        self._cache: dict[tuple[str, str], Candidates] = {}
        self._bookings: dict[Hashable, _Booking] = {}
        self._exact: Counter[int] = Counter()
        self._reserved: defaultdict[int, float] = defaultdict(float)
        self._direct: Counter[int] = Counter()
        self._published: dict[int, float] | None = None

    @classmethod
    def of(cls, topology: Topology, control: Control, explained: bool = True) -> Admission:
        return cls(
            topology,
            control.admission,
            headroom=control.headroom,
            alternates=control.alternates,
            trunk_reservation=control.trunk_reservation,
            load_profile=control.load_profile,
            seed=control.seed,
            explained=explained,
        )

    def use(self, policy: str) -> None:
        """Choose by this rule from now on, as after a RuleError. What is booked stays."""
        try:
            self._choose = rule_of(POLICIES[policy]) if policy in POLICIES else RULES[policy]
        except KeyError:
            known = ", ".join(POLICIES)
            raise InputError(f"unknown admission policy {policy!r}; use {known}") from None
        self._policy, self._own = policy, policy not in POLICIES

    def publish(self) -> None:
        """Until the next call, choose by the reservations as they are now.

        This is link state that is sent round at intervals. A switch still knows its own links,
        and a request whose chosen path turns out to be full is refused.
        """
        self._published = dict(self._reserved)

    def request(
        self,
        key: Hashable,
        src: str,
        dst: str,
        rate: float,
        paths: Sequence[Path] | None = None,
        learn: bool = True,
    ) -> Admitted | Refusal:
        """Reserve `rate` from one host to another under `key`, or say why not.

        With `paths`, it takes the first of those that has room, whatever the policy and the
        trunk reservation. A repeated request reserves once. A different one under the same key
        replaces the first if it is admitted, and otherwise leaves the first in place.
        """
        if not 0 <= rate < 1e100:
            raise InputError(f"a reserved rate must be finite and 0 or more, not {rate:g}")
        for host in (src, dst):
            if host not in self.topology.uplink:
                raise InputError(f"unknown host {host!r}")
        held = self._bookings.get(key)
        if held:
            if held[:3] == (src, dst, rate) and (paths is None or held.path in paths):
                return Admitted(held.path)
            self._count(held, -1)
        try:
            if learn:
                self.profile.learn(rate)
            if paths is None:
                answer = self._by_policy(src, dst, rate)
            else:
                answer = self._first_fit(src, dst, rate, paths)
            if isinstance(answer, Admitted):
                path = answer.path
                direct = self._trunk > 0 and self._is_direct(src, dst, path)
                held = _Booking(src, dst, rate, path, self.topology.route(src, dst, path), direct)
                self._bookings[key] = held
        finally:
            if held:
                self._count(held, 1)
        return answer

    def release(self, key: Hashable) -> None:
        """Give back what `key` holds, if anything."""
        booking = self._bookings.pop(key, None)
        if booking:
            self._count(booking, -1)

    def reserved_on(self, arc: int) -> float:
        return self._reserved.get(arc, 0.0)

    def path_of(self, key: Hashable) -> Path | None:
        booking = self._bookings.get(key)
        return booking.path if booking else None

    def topology_changed(self) -> list[Hashable]:
        """Evict what has lost its path or no longer fits, and return the keys, oldest first.

        Where an arc has shrunk, older reservations keep their place.
        """
        bookings, self._bookings = self._bookings, {}
        for table in (self._cache, self._exact, self._reserved, self._direct):
            table.clear()
        for key, booking in bookings.items():
            joined = self._joins(booking.src, booking.dst, booking.path)
            if joined and self._fits(booking.route, booking.rate):
                self._bookings[key] = booking
                self._count(booking, 1)
        return [key for key in bookings if key not in self._bookings]

    def _by_policy(self, src: str, dst: str, rate: float) -> Admitted | Refusal:
        paths, direct = self._candidates(src, dst)
        ends = self.topology.route(src, dst, ())
        start = self.topology.head[ends[0]]
        seen = None if self._published is None else self._known_at(start, paths, self._published)
        allowed: list[int] = []
        if self._fits(ends, rate):
            allowed = [i for i in range(direct) if self._fits(paths[i], rate, 0.0, seen)] or [
                i
                for i in range(direct, len(paths))
                if self._fits(paths[i], rate, self._trunk, seen)
            ]
        # A user's rule is asked even about one path, since it may refuse.
        asked = len(allowed) > 1 or (self._own and bool(allowed))
        rooms = []
        if asked or self._explained:
            # Host links are left out: all candidates share them, so they would hide the
            # differences that the policies choose by.
            rooms = [min([self._room(a, 0.0, seen) for a in p], default=math.inf) for p in paths]
        chosen = allowed[0] if allowed else None
        if asked:
            chosen = self._choose(
                Offer(rooms, allowed, self.profile, self._random, rate, paths, self.topology)
            )
        decision = None
        if self._explained:
            at_hosts, profile = min(map(self._room, ends)), self.profile.classes()
            decision = Decision(
                self._policy, rate, start, paths, rooms, at_hosts, allowed, chosen, profile
            )
        if chosen is None:
            return self._refusal(ends, paths, direct, decision)
        if seen is not None:
            trunk = self._trunk if chosen >= direct else 0.0
            if not self._fits(paths[chosen], rate, trunk):
                return self._refusal(ends, [paths[chosen]], int(chosen < direct), decision)
        return Admitted(paths[chosen], decision)

    def _known_at(
        self, switch: str, paths: Sequence[Path], published: Mapping[int, float]
    ) -> dict[int, float]:
        """What the switch believes to be reserved on the arcs of these paths."""
        tail = self.topology.tail
        return {
            arc: (self._reserved if tail[arc] == switch else published).get(arc, 0.0)
            for path in paths
            for arc in path
        }

    def _first_fit(
        self, src: str, dst: str, rate: float, paths: Sequence[Path]
    ) -> Admitted | Refusal:
        paths = [tuple(path) for path in paths if self._joins(src, dst, path)]
        for path in paths:
            if self._fits(self.topology.route(src, dst, path), rate):
                return Admitted(path)
        return self._refusal(self.topology.route(src, dst, ()), paths, len(paths))

    def _refusal(
        self, ends: Path, paths: Sequence[Path], direct: int, decision: Decision | None = None
    ) -> Refusal:
        tightest, most = None, -math.inf
        at_ends = min((self._room(arc), arc) for arc in ends)
        for index, path in enumerate(paths):
            trunk = self._trunk if index >= direct else 0.0
            least, narrowest = at_ends
            for arc in path:
                room = self._room(arc, trunk)
                if room < least:
                    least, narrowest = room, arc
            if least > most:
                tightest, most = narrowest, least
        return Refusal(tightest, max(most, 0.0), decision)

    def _room(self, arc: int, trunk: float = 0.0, seen: Mapping[int, float] | None = None) -> float:
        """The arc's idle capacity, less the share `trunk` if it carries a direct reservation."""
        if not self.topology.up[arc]:
            return -math.inf
        limit = self.topology.capacity[arc] * self._usable
        if trunk and self._direct[arc] and limit < math.inf:
            limit *= 1 - trunk
        return limit - (seen or self._reserved)[arc]

    def _fits(
        self, arcs: Path, rate: float, trunk: float = 0.0, seen: Mapping[int, float] | None = None
    ) -> bool:
        for arc in arcs:
            room = self._room(arc, trunk, seen)
            if rate > room and not rate - room <= _ROUNDING * (self._reserved[arc] + rate):
                return False
        return True

    def _count(self, booking: _Booking, sign: int) -> None:
        amount = sign * int(booking.rate * _SCALE)
        for arc in booking.route:
            self._exact[arc] += amount
            self._reserved[arc] = self._exact[arc] / _SCALE
        if booking.direct:
            for arc in booking.path:
                self._direct[arc] += sign

    def _candidates(self, src: str, dst: str) -> Candidates:
        pair = self.topology.switch_of(src), self.topology.switch_of(dst)
        if pair not in self._cache:
            self._cache[pair] = find_candidates(self.topology, *pair, self._alternates)
        return self._cache[pair]

    def _is_direct(self, src: str, dst: str, path: Path) -> bool:
        return all(len(path) <= len(best) for best in self._candidates(src, dst).paths[:1])

    def _joins(self, src: str, dst: str, path: Path) -> bool:
        """Whether the path leads from the one host's present switch to the other's."""
        route = self.topology.route(src, dst, path)
        head, tail = self.topology.head, self.topology.tail
        return all(head[arc] == tail[following] for arc, following in zip(route, route[1:]))
