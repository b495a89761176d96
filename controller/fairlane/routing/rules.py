"""The routing rules. Each sees, for every arc, the rate that a new flow would get there."""

from __future__ import annotations

import math
import random
import reprlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fairlane.model.topology import Path, Topology
from fairlane.routing.loading import RuleError, Rules, running
from fairlane.routing.query import Query, checked
from fairlane.routing.search import (
    LinkCost,
    cheapest,
    follow,
    greatest_width,
    hops_to,
    tree_towards,
)

#: Above this exponent, 1/r**n for rates in Mb/s can leave the range of a float.
_STEEP = 16.0
_MEGABIT = 1e6
#: A hair more on the exponent: two hops at 20 Mb/s then beat one at 10, which gives a flow half.
_TIE_BREAK = 1 + 1e-10


def _unranked(rates: Sequence[float], exponent: float) -> tuple[float, ...]:
    """No path is as good as another, so a flow only ever takes one that its rule has chosen."""
    return (float("nan"),)


@dataclass(frozen=True)
class Rule:
    search: Callable[[Query], Path | None]
    #: Ranks a path by the rates on its arcs and the exponent. Lower is better.
    cost: Callable[[Sequence[float], float], tuple[float, ...]] = _unranked
    #: Whether it looks at load. Flows are not moved for load under a rule that does not.
    adaptive: bool = True


def link_cost(exponent: float, unit: float = _MEGABIT) -> LinkCost:
    """1/r**n, with the rate r counted in `unit`. n = 0 counts hops; a large n seeks width."""

    def cost(rate: float) -> float:
        try:
            return (unit / rate) ** exponent  # type: ignore[no-any-return]
        except (OverflowError, ZeroDivisionError):
            return math.inf

    return cost


def shortest_dist(query: Query) -> Path | None:
    """The least sum of 1/r**n. Of two paths with the same sum, the wider."""
    topology, src, dst, rates, exponent, _ = query
    unit = _MEGABIT
    if exponent > _STEEP:
        unit = min(greatest_width(topology, src, dst, rates), 1e18)
    return cheapest(topology, src, dst, rates, link_cost(exponent * _TIE_BREAK, unit))


def widest_shortest(query: Query) -> Path | None:
    """Of the paths with the fewest hops, the one with the highest rate."""
    tree = tree_towards(query.topology, query.dst, query.rates, until=query.src)
    return follow(query.topology, tree, query.src, query.dst)


def shortest_widest(query: Query) -> Path | None:
    """Of the paths with the highest rate, the one with the fewest hops."""
    least = greatest_width(*query[:4]) * (1 - 1e-9)
    return widest_shortest(query._replace(rates=[r if r >= least else 0.0 for r in query.rates]))


def min_hop(query: Query) -> Path | None:
    """The first path with the fewest hops, whatever its load."""
    return cheapest(*query[:4], lambda rate: 1.0)


def ecmp(query: Query) -> Path | None:
    """At each switch, the next hop that the flow's hash picks among those of equal cost."""
    topology, switch, dst, rates, _, seed = query
    hops = hops_to(topology, dst, rates)
    if switch not in hops:
        return None
    choose = random.Random(seed).choice
    path = []
    while switch != dst:
        closer = [
            arc
            for arc in topology.out[switch]
            if topology.up[arc] and rates[arc] > 0
            if hops.get(topology.head[arc]) == hops[switch] - 1
        ]
        path.append(choose(closer))
        switch = topology.head[path[-1]]
    return tuple(path)


def _width(rates: Sequence[float]) -> float:
    return min(rates, default=math.inf) / _MEGABIT


def _own(label: str, found: Any) -> Rule:
    rule = found if isinstance(found, Rule) else Rule(found)
    if not callable(rule.search):
        raise RuleError(f"{label} is {reprlib.repr(found)}, not a function")

    def cost(rates: Sequence[float], exponent: float) -> tuple[float, ...]:
        with running(label, "to rank a path"):
            return tuple(map(float, rule.cost(rates, exponent)))

    return replace(rule, search=checked(label, rule.search), cost=cost)


_SHORTEST_DIST = Rule(shortest_dist, lambda rates, n: (sum(map(link_cost(n), rates)),))
_BUILT_IN = {
    "shortest-dist": _SHORTEST_DIST,
    "widest-shortest": Rule(widest_shortest, lambda rates, n: (len(rates), -_width(rates))),
    "shortest-widest": Rule(shortest_widest, lambda rates, n: (-_width(rates), len(rates))),
    "min-hop": Rule(min_hop, lambda rates, n: (len(rates),), adaptive=False),
    "ecmp": Rule(ecmp, lambda rates, n: (len(rates),), adaptive=False),
    # New flows go this way until the solver has placed them.
    "optimal": _SHORTEST_DIST,
}
RULES: Rules[Rule] = Rules("routing", _BUILT_IN, _own)


def find_path(
    topology: Topology,
    src: str,
    dst: str,
    rates: Sequence[float],
    rule: str,
    exponent: float = 1.0,
    seed: int = 0,
) -> Path | None:
    """The path that `rule` chooses between two switches, or None if there is none."""
    if src == dst:
        return ()
    return RULES[rule].search(Query(topology, src, dst, rates, exponent, seed))


def further_path(
    topology: Topology,
    src: str,
    dst: str,
    rates: Sequence[float],
    taken: Sequence[Path],
    rule: str,
    exponent: float = 1.0,
    least: float = 0.0,
    seed: int = 0,
) -> Path | None:
    """A flow's next path, on the `rates` that higher levels leave, if it adds `least` or more."""
    # What rounding leaves of a full link is not room.
    least = max(least, 1e-3)
    enough = [rate if rate >= least else 0.0 for rate in rates]
    path = find_path(topology, src, dst, enough, rule, exponent, seed)
    # A user's rule may have paid no heed to the rates.
    return path if path not in taken and all(enough[arc] for arc in path or ()) else None
