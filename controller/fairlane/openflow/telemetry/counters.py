"""Asks the switches for their counters, and keeps what each has gained since it was last used."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from fairlane.engine.flow import Usage
from fairlane.openflow.compile import pipeline
from fairlane.openflow.inventory.switch import Switch
from fairlane.openflow.protocol import replies, wire
from fairlane.openflow.protocol.entries import COUNTED, OURS, group_key, is_ours, meter_key


class Tally:
    """One meter's or rule's counters, added up over a window."""

    __slots__ = (
        "age",
        "at",
        "bits",
        "changed",
        "dropped",
        "last_dropped",
        "last_packets",
        "last_size",
        "latest",
        "moved",
        "packets",
        "seconds",
    )

    def __init__(self) -> None:
        #: Packets, bytes and dropped bytes at the time `at`. The bytes are infinite until known.
        self.last_packets, self.last_size, self.last_dropped = 0, math.inf, 0
        self.at = self.changed = 0.0
        #: The age that the switch gave for it at that time; its clock has no network in between.
        self.age: float | None = None
        #: Packets, bits and seconds between the last two readings; and when bytes last came.
        self.latest, self.moved = (0, 0.0, 0.0), 0.0
        self.clear()

    def clear(self) -> None:
        self.packets = 0
        self.bits = self.dropped = self.seconds = 0.0

    def restart(self, now: float) -> None:
        """The switch has just set its counters to 0."""
        self.last_packets = self.last_size = self.last_dropped = 0
        self.at, self.changed, self.age = now, now, None
        self.moved = self.moved or now

    def add(self, packets: int, size: int, dropped: int, age: float | None, now: float) -> None:
        if size >= self.last_size:
            seconds = now - self.at
            if age and self.age and abs(age - self.age - seconds) < 0.5:
                seconds = age - self.age
            if seconds > 0:
                count, bits = packets - self.last_packets, 8 * (size - self.last_size)
                self.latest = count, bits, seconds
                self.packets += count
                self.bits += bits
                self.dropped += 8 * (dropped - self.last_dropped)
                self.seconds += seconds
        if size != self.last_size:
            self.moved = now
        self.last_packets, self.last_size, self.last_dropped = packets, size, dropped
        self.at, self.age = now, age

    def usage(self, scale: float) -> Usage:
        if not self.seconds:
            return Usage()
        scale /= self.seconds
        passed = self.bits - self.dropped if self.bits > self.dropped else 0.0
        return Usage(self.bits * scale, passed * scale)

    @property
    def packet_size(self) -> float:
        return self.bits / 8 / self.packets if self.packets > 0 else 0.0


class Counters:
    """The tallies of one switch."""

    def __init__(self, switch: Switch, clock: Callable[[], float]) -> None:
        self.switch, self._clock = switch, clock
        #: By the key of the entry.
        self.tallies: dict[int, Tally] = {}
        #: For select groups, by their number: one for each bucket.
        self.buckets: dict[int, list[Tally]] = {}
        #: The rate that each port sends, and receives.
        self.ports: dict[int, tuple[float, float]] = {}
        #: Some flow has no meter, so the counters of flows' rules are needed.
        self.needs_rules = False
        self.due = 0
        #: The time that the answers to the latest request took to decode.
        self.decoding = 0.0
        self._octets: dict[int, tuple[int, int]] = {}
        self._octets_at = 0.0
        self._restarted: list[Tally] = []
        switch.on_sent, switch.on_confirmed = self._sent, self._confirmed

    def tally(self, key: int) -> Tally:
        found = self.tallies.get(key)
        if found is None:
            found = self.tallies[key] = Tally()
        return found

    def reconnected(self) -> None:
        """Answers that were due will not come."""
        self.due, self.ports, self._restarted = 0, {}, []

    def ask(self, everything: bool) -> None:
        """Otherwise only for the counters of whole flows."""
        session = self.switch.session
        if session is None or not self.switch.read or self.due:
            return
        requests: list[tuple[int, bytes, Callable[[bytes, float, float], None]]] = []
        if everything:
            requests.append((wire.PORT_STATS, wire.which(wire.ANY), self._take_ports))
        if self.tallies:
            tables = [pipeline.CONNECTION] * everything + [pipeline.FLOW] * self.needs_rules
            for table in tables:
                which = wire.which_rules(table, OURS | COUNTED)
                requests.append((wire.FLOW_STATS, which, self._take_rules))
            if self.switch.has_meters:
                requests.append((wire.METER_STATS, wire.which(wire.ALL_METERS), self._take_meters))
        if everything and self.buckets and self.switch.has_groups:
            requests.append((wire.GROUP_STATS, wire.which(wire.ALL_GROUPS), self._take_groups))
        self.due, self.decoding = len(requests), 0.0
        for kind, body, take in requests:
            session.ask(kind, body, partial(self._answered, take, self._clock()))

    def _answered(
        self,
        take: Callable[[bytes, float, float], None],
        asked: float,
        body: bytes | None,
        now: float,
    ) -> None:
        self.due = max(0, self.due - 1)
        if body is not None:
            began = self._clock()
            take(body, asked, now)
            self.decoding += self._clock() - began

    def _sent(self, key: int, new: bool) -> None:
        # Open vSwitch zeroes a meter's counters whenever it changes. Others may or may not.
        tally = self.tallies.get(key)
        if tally is None:
            restarted = self.buckets.get(key ^ group_key(0), [])
        else:
            restarted = [tally] if new or (not is_ours(key) and self.switch.open_vswitch) else []
        for each in restarted:
            each.restart(self._clock())
        self._restarted += restarted

    def _confirmed(self, now: float) -> None:
        """A busy switch begins to count well after it was told to. Its barrier reply says when."""
        for tally in self._restarted:
            if tally.at == tally.changed:
                tally.at = now
        self._restarted = []

    def _take_meters(self, body: bytes, asked: float, now: float) -> None:
        tallies, kind = self.tallies, meter_key(0)
        for meter, packets, size, dropped, age in replies.meter_counters(body):
            tally = tallies.get(kind | meter)
            if tally is not None and tally.changed <= asked:
                tally.add(packets, size, dropped, age, now)

    def _take_rules(self, body: bytes, asked: float, now: float) -> None:
        tallies = self.tallies
        for cookie, packets, size in replies.rule_counters(body):
            tally = tallies.get(cookie)
            if tally is not None and tally.changed <= asked:
                tally.add(packets, size, 0, None, now)

    def _take_groups(self, body: bytes, asked: float, now: float) -> None:
        for group, sizes in replies.bucket_counters(body):
            for tally, size in zip(self.buckets.get(group, ()), sizes):
                if tally.changed <= asked:
                    tally.add(0, size, 0, None, now)

    def _take_ports(self, body: bytes, asked: float, now: float) -> None:
        old, seconds = self._octets, now - self._octets_at
        self._octets = {
            port: (sent, received) for port, received, sent in replies.port_counters(body)
        }
        self._octets_at = now
        self.ports = {
            port: (
                max(0, sent - old[port][0]) * 8 / seconds,
                max(0, got - old[port][1]) * 8 / seconds,
            )
            for port, (sent, got) in self._octets.items()
            if port in old and seconds > 0
        }
