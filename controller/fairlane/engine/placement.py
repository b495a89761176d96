"""Gives flows their first path, their further paths, and a path for their small traffic."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from fairlane.engine.allocation import Allocation, route_of
from fairlane.engine.flow import Flow
from fairlane.engine.router import LinkState, Router
from fairlane.model.topology import Path
from fairlane.routing import RULES, further_path

#: A further path gives way to one that offers this many times as much.
_BETTER = 1.25
#: Small traffic moves for a path that is this much wider. One ACK stream is 2 to 4%.
_WIDER = 1.015


def place(router: Router, settled: Sequence[Flow], waiting: Sequence[Flow]) -> list[Flow]:
    """Route the waiting flows one by one, each around the settled ones and those before it.

    Returns those that must wait for another round.
    """
    effort = router.effort
    state = LinkState(router, list(settled))
    # However large the network, there is effort left for some flows.
    router.effort = max(router.effort, effort / 2)
    # Flows without a choice go first, so that the others can avoid them.
    ordered = sorted(waiting, key=lambda flow: (not flow.fixed, flow.rank))
    for done, flow in enumerate(ordered):
        if router.effort <= 0:
            return ordered[done:]
        rates = state.rates(flow.policy.weight)
        path = router.pinned(flow, rates)
        if path is None:
            path = router.search(flow, rates)
            # A move reorders packets. Several flows move anyway, so that timing decides nothing.
            if path and len(waiting) == 1 and _is_as_good(router, flow, path, rates):
                path = flow.paths[0]
        if path is not None:
            flow.move_to(path)
            state.flows.append(flow)
            state.add(route_of(router.topology, flow, path), flow.policy.weight)
    return []


def _is_as_good(router: Router, flow: Flow, other: Path, rates: Sequence[float]) -> bool:
    if not flow.placed or not RULES[router.control.routing].adaptive:
        return False
    return router.cost(flow.paths[0], rates) <= router.cost(other, rates)


def place_early(router: Router, flow: Flow, rates: list[float]) -> bool:
    """Route a flow before its first data, if its path is in use. Returns whether that took work.

    `rates` are those of a new flow on each arc. They are lowered along the path that it takes.
    """
    if not flow.paths or not flow.paths[0]:
        return False
    path, usable, adaptive = flow.paths[0], router.usable, RULES[router.control.routing].adaptive
    searched = not adaptive or any(rates[arc] * _BETTER < usable[arc] for arc in path)
    choice = router.search(flow, rates) if searched else None
    if choice and (not adaptive or router.cost(choice, rates) < router.cost(path, rates)):
        flow.move_to(choice)
    for arc in flow.paths[0]:
        if 0 < rates[arc] < math.inf:
            rates[arc] = 1 / (1 / rates[arc] + 1 / usable[arc])
    return searched


def usable_paths(router: Router, flow: Flow) -> int:
    """A flow is given no more paths than it can use."""
    if not flow.bulk or flow.split == "none" or flow.policy.path is not None:
        return 1
    limit = router.control.paths
    return limit if flow.split == "packet" else max(1, min(limit, flow.streams))


def trim(router: Router, flow: Flow) -> None:
    """Drop the further paths that a flow no longer needs, or that have too little left."""
    del flow.paths[usable_paths(router, flow) :]
    if router.control.routing == "ecmp" or len(flow.potential) < len(flow.paths):
        return
    kept, total = flow.paths[:1], flow.potential[0]
    for path, potential in zip(flow.paths[1:], flow.potential[1:]):
        # Half the gain that a path must promise, so that none comes and goes.
        worthwhile = potential > router.control.gain / 2 * total
        if worthwhile and flow.want > 0.8 * total:
            kept.append(path)
            total += potential
    flow.paths = kept


def extend(router: Router, flows: list[Flow], candidates: Sequence[Flow]) -> None:
    """Find further paths, level by level, in what the higher levels leave (Ma et al.)."""
    control = router.control
    if control.routing == "ecmp":
        for flow in candidates:
            _hash_streams(router, flow)
    if not RULES[control.routing].adaptive:
        return
    for level in range(1, control.paths):
        asking = [f for f in candidates if len(f.paths) >= level < usable_paths(router, f)]
        if not asking:
            return
        state = LinkState(router, flows, level)
        for flow in asking:
            _extend_one(router, state, flow, level)


def _extend_one(router: Router, state: LinkState, flow: Flow, level: int) -> None:
    topology, control = router.topology, router.control
    rates = state.rates(flow.policy.weight)
    by_level = state.allocation.rates[:, state.allocation.position[flow]].tolist()
    higher = sum(by_level[:level])
    least = control.gain * higher
    if len(flow.paths) > level:
        least = max(least, _BETTER * sum(by_level[level:]))
    at_hosts = min(rates[arc] for arc in route_of(topology, flow, ()))
    if higher == math.inf or min(flow.want - higher, at_hosts) <= max(least, 1e-3):
        return
    router.spend_on_search()
    src, dst = router.ends(flow)
    rule, exponent = control.routing, control.exponent
    path = further_path(topology, src, dst, rates, flow.paths, rule, exponent, least)
    if path is not None:
        flow.paths[level : level + 1] = [path]
        state.add(route_of(topology, flow, path), flow.policy.weight)


def _hash_streams(router: Router, flow: Flow) -> None:
    """ECMP spreads connections by hash, blind to load and to collisions."""
    if usable_paths(router, flow) > 1:
        hashed = (router.search(flow, (), stream=n) for n in range(1, max(2, flow.streams)))
        paths = dict.fromkeys([flow.paths[0], *(path for path in hashed if path is not None)])
        flow.paths = list(paths)[: router.control.paths]


def place_small(router: Router, allocation: Allocation, flows: Sequence[Flow]) -> None:
    """Put small traffic on widest-shortest paths, each seeing the load of the others."""
    width = allocation.shares().new_flow_rate(1.0)
    # A link's new-flow rate moves by this much for each bit/s of small traffic on it.
    finite = np.isfinite(width) & (allocation.capacity > 0)
    slope = np.divide(width, allocation.capacity, out=np.zeros_like(width), where=finite).tolist()
    rates = width.tolist()
    for flow in flows:
        load, old = flow.exempt, flow.small_path
        for arc in old:
            rates[arc] += load * slope[arc]
        if not RULES[router.control.routing].adaptive:
            new = router.search(flow, rates)
        else:
            new = router.search(flow, rates, "widest-shortest")
            if old and new and len(new) >= len(old):
                wider = min(rates[arc] for arc in new) > _WIDER * min(rates[arc] for arc in old)
                new = new if wider else old
        flow.small_path, flow.small_placed = old if new is None else new, True
        if not flow.bulk and not flow.fixed:
            flow.move_to(flow.small_path)
        for arc in flow.small_path:
            rates[arc] -= load * slope[arc]
