"""Explicit reservations: each is a class of its own, with one flow that stands until released."""

from __future__ import annotations

import difflib
from collections.abc import Callable
from dataclasses import replace

from fairlane.engine.engine import Engine
from fairlane.engine.flow import Flow, FlowKey
from fairlane.model.errors import InputError
from fairlane.model.policy import TrafficClass
from fairlane.model.reservation import Conflict, NotFound, Refused, Reservation
from fairlane.views.records import ReservationRecord
from fairlane.views.report import match_record, refusal_record, unless_infinite

MAX_RESERVATIONS = 10_000


class Reservations:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.held: dict[str, Reservation] = {}
        self._flows: dict[str, Flow] = {}
        self.class_of: Callable[[Reservation], TrafficClass] = Reservation.as_class

    def reserve(self, now: float, reservation: Reservation) -> bool:
        """Admit it or raise. False: it repeats one that is held."""
        held = self.held.get(reservation.id)
        if held is not None:
            if held.same_request(reservation):
                return False
            raise Conflict(f"reservation {reservation.id!r} exists, with other settings")
        self._check(reservation)
        flow = self._add(now, reservation)
        if not self._engine.guarantees.request(flow, now):
            refusal = refusal_record(self._engine.topology, flow)
            assert refusal is not None
            self.release(reservation.id)
            raise Refused(refusal["message"], refusal["link"], refusal["available"])
        self.held[reservation.id] = replace(reservation, path=self._path(flow))
        self._engine.set_first_limit(flow)
        self._engine.announce(flow)
        self._engine.hurry = True
        return True

    def restore(self, now: float, reservation: Reservation) -> None:
        """Take back a stored one. If it no longer fits it is displaced, never lost."""
        engine = self._engine
        if not self.can_place(reservation):
            self.held[reservation.id] = reservation
            return
        flow = self._add(now, reservation)
        reserved_on = engine.guarantees.admission.reserved_on
        room = [usable - reserved_on(arc) for arc, usable in enumerate(engine.router.usable)]
        path = engine.router.along(reservation.path, engine.router.ends(flow), room)
        engine.guarantees.restore(flow, path)
        engine.set_first_limit(flow)
        engine.announce(flow)

    def can_place(self, reservation: Reservation) -> bool:
        hosts = self._engine.topology.uplink
        return reservation.src in hosts and reservation.dst in hosts

    def upkeep(self, now: float) -> list[Reservation]:
        """Place those whose hosts have turned up. Returns those whose path has changed."""
        moved = []
        for name, reservation in list(self.held.items()):
            flow = self.flow_of(name)
            if flow is None and self.can_place(reservation):
                self.restore(now, reservation)
            elif flow is not None and flow.reserved and self._path(flow) != reservation.path:
                self.held[name] = replace(reservation, path=self._path(flow))
                moved.append(self.held[name])
        return moved

    def release(self, name: str) -> None:
        if name not in self.held:
            raise NotFound(f"there is no reservation {name!r}")
        flow = self.flow_of(name)
        if flow is not None:
            self._engine.remove_flow(flow)
        self._flows.pop(name, None)
        del self.held[name]

    def flow_of(self, name: str) -> Flow | None:
        flow = self._flows.get(name)
        return flow if flow and self._engine.flows.get(flow.key) is flow else None

    def record(self, name: str) -> ReservationRecord:
        held, flow = self.held[name], self.flow_of(name)
        active = flow is not None and flow.reserved > 0
        match = match_record(replace(held.match, src=None, dst=None))
        return {
            "id": name,
            "src": held.src,
            "dst": held.dst,
            "rate": held.rate,
            "match": match,
            "weight": held.weight,
            "max": unless_infinite(held.maximum),
            "created": held.created,
            "expires": held.expires,
            "state": "active" if active else "displaced",
            "path": list(self._path(flow)) if flow and active else [],
            "refusal": refusal_record(self._engine.topology, flow)
            if flow
            else {"link": None, "available": 0.0, "message": "one of its hosts is not known"},
            "measured": flow.measured if flow else 0.0,
        }

    def _path(self, flow: Flow) -> tuple[str, ...]:
        topology = self._engine.topology
        return tuple(topology.switches_on(topology.switch_of(flow.key.src), flow.paths[0]))

    def _add(self, now: float, reservation: Reservation) -> Flow:
        traffic_class = self.class_of(reservation)
        self._engine.classes.add_reservation(traffic_class)
        self._engine.changes.classes = True
        key = FlowKey(traffic_class.name, reservation.src, reservation.dst)
        self.held[reservation.id] = reservation
        flow = self._flows[reservation.id] = self._engine.add_flow(now, key, standing=True)
        return flow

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
