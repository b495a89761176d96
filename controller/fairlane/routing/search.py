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

#: With a frontier no larger than this, a search from one end is the quicker.
_HEAD_START = 20


def cheapest(
    topology: Topology, src: str, dst: str, rates: Sequence[float], cost: LinkCost
) -> Path | None:
    """The path with the least sum of `cost(rate)`, then the fewest hops (Dijkstra).

    Once the search from `src` has grown wide, one from `dst` comes to meet it. Each then covers
    about the square root of a large, well-meshed network.
    """
    if src == dst:
        return ()
    head, up, out = topology.head, topology.up, topology.out
    # Each of these has the search from `src` first, then the one from `dst`. A label is a
    # distance, the hops, the last step and the switch.
    heaps = [(0.0, 0, -1, src)], [(0.0, 0, -1, dst)]
    labels = {src: heaps[0][0]}, {dst: heaps[1][0]}
    least, fewest, meeting = math.inf, math.inf, None
    while heaps[0] and heaps[1]:
        side = len(heaps[0]) > len(heaps[1]) + _HEAD_START
        heap, best, opposite = heaps[side], labels[side], labels[not side]
        distance, hops, _, switch = label = heappop(heap)
        # Whatever the other search has not settled is at least this far from its end.
        beyond = heaps[not side][0]
        bound = distance + beyond[0]
        if bound > least or (bound == least and hops + beyond[1] >= fewest):
            break
        if best[switch] is not label:
            continue
        hops += 1
        for step in out[switch]:
            neighbour = head[step]
            known = best.get(neighbour)
            if known and known[0] < distance:
                continue
            arc = step ^ side
            rate = rates[arc]
            if rate <= 0 or not up[arc]:
                continue
            offer = distance + cost(rate)
            if known and (offer > known[0] or (offer == known[0] and hops >= known[1])):
                continue
            if neighbour in opposite:
                rest = opposite[neighbour]
                if (offer + rest[0], hops + rest[1]) < (least, fewest):
                    least, fewest, meeting = offer + rest[0], hops + rest[1], neighbour
            elif offer + beyond[0] > least:
                continue
            best[neighbour] = label = offer, hops, step, neighbour
            heappush(heap, label)
    if meeting is None:
        return None
    back = _walk_back(topology, labels[1], dst, meeting)
    return (*_walk_back(topology, labels[0], src, meeting), *(arc ^ 1 for arc in reversed(back)))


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


def along(topology: Topology, switches: Sequence[str], rates: Sequence[float]) -> Path | None:
    """The path through these switches, if it is up; of parallel links, the best."""
    path = []
    for a, b in zip(switches, switches[1:]):
        arcs = [arc for arc in topology.arcs_between(a, b) if topology.up[arc]]
        if not arcs:
            return None
        path.append(max(arcs, key=rates.__getitem__))
    return tuple(path)


def short_paths(
    topology: Topology, src: str, dst: str, limit: int, rates: Sequence[float] | None = None
) -> list[Path]:
    """Up to `limit` loop-free paths, those with the fewest hops first.

    A best-first search whose effort is bounded, so it may overlook a long path that lies
    behind a dense dead end. It never overlooks a shortest one.
    """
    hops = hops_to(topology, dst, topology.capacity if rates is None else rates, avoid=src)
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
            if rates is not None and rates[arc] <= 0:
                continue
            if topology.up[arc] and switch in hops and switch not in seen:
                heappush(heap, (len(seen) + hops[switch], (*path, arc), (*seen, switch)))
    return found


def _walk_back(topology: Topology, labels: dict[str, tuple], src: str, dst: str) -> Path:
    path = []
    while dst != src:
        path.append(labels[dst][2])
        dst = topology.tail[path[-1]]
    return tuple(reversed(path))
