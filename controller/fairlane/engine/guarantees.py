"""Keeps flows' reserved rates and admission control in step."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence

from fairlane.admission import Admission, Admitted
from fairlane.engine.flow import Flow
from fairlane.engine.router import Router
from fairlane.model.topology import Path
from fairlane.routing import short_paths


class Guarantees:
    def __init__(self, router: Router) -> None:
        self._router = router
        self.admission = Admission.of(router.topology, router.control)
        #: Verdicts, by the name of the class.
        self.admissions: Counter[str] = Counter()
        self.refusals: Counter[str] = Counter()

    def request(self, flow: Flow, now: float) -> bool:
        """Judge a new attempt, and count the verdict."""
        flow.judged = now
        admitted = self._try(flow, learn=True)
        (self.admissions if admitted else self.refusals)[_counted_as(flow)] += 1
        return admitted

    def retry(self, flow: Flow) -> bool:
        """Judge a flow again that is still waiting. Only success is counted."""
        waiting = not flow.displaced
        admitted = self._try(flow, learn=False)
        self.admissions[_counted_as(flow)] += admitted and waiting
        return admitted

    def restore(self, flow: Flow, path: Path | None) -> None:
        """Take back a flow that was admitted before, on its old path if that can be."""
        if path is None or not self._book(flow, [path], learn=False):
            flow.displaced = flow.detoured = True
            self._try(flow, learn=False)

    def release(self, flow: Flow) -> None:
        self.admission.release(flow)
        flow.reserved, flow.refusal, flow.displaced = 0.0, None, False

    def topology_changed(self, flows: Iterable[Flow]) -> None:
        """Place anew what lost its path or its room, and bring back what a failure had moved."""
        for flow in self.admission.topology_changed():
            assert isinstance(flow, Flow)
            flow.reserved, flow.displaced, flow.detoured = 0.0, True, True
        for flow in flows:
            if flow.reserved and flow.detoured:
                self._return(flow)
        for flow in flows:
            if flow.displaced:
                self._try(flow, learn=False)

    def control_changed(self, flows: Iterable[Flow]) -> None:
        self.admission = Admission.of(self._router.topology, self._router.control)
        for flow in flows:
            if flow.reserved:
                self.restore(flow, flow.paths[0])

    def _return(self, flow: Flow) -> None:
        pinned = self._pinned(flow)
        if pinned:
            flow.detoured = not self._book(flow, pinned, learn=False, keep=True)
            return
        paths = short_paths(self._router.topology, *self._router.ends(flow), 8)
        shorter = [path for path in paths if len(path) < len(flow.paths[0])]
        if shorter and self._book(flow, shorter, learn=False, keep=True):
            flow.detoured = len(flow.paths[0]) > len(shorter[0])

    def _try(self, flow: Flow, learn: bool) -> bool:
        return self._book(flow, self._pinned(flow), learn)

    def _pinned(self, flow: Flow) -> list[Path] | None:
        if flow.policy.path is None:
            return None
        reserved_on = self.admission.reserved_on
        room = [usable - reserved_on(arc) for arc, usable in enumerate(self._router.usable)]
        path = self._router.pinned(flow, room)
        return None if path is None else [path]

    def _book(
        self, flow: Flow, paths: Sequence[Path] | None, learn: bool, keep: bool = False
    ) -> bool:
        rate = flow.policy.reserved
        answer = self.admission.request(flow, flow.key.src, flow.key.dst, rate, paths, learn)
        if isinstance(answer, Admitted):
            flow.reserved, flow.refusal, flow.displaced = rate, None, False
            flow.move_to(answer.path)
            return True
        if not keep:
            flow.reserved, flow.refusal = 0.0, answer
        return False


def pool_twins(flows: Iterable[Flow], match_of: dict[Flow, object]) -> None:
    """Reservations for the very same traffic add up, as far as they share a path.

    The switches give all that traffic to the oldest of them.
    """
    oldest: dict[object, Flow] = {}
    for flow in flows:
        if flow.reserved:
            flow.reserved = flow.policy.reserved
        first = oldest.setdefault(match_of[flow], flow)
        if first is not flow and first.reserved and first.paths[:1] == flow.paths[:1]:
            first.reserved += flow.reserved


def _counted_as(flow: Flow) -> str:
    return "reservation" if flow.standing else flow.key.traffic_class
