"""Moves flows to better first paths.

Every move raises one score by a clear margin, or saves hops without lowering it. So with steady
demands no routing comes back, and flows cannot oscillate.
"""

from __future__ import annotations

import math
import random
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from fairlane.engine.allocation import Allocation, route_of
from fairlane.engine.flow import Flow
from fairlane.engine.router import MANY_FLOWS, Router
from fairlane.fairness import Incidence, water_fill
from fairlane.model.topology import Path
from fairlane.routing import RULES

#: The local search takes at most this many steps, and this many that find nothing better.
_SEARCH_STEPS, _STALLED = 4000, 1000
_NOISE = 1e-6


def review(router: Router, flows: list[Flow], flow: Flow, now: Allocation) -> Allocation:
    """Ask the rule again for one flow, and move it if that is better for all. Returns the rates."""
    path, detour = flow.paths[0], _is_detour(router, flow)
    if not RULES[router.control.routing].adaptive:
        if detour:
            flow.move_to(router.search(flow, ()) or path)
        return now
    if not detour and now.rates[0][now.position[flow]] >= flow.want * (1 - _NOISE):
        return now
    others = router.allocate([other for other in flows if other is not flow])
    choice = router.search(flow, others.shares().new_flow_rate(flow.policy.weight).tolist())
    if choice is None or choice == path:
        return now
    return _attempt(router, flows, {flow: choice}, now)


def review_many(
    router: Router, flows: list[Flow], due: Iterable[Flow], now: Allocation, later: dict[Flow, None]
) -> Allocation:
    """`review` for a network in which exact rates for each move would take too long.

    A flow moves only to links that offer a newcomer clearly more than the flow has, and that no
    other move takes. So no move spoils another, and one solution confirms them all. A flow
    whose choice is taken goes into `later`.
    """
    shares, rates, gain = now.shares(), now.rates[0].tolist(), router.control.gain
    offers: dict[float, list[float]] = {}
    moves: dict[Flow, Path] = {}
    taken: set[int] = set()
    for flow in due:
        router.effort -= 10
        path, rate, weight = flow.paths[0], rates[now.position[flow]], flow.policy.weight
        if rate >= flow.want * (1 - _NOISE) and not _is_detour(router, flow):
            continue
        if weight not in offers:
            router.effort -= len(flows) / 4
            offers[weight] = shares.new_flow_rate(weight).tolist()
        offer = offers[weight]
        # On its own links the flow is no newcomer: it has its rate there already.
        own = {arc: offer[arc] for arc in route_of(router.topology, flow, path)}
        for arc in own:
            offer[arc] = max(offer[arc], rate)
        choice = router.search(flow, offer)
        if choice is not None and choice != path:
            offered = min(flow.want, *(offer[a] for a in route_of(router.topology, flow, choice)))
            if offered >= rate * (1 - _NOISE if len(choice) < len(path) else 1 + gain):
                if taken.isdisjoint(choice):
                    moves[flow] = choice
                    taken.update(choice)
                else:
                    later[flow] = None
        for arc, before in own.items():
            offer[arc] = before
    return _attempt(router, flows, moves, now) if moves else now


def _is_detour(router: Router, flow: Flow) -> bool:
    default = router.default_path(*router.ends(flow))
    return default is not None and len(flow.paths[0]) > len(default)


def untangle(
    router: Router, flows: list[Flow], now: Allocation, breathe: Callable[[], None]
) -> Allocation | None:
    """Move many flows at once among paths of equal cost, where single moves are stuck.

    A min-conflicts search lowers the overload that links would have if each flow got the most
    that it could hope for. Its result is used only if the exact rates confirm it.
    None: the effort ran out in finding the paths, and a later round goes on from there.
    """
    if not RULES[router.control.routing].adaptive or not 1 < len(flows) <= MANY_FLOWS:
        return now
    options = []
    for flow in flows:
        if router.effort <= 0:
            return None
        equals = [] if flow.fixed else router.equal_paths(flow)
        paths = dict.fromkeys([flow.paths[0], *equals])
        options.append([route_of(router.topology, flow, path) for path in paths])
        breathe()
    hopes = _hopes(now, options)
    if np.all(now.rates[0] >= hopes * (1 - router.control.gain / 2)):
        return now
    search = _Search(now.capacity.tolist(), options, np.where(np.isinf(hopes), 0, hopes).tolist())
    steps = min(_SEARCH_STEPS, 150 * len(flows))
    chosen = search.run(random.Random(router.control.seed), steps, breathe)
    moves = {flow: routes[i][1:-1] for flow, routes, i in zip(flows, options, chosen) if i}
    return _attempt(router, flows, moves, now) if moves else now


