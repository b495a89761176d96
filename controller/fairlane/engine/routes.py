"""Decides, round by round, which flows are due to be routed, reviewed or given further paths."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator
from operator import attrgetter, itemgetter

from fairlane.engine import placement, rerouting
from fairlane.engine.allocation import Allocation
from fairlane.engine.flow import Flow
from fairlane.engine.router import MANY_FLOWS, Router
from fairlane.routing import RULES

#: Flows that start within this many seconds of each other are routed as one cohort, in the order
#: of their classes, so that the jitter of their first packets does not decide the paths.
_TOGETHER, _COHORT_SECONDS, _COHORT_SIZE = 0.6, 3.5, 64
#: A demand that changes by this factor, and stays so, is a reason to look at routes again.
_DRIFT = 1.25
#: Small traffic below this rate is not worth a path of its own.
_TRIVIAL = 10e3
#: How many flows may get further paths, or a path for small traffic, in one round.
_BATCH = 128
#: However large the network, a round has this much effort left for reviews.
_LEAST_EFFORT = 20_000
#: Reviews leave this much effort to each flow's measuring and metering.
_MEASURING = 10


class Routes:
    """With steady traffic and topology nothing is due, so nothing moves."""

    def __init__(self, router: Router) -> None:
        self._router = router
        # Dictionaries serve as ordered sets.
        self._waiting: dict[Flow, None] = {}
        self._to_review: dict[Flow, None] = {}
        self._wavered: dict[Flow, None] = {}
        self._to_extend: dict[Flow, None] = {}
        self._small: dict[Flow, None] = {}
        self._arrivals: dict[Flow, float] = {}
        self._cohort: list[Flow] = []
        self._cohort_began = self._cohort_grew = -math.inf
        self._unsettled = self._tangled = self._moved = False
        #: Demands that have changed, since the last round, in a way that matters to other flows.
        self._drifts = 0

    @property
    def busy(self) -> bool:
        return self._unsettled or self._tangled or bool(self._to_review) or self.owes_paths

    @property
    def owes_paths(self) -> bool:
        return bool(self._waiting or self._to_extend)

    def unsettle(self) -> None:
        self._unsettled = True

    def wait(self, flow: Flow) -> None:
        """Have the flow routed afresh."""
        self._waiting[flow] = None
        self._unsettled = True

    def arrive(self, flow: Flow, now: float) -> None:
        """A flow has begun to send in bulk."""
        self._arrivals[flow] = flow.opened if now - flow.opened < _COHORT_SECONDS else now
        flow.reviewed, self._unsettled = flow.want, True

    def _form_cohorts(self) -> None:
        """By when flows opened, which on a busy machine is not the order in which they are seen."""
        arrivals, self._arrivals = self._arrivals, {}
        for flow, began in sorted(arrivals.items(), key=itemgetter(1)):
            together = began - self._cohort_grew < _TOGETHER and len(self._cohort) < _COHORT_SIZE
            if not together or began - self._cohort_began > _COHORT_SECONDS:
                self._cohort, self._cohort_began = [], began
            self._cohort.append(flow)
            self._cohort_grew, flow.cohort = max(self._cohort_grew, began), self._cohort_began
            self._waiting.update(dict.fromkeys(self._cohort))

    def leave(self, flow: Flow) -> None:
        for queue in (self._waiting, self._to_review, self._wavered, self._to_extend, self._small):
            queue.pop(flow, None)
        self._arrivals.pop(flow, None)
        if flow in self._cohort:
            self._cohort.remove(flow)
        self._unsettled |= flow.bulk

    def measured(self, flow: Flow, now: float, streams_before: int) -> None:
        if flow.streams > streams_before and placement.usable_paths(self._router, flow) > 1:
            self._to_extend[flow] = None
        if not flow.small_placed and flow.exempt + (0 if flow.bulk else flow.want) > _TRIVIAL:
            self._small[flow] = None
        if not flow.bulk:
            return
        want, was, drifted = flow.want, flow.reviewed, flow.drift
        flow.drift = 0 if want <= was * _DRIFT and was <= want * _DRIFT else flow.drift + 1
        young = flow.drift and now - self._cohort_began < _COHORT_SECONDS and flow in self._cohort
        if young:
            for member in self._cohort:
                self.wait(member)
        if young or flow.drift > 1:
            # Wavering round its share, it changes nothing for the others.
            self._drifts += min(want, was) * _DRIFT < flow.limit
            self._wavered[flow] = None
            if placement.usable_paths(self._router, flow) > 1:
                self._to_extend[flow] = None
            flow.reviewed, flow.drift = want, 0
        elif (flow.drift or drifted) and want == math.inf:
            # One poor reading is enough to cost it a further path.
            self._to_extend[flow] = None

    def update(self, flows: Collection[Flow], breathe: Callable[[], None]) -> None:
        """Route as much of what is due as the router's effort allows. `flows` all have a path."""
        router = self._router
        self._form_cohorts()
        # Among many flows some demand always changes, and any review begins by solving for all.
        few = len(flows) // MANY_FLOWS * 4
        self._unsettled |= self._drifts > few
        self._drifts = 0
        if len(self._wavered) > few:
            self._to_review.update(self._wavered)
            self._wavered = {}
        if not self.busy:
            return
        bulk = [flow for flow in flows if flow.bulk]
        if len(bulk) <= MANY_FLOWS:
            bulk.sort(key=attrgetter("cohort", "rank"))
        waiting = [f for f in self._waiting if f.paths and not f.reserved and (f.bulk or f.fixed)]
        if waiting:
            settled = [flow for flow in bulk if flow.reserved or flow not in self._waiting]
            waiting = placement.place(router, settled, waiting)
            if len(bulk) <= MANY_FLOWS:
                # All are reviewed anew, in an order that owes nothing to earlier rounds.
                self._to_review = {}
            breathe()
        self._waiting = dict.fromkeys(waiting)
        if self._unsettled:
            self._unsettled, self._tangled, self._moved = False, True, False
            self._to_review.update(dict.fromkeys(flow for flow in bulk if not flow.fixed))
            self._to_extend.update(
                dict.fromkeys(f for f in bulk if placement.usable_paths(router, f) > 1)
            )
            self._small.update(dict.fromkeys(flow for flow in flows if flow.small_placed))
        if not waiting:
            self._improve(bulk, breathe)
        candidates = [flow for flow in _take(self._to_extend) if flow.bulk and flow.paths]
        if candidates:
            placement.extend(router, bulk, candidates)
            breathe()

    def place_small(self, allocation: Allocation) -> bool:
        """Returns whether any flow's small traffic moved."""
        flows = [flow for flow in _take(self._small) if flow.paths]
        before = [(flow.small_path, flow.paths[0]) for flow in flows]
        if flows:
            placement.place_small(self._router, allocation, flows)
        return before != [(flow.small_path, flow.paths[0]) for flow in flows]

    def _improve(self, bulk: list[Flow], breathe: Callable[[], None]) -> None:
        router = self._router
        if not bulk or not (self._to_review or self._tangled):
            self._to_review, self._tangled = {}, False
            return
        now = router.allocate(bulk)
        many = len(bulk) > MANY_FLOWS and RULES[router.control.routing].adaptive
        while True:
            before = now
            batch = many and bool(self._to_review)
            if batch:
                # One pass for each change: among so many, some move would always call for another.
                due = self._due(now, breathe)
                before = now = rerouting.review_many(router, bulk, due, now, self._to_review)
            elif self._to_review:
                # The newest first: of two flows in each other's way, the newcomer moves.
                flow, _ = self._to_review.popitem()
                if flow in now.position and not flow.fixed:
                    now = rerouting.review(router, bulk, flow, now)
            else:
                untangled = rerouting.untangle(router, bulk, now, breathe)
                now, self._tangled = untangled or now, untangled is None
            self._moved |= now is not before
            breathe()
            # A pass is finished before the next begins, however many rounds that takes.
            finished = not (self._to_review or self._tangled)
            if finished:
                self._unsettled, self._moved = self._unsettled or self._moved, False
            if router.effort <= 0 or batch or finished:
                return

    def _due(self, now: Allocation, breathe: Callable[[], None]) -> Iterator[Flow]:
        """The flows to review, while effort lasts. The oldest first, so that each has its turn."""
        least = min(_MEASURING * len(now.flows), self._router.effort - _LEAST_EFFORT)
        for flow in list(self._to_review):
            if self._router.effort <= least:
                return
            del self._to_review[flow]
            if flow in now.position and not flow.fixed:
                yield flow
                breathe()


def _take(queue: dict[Flow, None]) -> list[Flow]:
    batch = [flow for flow, _ in zip(queue, range(_BATCH))]
    for flow in batch:
        del queue[flow]
    return batch
