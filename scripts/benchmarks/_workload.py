"""The random network, and the flows on it, of the benchmarks that use emulated switches."""

from __future__ import annotations

import math
import random

import networkx as nx

from fairlane.formats.graph import default_ip
from fairlane.model.network import Host, Link, Network, Switch

CAPACITY = 1e9


def random_network(switches: int, links: int, hosts: int, seed: int = 1) -> Network:
    """A random regular graph. Every link carries 1 Gb/s, and every host's 10 Gb/s."""
    graph = nx.random_regular_graph(2 * links // switches, switches, seed)
    return Network(
        "random",
        tuple(Switch(f"s{n + 1}") for n in range(switches)),
        tuple(Link(f"s{a + 1}", f"s{b + 1}", CAPACITY) for a, b in sorted(graph.edges)),
        tuple(
            Host(f"h{n + 1}", f"s{n % switches + 1}", default_ip(n), 10 * CAPACITY)
            for n in range(hosts)
        ),
    )


def random_flows(network: Network, count: int, seed: int = 1) -> list[tuple[str, str, float]]:
    """Between different pairs of hosts. Half take all they can get; half send 1 to 50 Mb/s."""
    rng, names = random.Random(seed), [host.name for host in network.hosts]
    pairs = rng.sample([(a, b) for a in names for b in names if a != b], count)
    return [(*pair, math.inf if n % 2 else rng.uniform(1e6, 50e6)) for n, pair in enumerate(pairs)]
