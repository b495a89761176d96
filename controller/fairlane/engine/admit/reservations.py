"""Explicit reservations: each is a class of its own, with one flow that stands until released."""

from __future__ import annotations

import difflib
from collections.abc import Callable
from dataclasses import replace

from fairlane.engine.events import Engine
from fairlane.engine.flow import FlowKey
from fairlane.model.errors import InputError
from fairlane.model.policy import TrafficClass
from fairlane.model.reservation import Conflict, NotFound, Refused, Reservation

MAX_RESERVATIONS = 10_000


class Reservations:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.held: dict[str, Reservation] = {}
        self.class_of: Callable[[Reservation], TrafficClass] = Reservation.as_class

    def reserve(self, now: float, reservation: Reservation) -> bool:
        """Admit it or raise. False: it repeats one that is held."""
        held = self.held.get(reservation.id)
        if held is not None:
            if held.same_request(reservation):
                return False
            raise Conflict(f"reservation {reservation.id!r} exists, with other settings")
        self._check(reservation)
        row, guarantees = self._add(now, reservation), self._engine.guarantees
        if not guarantees.request(row, now):
            why_not = guarantees.why_not(row)
            assert why_not is not None
            self.release(reservation.id)
            raise Refused(*why_not)
        self.held[reservation.id] = replace(reservation, path=self.path_of(row))
        self._engine.set_first_limit(row)
        self._engine.hurry = True
        return True

    def restore(self, now: float, reservation: Reservation) -> None:
        """Take back a stored one. If it no longer fits it is displaced, never lost."""
        self.held[reservation.id], guarantees = reservation, self._engine.guarantees
        if self.can_place(reservation):
            row = self._add(now, reservation)
            guarantees.restore(row, guarantees.along(row, reservation.path))
            self._engine.set_first_limit(row)

    def can_place(self, reservation: Reservation) -> bool:
        hosts = self._engine.topology.uplink
        return reservation.src in hosts and reservation.dst in hosts

    def upkeep(self, now: float) -> list[Reservation]:
        """Place those whose hosts have turned up. Returns those whose path has changed."""
        moved = []
        for name, reservation in list(self.held.items()):
            row = self.row_of(name)
            if row is None:
                self.restore(now, reservation)
            elif self.path_of(row) not in ((), reservation.path):
                self.held[name] = replace(reservation, path=self.path_of(row))
                moved.append(self.held[name])
        return moved

    def release(self, name: str) -> None:
        if name not in self.held:
            raise NotFound(f"there is no reservation {name!r}")
        row = self.row_of(name)
        self._engine.end([] if row is None else [row])
        del self.held[name]

    def row_of(self, name: str) -> int | None:
        """That of its flow; None until both its hosts are known."""
        held = self.held.get(name)
        key = held and FlowKey(f"reservation:{name}", held.src, held.dst)
        return self._engine.flows.rows.get(key) if key else None

    def path_of(self, row: int) -> tuple[str, ...]:
        """The switches on which it has its guarantee; none while it is displaced."""
        flows, topology = self._engine.flows, self._engine.topology
        if not flows.bookings.reserved[row]:
            return ()
        ingress = topology.switch_of(flows.keys[row].src)
        return tuple(topology.switches_on(ingress, flows.routes.paths[row][0]))

    def _add(self, now: float, reservation: Reservation) -> int:
        self.held[reservation.id] = reservation
        return self._engine.add_reservation(now, self.class_of(reservation))

    def _check(self, reservation: Reservation) -> None:
        hosts = self._engine.topology.uplink
        for host in (reservation.src, reservation.dst):
            if host not in hosts:
                close = difflib.get_close_matches(host, list(hosts), 1)
                hint = f"; did you mean {close[0]!r}?" if close else ""
                raise InputError(f"unknown host {host!r}{hint}")
        if reservation.src == reservation.dst:
            raise InputError("a reservation needs two different hosts")
        if reservation.as_class().name in self._engine.classes.by_name:
            raise Conflict(f"a class of the network file is named {reservation.as_class().name!r}")
        if len(self.held) >= MAX_RESERVATIONS:
            raise Conflict(f"there are {MAX_RESERVATIONS} reservations, which is the most")