def _attempt(
    router: Router, flows: list[Flow], moves: dict[Flow, Path], before: Allocation
) -> Allocation:
    old = {flow: flow.paths for flow in moves}
    for flow, path in moves.items():
        flow.move_to(path)
    after = router.allocate(flows)
    was, now = before.rates[0], after.rates[0]
    changed = ~np.isclose(was, now, rtol=_NOISE)
    was, now, weight = was[changed], now[changed], before.weight[changed]
    # The weighted sum of logarithms, with 1 bit/s added so that a starved flow counts.
    score = float(np.sum(weight * (np.log1p(now) - np.log1p(was))))
    reserved = before.reserved[changed]
    poorest = [np.min((rates - reserved) / weight, initial=math.inf) for rates in (was, now)]
    shorter = sum(len(old[flow][0]) - len(path) for flow, path in moves.items()) > 0
    margin = min(flow.policy.weight for flow in moves) * math.log1p(router.control.gain)
    if poorest[1] >= poorest[0] * (1 - _NOISE) and score > (-_NOISE if shorter else margin):
        return after
    for flow, paths in old.items():
        flow.paths = paths
    return before


def _hopes(now: Allocation, options: Sequence[Sequence[Path]]) -> np.ndarray:
    """Each flow's rate if it met others only on the links that all its options share."""
    unavoidable = [sorted(set(routes[0]).intersection(*routes)) for routes in options]
    capacity = now.capacity.tolist()
    widest = [max(min(capacity[arc] for arc in route) for route in routes) for routes in options]
    most = np.maximum(np.minimum(now.want, widest), now.reserved)
    return water_fill(now.capacity, Incidence.of(unavoidable), now.weight, now.reserved, most)


class _Search:
    def __init__(
        self, capacity: list[float], options: Sequence[Sequence[Path]], rates: list[float]
    ) -> None:
        self.capacity, self.options, self.rates = capacity, options, rates
        self.choice = [0] * len(options)
        self.load = [0.0] * len(capacity)
        self.cost = 0.0
        self.overloaded: set[int] = set()
        self.movable: defaultdict[int, set[int]] = defaultdict(set)
        for flow in range(len(options)):
            self._shift(flow, +1)

    def run(self, rng: random.Random, steps: int, breathe: Callable[[], None]) -> list[int]:
        """The best choice found, with every move undone that it does not need."""
        best, least = list(self.choice), self.cost
        improved = 0
        for step in range(steps):
            breathe()
            arcs = sorted(arc for arc in self.overloaded if self.movable[arc])
            if not arcs or step - improved > _STALLED:
                break
            flow = rng.choice(sorted(self.movable[rng.choice(arcs)]))
            # The flow must move, even to a place that is no better: that crosses plateaus.
            others = [i for i in range(len(self.options[flow])) if i != self.choice[flow]]
            rng.shuffle(others)
            self._shift(flow, -1)
            wander = rng.random() < 0.05
            self.choice[flow] = others[0] if wander else min(others, key=self._price(flow))
            self._shift(flow, +1)
            if self.cost < least - _NOISE:
                best, least, improved = list(self.choice), self.cost, step
        for flow, option in enumerate(best):
            self._choose(flow, option)
        for flow, option in enumerate(best):
            self._choose(flow, 0)
            if self.cost > least + _NOISE:
                self._choose(flow, option)
        return self.choice

    def _price(self, flow: int) -> Callable[[int], float]:
        rate, load, penalty = self.rates[flow], self.load, self._penalty
        return lambda option: sum(
            penalty(arc, load[arc] + rate) - penalty(arc, load[arc])
            for arc in self.options[flow][option]
        )

    def _penalty(self, arc: int, load: float) -> float:
        excess = load / self.capacity[arc] - 1
        return excess * (1 + excess) if excess > _NOISE else 0.0

    def _choose(self, flow: int, option: int) -> None:
        self._shift(flow, -1)
        self.choice[flow] = option
        self._shift(flow, +1)

    def _shift(self, flow: int, sign: int) -> None:
        for arc in self.options[flow][self.choice[flow]]:
            self.cost -= self._penalty(arc, self.load[arc])
            self.load[arc] += sign * self.rates[flow]
            penalty = self._penalty(arc, self.load[arc])
            self.cost += penalty
            (self.overloaded.add if penalty else self.overloaded.discard)(arc)
            if len(self.options[flow]) > 1:
                (self.movable[arc].add if sign > 0 else self.movable[arc].discard)(flow)
