"""Keeps flows' reserved rates and admission control in step."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from fairlane.admission import Admission, Admitted, Refusal, RuleError
from fairlane.engine.classes import Classes
from fairlane.engine.columns import Bookings, FlowTable
from fairlane.engine.route.draft import Draft
from fairlane.engine.route.router import Router
from fairlane.engine.table import rows_of
from fairlane.model.network import Control
from fairlane.model.topology import Path
from fairlane.model.units import format_rate
from fairlane.routing import pinned_path, short_paths


class Guarantees:
    """Flows go by their rows, here and in the admission's books."""

    def __init__(self, router: Router, flows: FlowTable) -> None:
        self._router, self._flows = router, flows
        #: Verdicts, by the name of the class.
        self.admissions: Counter[str] = Counter()
        self.refusals: Counter[str] = Counter()
        self.control_changed()

    def control_changed(self) -> None:
        topology, control = self._router.topology, self._router.control
        #: Why a user's rule has given way to the default one.
        self.failure: RuleError | None = None
        self.admission = Admission.of(topology, replace(control, admission=Control.admission))
        try:
            self.admission = Admission.of(topology, control)
        except RuleError as error:
            self.failure = error
        for row in rows_of(self._flows.bookings.reserved > 0):
            self.restore(row, self._flows.routes.paths[row][0])

    def request(self, row: int, now: float) -> bool:
        """Judge a new attempt, and count the verdict."""
        self._flows.bookings.judged[row] = now
        admitted = self._book(row, self._pinned(row), learn=True)
        (self.admissions if admitted else self.refusals)[self._counted_as(row)] += 1
        return admitted

    def retry(self, row: int) -> bool:
        """Judge a flow again that is still waiting. Only a first success is counted."""
        first = not self._flows.bookings.displaced[row]
        admitted = self._book(row, self._pinned(row))
        self.admissions[self._counted_as(row)] += admitted and first
        return admitted

    def restore(self, row: int, path: Path | None) -> None:
        """Take back a flow that was admitted before, on its old path if that can be."""
        if path is None or not self._book(row, [path]):
            self._displace(row)
            self.retry(row)

    def release(self, row: int, verdict: Any = Bookings) -> None:
        """`verdict` is what the row is to show from now on."""
        self.admission.release(row)
        self._flows.bookings[[row]] = verdict

    def topology_changed(self) -> None:
        """Place anew what lost its path or its room, and bring back what a failure had moved."""
        bookings = self._flows.bookings
        for lost in self.admission.topology_changed():
            self._displace(lost)
        for row in rows_of((bookings.reserved > 0) & bookings.detoured):
            self._return(row)
        for row in self._oldest_first(rows_of(bookings.displaced)):
            self.retry(row)

    def pool_twins(self, classes: Classes) -> None:
        """Reservations for the very same traffic add up, as far as they share a path.

        The switches give all that traffic to the oldest of them.
        """
        flows, oldest = self._flows, dict[object, int]()
        reserved, paths = flows.bookings.reserved, flows.routes.paths
        for row in self._oldest_first(rows_of(flows.terms.standing)):
            reserved[row] = reserved[row] and flows.terms.policy[row].reserved
            first = oldest.setdefault(classes.by_name[flows.keys[row].traffic_class].match, row)
            if first != row and reserved[first] and paths[first][:1] == paths[row][:1]:
                reserved[first] += reserved[row]

    def along(self, row: int, switches: Sequence[str]) -> Path | None:
        """The path through these switches; of parallel links, the roomiest."""
        router, reserved_on = self._router, self.admission.reserved_on
        room = [usable - reserved_on(arc) for arc, usable in enumerate(router.usable.tolist())]
        return pinned_path(router.topology, *router.ends(self._flows.keys[row]), room, switches)

    def why_not(self, row: int) -> tuple[str, str | None, float] | None:
        """For a flow without its guarantee: why, the link that lacks room, and what would fit."""
        flows, key = self._flows, self._flows.keys[row]
        refusal = flows.bookings.refusal[row]
        if refusal is None:
            return None
        link = None if refusal.arc is None else self._router.topology.arc_name(refusal.arc)
        if refusal.decision and refusal.decision.declined:
            return (
                f"the admission rule {refusal.decision.rule} declined it",
                link,
                refusal.available,
            )
        tenant = flows.tenancy.of_host.get(key.src)
        lacking = f"link {link}"
        if link is None and tenant and flows.terms.policy[row].reserved > self._room_in_tenant(row):
            lacking = f"the tenant {tenant.name!r}, with a max of {format_rate(tenant.maximum)},"
        elif link is None:
            return f"no path leads from {key.src} to {key.dst}", None, 0.0
        # Rounded down, so that asking for the rate that is named succeeds.
        step = 10 ** max(0, math.floor(math.log10(max(refusal.available, 1))) - 2)
        fits = format_rate(math.floor(refusal.available / step + 1e-9) * step)
        asked = format_rate(flows.terms.policy[row].reserved)
        message = f"{lacking} lacks room for {asked}; at most {fits} would fit"
        return message, link, refusal.available

    def _room_in_tenant(self, row: int) -> float:
        """What the reserved rates of its tenant's other flows leave of the tenant's maximum."""
        flows = self._flows
        tenant = flows.tenancy.of_host.get(flows.keys[row].src)
        if tenant is None or tenant.maximum == math.inf:
            return math.inf
        others = flows.tenancy.holds(tenant, flows.terms.src)
        others[row] = False
        # Twins are pooled in the oldest of them, so the bookings would count some twice.
        booked = flows.terms.policy[others & (flows.bookings.reserved > 0)]
        return max(0.0, tenant.maximum - sum(policy.reserved for policy in booked))

    def _displace(self, row: Any) -> None:
        bookings = self._flows.bookings
        bookings.reserved[row], bookings.dropped[row] = 0.0, False
        bookings.displaced[row] = bookings.detoured[row] = True

    def _return(self, row: int) -> None:
        flows, pinned = self._flows, self._pinned(row)
        ends, hops = self._router.ends(flows.keys[row]), len(flows.routes.paths[row][0])
        better = pinned or [
            p for p in short_paths(self._router.topology, *ends, 8) if len(p) < hops
        ]
        if better and self._book(row, better, keep=True):
            flows.bookings.detoured[row] = len(flows.routes.paths[row][0]) > len(better[0])

    def _pinned(self, row: int) -> list[Path] | None:
        switches = self._flows.terms.policy[row].path
        path = self.along(row, switches) if switches else None
        return None if path is None else [path]

    def _book(
        self, row: int, paths: Sequence[Path] | None, learn: bool = False, keep: bool = False
    ) -> bool:
        """`keep`: a refusal leaves the flow as it is."""
        flows, bookings = self._flows, self._flows.bookings
        policy, (_, src, dst) = flows.terms.policy[row], flows.keys[row]
        room = self._room_in_tenant(row)
        answer: Admitted | Refusal | None = None
        if policy.reserved > room * (1 + 1e-9) and not keep:
            self.admission.release(row)
            answer = Refusal(None, room)
        try:
            answer = answer or self.admission.request(row, src, dst, policy.reserved, paths, learn)
        except RuleError as error:
            self.failure = error
            self.admission.use(Control.admission)
            return self._book(row, paths, keep=keep)
        bookings.decision[row] = answer.decision or bookings.decision[row]
        if isinstance(answer, Admitted):
            bookings.reserved[row], bookings.refusal[row] = policy.reserved, None
            bookings.displaced[row] = bookings.dropped[row] = False
            Draft(self._router, flows).move(row, answer.path)
        elif not keep:
            bookings.reserved[row], bookings.refusal[row] = 0.0, answer
            bookings.dropped[row] = policy.refused == "drop" and not bookings.displaced[row]
        return isinstance(answer, Admitted)

    def _counted_as(self, row: int) -> str:
        flows = self._flows
        return "reservation" if flows.terms.standing[row] else str(flows.keys[row].traffic_class)

    def _oldest_first(self, rows: list[int]) -> list[int]:
        return sorted(rows, key=self._flows.terms.number.__getitem__)
