"""Finds the cables between switches.

Signed probes find a cable, and it must carry them both ways. After that only port status ends
it: a congested link loses probes, and must not be taken for a dead one.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

from fairlane.openflow import frames, wire
from fairlane.openflow.switch import Switch

End = tuple[Switch, int]

#: A port that has answered no probe for this long is taken to lead to hosts.
SETTLE = 0.25
#: A port is probed often for this long after it or its switch has come up; later, seldom.
_EAGER, _OFTEN, _SELDOM = 3.0, 0.2, 5.0
_PROBE_LIFE = 2.0


@dataclass(eq=False)
class Cable:
    ends: tuple[End, End]
    #: False from a port's going down until a probe crosses again.
    working: bool = True
    #: Since when it has had to prove itself again.
    doubted: float | None = None
    heard: set[End] = field(default_factory=set)


class Discovery:
    def __init__(self, switches: Mapping[str, Switch]) -> None:
        self._switches = switches
        self.cables: dict[End, Cable] = {}
        #: Whether hosts are known at a port, and whether the file puts one of them there.
        self.hosts_at: Callable[[End], tuple[bool, bool]] = lambda end: (False, False)
        self.on_change: Callable[[Cable], None] = lambda cable: None
        self.settled_at = 0.0
        self._secret = os.urandom(16)
        self._by_number: dict[int, Switch] = {}
        self._since: dict[End, float] = {}
        self._halves: dict[End, tuple[End, float]] = {}
        self._next_probe = self._next_sweep = 0.0

    def is_cabled(self, end: End) -> bool:
        return end in self.cables

    def neighbour(self, switch: Switch, port: int) -> Switch | None:
        cable = self.cables.get((switch, port))
        return cable.ends[cable.ends[0] == (switch, port)][0] if cable else None

    def is_settled(self, end: End, now: float) -> bool:
        return now - self._since.get(end, -SETTLE) >= SETTLE

    def open_ends(self, switch: Switch) -> Iterator[End]:
        """The ports that are up and lead to no switch."""
        for number, port in switch.ports.items():
            if port.up and number < wire.MAX_PORT and (switch, number) not in self.cables:
                yield switch, number

    def switch_up(self, switch: Switch, now: float) -> None:
        self._by_number[switch.number] = switch
        for end in [end for end in self.cables if end[0] is switch]:
            if end[1] not in switch.ports:
                self.port_changed(end, now)
        for number in switch.ports:
            if number < wire.MAX_PORT:
                self.port_changed((switch, number), now)

    def forget(self, switch: Switch) -> None:
        for cable in {cable for end, cable in self.cables.items() if end[0] is switch}:
            self._remove(cable)
        self._by_number.pop(switch.number, None)

    def port_changed(self, end: End, now: float) -> None:
        switch, port = end
        cable = self.cables.get(end)
        if cable and port not in switch.ports:
            self._remove(cable)
        elif cable:
            cable.doubted, cable.heard = now, set()
            if cable.working and not switch.is_up(port):
                cable.working = False
                self.on_change(cable)
        if switch.is_up(port):
            self._since[end] = now
            self.settled_at = now + SETTLE
            self._probe(end, now)
        else:
            self._since.pop(end, None)
            self._halves.pop(end, None)

    def take_probe(self, end: End, data: bytes, now: float) -> None:
        claim = frames.read_link_probe(self._secret, data)
        if claim is None or now - claim[2] > _PROBE_LIFE or claim[0] not in self._by_number:
            return
        origin = self._by_number[claim[0]], claim[1]
        if origin == end or not origin[0].is_up(origin[1]) or not end[0].is_up(end[1]):
            return
        cable = self.cables.get(end)
        if cable and origin in cable.ends:
            cable.heard.add(end)
            if len(cable.heard) < 2:
                self._probe(end, now)
            elif cable.doubted is not None:
                cable.doubted, was_working, cable.working = None, cable.working, True
                if not was_working:
                    self.on_change(cable)
        elif self._is_credible(origin, end, now):
            self._halves[end] = origin, now
            back, when = self._halves.get(origin, (None, 0.0))
            if back == end and now - when < _PROBE_LIFE:
                self._add(origin, end)
            else:
                self._probe(end, now)

    def tick(self, now: float) -> None:
        if now < self._next_probe:
            return
        self._next_probe = now + _OFTEN
        self._since = {end: since for end, since in self._since.items() if now - since < _EAGER}
        ends = {end for end in self._since if end not in self.cables}
        for end, cable in list(self.cables.items()):
            if cable.doubted is None or end not in self.cables or not end[0].is_up(end[1]):
                continue
            if not all(switch.session for switch, _ in cable.ends):
                cable.doubted = now
            elif now - cable.doubted > _EAGER:
                self._remove(cable)
            else:
                ends.add(end)
        if now >= self._next_sweep:
            self._next_sweep = now + _SELDOM
            for switch in self._switches.values():
                ends.update(end for end in self.open_ends(switch) if not self.hosts_at(end)[0])
        for end in ends:
            self._probe(end, now)

    def _is_credible(self, a: End, b: End, now: float) -> bool:
        """Hosts can pass genuine probes between them, so a port in use keeps its nature.

        But hosts do seem to be at a link while the switch behind it has not yet connected,
        and a port that has just come up may have a new cable, unless the file's host was there.
        """
        newcomer = any(now - switch.since < _EAGER for switch, _ in (a, b))
        for end in (a, b):
            cable = self.cables.get(end)
            if cable and cable.doubted is None:
                return False
            has_hosts, listed = self.hosts_at(end)
            if listed or (has_hosts and not newcomer and end not in self._since):
                end[0].complain(f"port {end[1]} has hosts and passes on probes; it is no link")
                return False
        return True

    def _add(self, a: End, b: End) -> None:
        for end in (a, b):
            self._halves.pop(end, None)
            if end in self.cables:
                self._remove(self.cables[end])
        cable = self.cables[a] = self.cables[b] = Cable((a, b), heard={a, b})
        self.on_change(cable)

    def _remove(self, cable: Cable) -> None:
        for end in cable.ends:
            del self.cables[end]
        cable.working = False
        self.on_change(cable)

    def _probe(self, end: End, now: float) -> None:
        switch, port = end
        switch.emit([port], frames.link_probe(self._secret, switch.number, port, now))
