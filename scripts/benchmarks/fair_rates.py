"""fair_rates beside a plain NumPy solver, on 100,000 flows over 200 switches and 1,000 links.

Both start from the same Python lists of links, and must give the same rates. The plain solver
checks nothing, and fills all locally tightest links in each round. Flows join random pairs of
switches on shortest paths; each direction of a link is 1, 10, 40 or 100 Gb/s.

With --soroush, the exact water-filler in your copy of microsoft/Soroush is timed too. It has no
weights, and its time leaves out the building of its matrix, while ours includes ours.
"""

from __future__ import annotations

import argparse
import time
import tracemalloc
from functools import partial
from itertools import chain
from pathlib import Path

import _soroush_peer
import networkx as nx
import numpy as np

from fairlane import fair_rates
from fairlane.fairness import Incidence, LinkShares, water_fill


def random_problem(flows, switches=200, links=1000, seed=0):
    rng = np.random.default_rng(seed)
    graph = nx.gnm_random_graph(switches, links, seed=seed).to_directed()
    arcs = {arc: index for index, arc in enumerate(graph.edges)}
    paths = dict(nx.all_pairs_shortest_path(graph))
    src = rng.integers(switches, size=flows)
    dst = (src + rng.integers(1, switches, size=flows)) % switches
    routes = [
        [arcs[arc] for arc in nx.utils.pairwise(paths[a][b])]
        for a, b in zip(src.tolist(), dst.tolist())
    ]
    return rng.choice([1e9, 10e9, 40e9, 100e9], len(arcs)), routes


def plain_rates(capacity, routes, weight=None):
    """The baseline. Each round works only on the flows that are still unsettled."""
    links = len(capacity)
    hops = np.fromiter(map(len, routes), np.intp, len(routes))
    link = np.fromiter(chain.from_iterable(routes), np.intp, hops.sum())
    flow = np.repeat(np.arange(len(routes)), hops)
    weight = np.ones(len(routes)) if weight is None else weight
    spare, rates = capacity.copy(), np.zeros(len(routes))
    while len(flow):
        total = np.bincount(link, weight[flow], links)
        offered = np.divide(spare, total, out=np.full(links, np.inf), where=total > 0)[link]
        lowest = np.full(len(routes), np.inf)
        np.minimum.at(lowest, flow, offered)
        tightest = np.ones(links, bool)
        tightest[link[lowest[flow] < offered * (1 - 1e-12)]] = False
        settled = np.zeros(len(routes), bool)
        settled[flow[tightest[link]]] = True
        rates[settled] = weight[settled] * lowest[settled]
        leaving = settled[flow]
        spare -= np.bincount(link[leaving], rates[flow[leaving]], links)
        flow, link = flow[~leaving], link[~leaving]
    return rates


def best_times(calls, repeats, clock=time.perf_counter):
    """Each call's best time. They take turns, so that a busy moment slows all alike."""
    best = [np.inf] * len(calls)
    for _ in range(repeats):
        for index, call in enumerate(calls):
            start = clock()
            call()
            best[index] = min(best[index], clock() - start)
    return best


def peak_megabytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def compare(name, capacity, routes, weight, repeats):
    ours, plain = (partial(solve, capacity, routes, weight) for solve in (fair_rates, plain_rates))
    np.testing.assert_allclose(ours(), plain(), rtol=1e-9)
    fast, slow = best_times([ours, plain], repeats)
    print(
        f"{name:<32}{fast * 1e3:8.1f} ms{slow * 1e3:8.1f} ms{slow / fast:7.2f}x"
        f"{peak_megabytes(ours):7.0f} MB"
    )


def compare_with_soroush(name, soroush, capacity, routes, repeats):
    ours = partial(fair_rates, capacity, routes)
    rates, slow = _soroush_peer.solve(soroush, capacity, routes)
    np.testing.assert_allclose(ours(), rates, rtol=1e-6)
    (fast,) = best_times([ours], repeats)
    print(f"{name:<32}{fast * 1e3:8.1f} ms{slow:9.1f} s{slow / fast:7.0f}x")


def smaller(flows, switches, links, repeats):
    """The calls of a control round or a simulated event, whose routes are already arrays."""
    capacity, routes = random_problem(flows, switches, links)
    incidence, weight, reserved = Incidence.of(routes), np.ones(flows), np.zeros(flows)
    fill = partial(water_fill, capacity, incidence, weight, reserved, np.full(flows, np.inf))
    rates = fill()

    def link_shares():
        shares = LinkShares(capacity, incidence, rates, weight, reserved)
        return shares.new_flow_rate(), shares.wanting_more()

    filling, sharing = best_times([fill, link_shares], repeats)
    print(f"{flows:>6} flows: water_fill {filling * 1e3:.3f} ms, LinkShares {sharing * 1e3:.3f} ms")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer repeats")
    parser.add_argument("--soroush", type=Path, metavar="FOLDER", help="a copy of Soroush")
    options = parser.parse_args()
    repeats = 3 if options.quick else 15
    soroush = options.soroush and _soroush_peer.load(options.soroush)
    capacity, routes = random_problem(100_000)
    weight = np.random.default_rng(1).uniform(1, 10, len(routes))
    print(f"{'100,000 flows':<32}{'fair_rates':>11}{'plain':>11}{'ratio':>8}{'memory':>10}")
    networks = {"mixed": capacity, "equal": np.full(len(capacity), 10e9)}
    for links, capacities in networks.items():
        compare(f"{links} links, equal weights", capacities, routes, None, repeats)
        compare(f"{links} links, weights 1 to 10", capacities, routes, weight, repeats)
    print("Targets: a ratio of 1.5, and under 200 MB.")
    if soroush:
        print(f"{'':<32}{'fair_rates':>11}{'Soroush':>11}{'ratio':>8}")
        for links, capacities in networks.items():
            name = f"{links} links, equal weights"
            compare_with_soroush(name, soroush, capacities, routes, repeats)
        print("Target: a ratio of 100.")
    for flows in (10_000, 100_000, 1_000_000)[: 2 if options.quick else 3]:
        many = (routes * 10)[:flows]
        each = peak_megabytes(partial(fair_rates, capacity, many)) * 1e6 / sum(map(len, many))
        print(f"{flows:>9,} flows: {each:.0f} bytes for each hop of each route")
    for size in ((5, 6, 10), (200, 20, 60), (10_000, 200, 1000)):
        smaller(*size, repeats * 5)


if __name__ == "__main__":
    main()
