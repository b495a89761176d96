"""A reservation takes traffic over from its classes, and goes on treating it as they did."""

from __future__ import annotations

import ipaddress
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace

from fairlane.engine.classes import PROTOCOLS, prefix_of
from fairlane.engine.events import Engine
from fairlane.model.network import Network
from fairlane.model.policy import DEFAULT_CLASS, Match, TrafficClass
from fairlane.model.ports import port_ranges
from fairlane.model.reservation import Reservation


class Takeover:
    """`addresses` gives a host's IP addresses, for classes that match on a prefix."""

    def __init__(
        self,
        engine: Engine,
        held: Mapping[str, Reservation],
        network: Callable[[], Network],
        addresses: Callable[[str], Iterable[str | bytes]],
    ) -> None:
        self._engine, self._held = engine, held
        self._network, self._addresses = network, addresses

    def completed(
        self, asked: Reservation, keep: Collection[str], runs: Callable[[str], bool]
    ) -> Reservation:
        """With its traffic's `weight` or `maximum`, as `keep` names them.

        `runs` says whether a class has a bulk flow between the two hosts. Several such flows
        become one, which needs the sum of their weights to get what they got.
        """
        source = self._held.get(asked.id)
        if source is None:
            wider = [
                other
                for other in self._held.values()
                if (other.src, other.dst) == (asked.src, asked.dst)
                and _covers(other.match, asked.match)
            ]
            source = max(wider, key=self._priority, default=None)
        if source is not None:
            weight, maximum = source.weight, source.maximum
        else:
            reached = list(self._reached(asked))
            taken = [each for each in reached if runs(each.name)] or _likely(asked, reached)
            weight = sum(each.policy.weight for each in taken)
            maximum = sum(each.policy.maximum for each in taken)
        maximum = max(maximum, asked.rate)
        return replace(
            asked,
            weight=weight if "weight" in keep else asked.weight,
            maximum=maximum if "maximum" in keep else asked.maximum,
        )

    def class_of(self, reservation: Reservation) -> TrafficClass:
        """Its class, which splits, marks and is pinned as its traffic's classes agree to.

        That follows from the network file alone, so it is the same after a restart.
        """
        own, ways = reservation.as_class(), {}
        taken = _likely(reservation, list(self._reached(reservation)))
        for key in ("split", "resequence", "mark", "path"):
            value, *others = {getattr(each.policy, key) for each in taken}
            if not others:
                ways[key] = value
        return replace(own, policy=replace(own.policy, **ways))

    def heir(self, flow: str) -> Reservation | None:
        """The reservation that takes traffic of the flow of this name."""
        named = self._engine.classes.by_name.get(flow)
        for held in self._held.values():
            name = flow.removesuffix(f":{held.src}->{held.dst}")
            between = name != flow or (named is not None and _names_hosts(named, held))
            if between and any(each.name == name for each in self._reached(held)):
                return held
        return None

    def _reached(self, reservation: Reservation) -> Iterator[TrafficClass]:
        """The file's classes that it takes traffic from. The last has all that the others leave."""
        classes = self._engine.classes
        for listed in self._network().classes:
            match = listed.match
            if (
                classes.priority.get(listed.name)
                and self._means(match.src, reservation.src)
                and self._means(match.dst, reservation.dst)
                and _overlaps(match, reservation.match)
            ):
                yield classes.by_name[listed.name]
                if _covers(match, reservation.match):
                    return
        yield classes.by_name[DEFAULT_CLASS.name]

    def _means(self, text: str | None, host: str) -> bool:
        prefix = prefix_of(text)
        if prefix is None:
            return text in (None, host)
        return any(ipaddress.ip_address(address) in prefix for address in self._addresses(host))

    def _priority(self, held: Reservation) -> int:
        return self._engine.classes.priority.get(held.as_class().name, 0)


def _likely(reservation: Reservation, reached: list[TrafficClass]) -> list[TrafficClass]:
    """Before any traffic is seen: the classes made for these two hosts, else the widest."""
    return [each for each in reached if _names_hosts(each, reservation)] or reached[-1:]


def _names_hosts(traffic_class: TrafficClass, reservation: Reservation) -> bool:
    return (traffic_class.match.src, traffic_class.match.dst) == (reservation.src, reservation.dst)


def _ranges(match: Match) -> Iterator[tuple[tuple[int, int], ...]]:
    return map(port_ranges, (match.src_port, match.dst_port, match.dscp))


def _overlaps(one: Match, other: Match) -> bool:
    shared = set(PROTOCOLS[one.protocol]) & set(PROTOCOLS[other.protocol])
    return bool(shared) and all(
        any(a[0] <= b[1] and b[0] <= a[1] for a in ours for b in theirs)
        for ours, theirs in zip(_ranges(one), _ranges(other))
    )


def _covers(wide: Match, narrow: Match) -> bool:
    return set(PROTOCOLS[narrow.protocol]) <= set(PROTOCOLS[wide.protocol]) and all(
        any(a[0] <= b[0] and b[1] <= a[1] for a in outer)
        for outer, inner in zip(_ranges(wide), _ranges(narrow))
        for b in inner
    )
