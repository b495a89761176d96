"""Searches over numbered arcs. They skip arcs that are down, or whose rate is 0.

They walk the topology's own lists: parallel links stay apart, and no graph is rebuilt when
rates change, which they do after every placement.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from heapq import heappop, heappush

from fairlane.model.topology import Path, Topology

LinkCost = Callable[[float], float]


def cheapest(
    topology: Topology, src: str, dst: str, rates: Sequence[float], cost: LinkCost
) -> Path | None:
    """The path with the least sum of `cost(rate)`, then the fewest hops (Dijkstra)."""
    head, up, out = topology.head, topology.up, topology.out
    best = {src: (0.0, 0)}
    via: dict[str, int] = {}
    done = set()
    heap = [(0.0, 0, -1, src)]
    while heap:
        distance, hops, _, switch = heappop(heap)
        if switch == dst:
            return _walk_back(topology, via, src, dst)
        if switch in done:
            continue
        done.add(switch)
        for arc in out[switch]:
            neighbour = head[arc]
            if neighbour in done or not up[arc] or rates[arc] <= 0:
                continue
            offer = (distance + cost(rates[arc]), hops + 1)
            if neighbour not in best or offer < best[neighbour]:
                best[neighbour], via[neighbour] = offer, arc
                heappush(heap, (*offer, arc, neighbour))
    return None


def greatest_width(topology: Topology, src: str, dst: str, rates: Sequence[float]) -> float:
    """The largest rate that any one path offers; 0 if there is no path."""
    best = {src: math.inf}
    heap = [(-math.inf, src)]
    while heap:
        negated, switch = heappop(heap)
        if switch == dst:
            return -negated
        if -negated < best[switch]:
            continue
        for arc in topology.out[switch]:
            width, neighbour = min(-negated, rates[arc]), topology.head[arc]
            if topology.up[arc] and width > best.get(neighbour, 0.0):
                best[neighbour] = width
                heappush(heap, (-width, neighbour))
    return 0.0


def tree_towards(
    topology: Topology, dst: str, rates: Sequence[float], until: str | None = None
) -> dict[str, int]:
    """Each switch's first arc on its widest-shortest path to `dst`, found level by level.

    The search stops at the level that holds the switch `until`.
    """
    head, up, out = topology.head, topology.up, topology.out
    first: dict[str, int] = {}
    level = {dst: math.inf}
    while level and until not in level:
        widths: dict[str, float] = {}
        arcs: dict[str, int] = {}
        for switch, width in level.items():
            for back in out[switch]:
                arc, neighbour = back ^ 1, head[back]
                if neighbour in first or neighbour == dst or not up[arc]:
                    continue
                offer = min(width, rates[arc])
                if offer > widths.get(neighbour, 0.0):
                    widths[neighbour], arcs[neighbour] = offer, arc
        first.update(arcs)
        level = widths
    return first


def follow(topology: Topology, tree: dict[str, int], src: str, dst: str) -> Path | None:
    """The path that a tree towards `dst` gives from `src`."""
    path = []
    while src != dst:
        if src not in tree:
            return None
        path.append(tree[src])
        src = topology.head[tree[src]]
    return tuple(path)


def hops_to(
    topology: Topology, dst: str, rates: Sequence[float], avoid: str | None = None
) -> dict[str, int]:
    """Each switch's distance from `dst`, on paths that do not pass through `avoid`."""
    hops = {dst: 0}
    queue = [dst]
    for switch in queue:
        if switch == avoid:
            continue
        for back in topology.out[switch]:
            neighbour = topology.head[back]
            if neighbour not in hops and topology.up[back ^ 1] and rates[back ^ 1] > 0:
                hops[neighbour] = hops[switch] + 1
                queue.append(neighbour)
    return hops


def short_paths(topology: Topology, src: str, dst: str, limit: int) -> list[Path]:
    """Up to `limit` loop-free paths, those with the fewest hops first.

    A best-first search whose effort is bounded, so it may overlook a long path that lies
    behind a dense dead end. It never overlooks a shortest one.
    """
    hops = hops_to(topology, dst, topology.capacity, avoid=src)
    if src not in hops:
        return []
    found: list[Path] = []
    heap: list[tuple[int, Path, tuple[str, ...]]] = [(hops[src], (), (src,))]
    effort = 4 * limit * len(hops) + 2000
    while heap and len(found) < limit and effort:
        effort -= 1
        _, path, seen = heappop(heap)
        if seen[-1] == dst:
            found.append(path)
            continue
        for arc in topology.out[seen[-1]]:
            switch = topology.head[arc]
            if topology.up[arc] and switch in hops and switch not in seen:
                heappush(heap, (len(seen) + hops[switch], (*path, arc), (*seen, switch)))
    return found


def _walk_back(topology: Topology, via: dict[str, int], src: str, dst: str) -> Path:
    path = []
    while dst != src:
        path.append(via[dst])
        dst = topology.tail[via[dst]]
    return tuple(reversed(path))
