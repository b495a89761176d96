"""Who sends to whom, and what that asks of each link."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fairlane.fairness.incidence import Floats
from fairlane.model.errors import InputError
from fairlane.model.network import Network
from fairlane.model.topology import Topology
from fairlane.model.workload import Load
from fairlane.routing.search import hops_to

PATTERNS = ("uniform", "client-server", "matrix")
#: A pattern holds a number for each pair of hosts.
MAX_HOSTS = 4096
#: Ma et al. have 12 servers among 64 hosts, and send nine tenths between servers and clients.
_SERVERS, _ACROSS = 12 / 64, 0.9

Demands = Mapping[tuple[str, str], float]


@dataclass(frozen=True)
class Pattern:
    name: str = "uniform"
    servers: int | None = None
    #: The only hosts that send, and that receive. Empty: all.
    senders: tuple[str, ...] = ()
    receivers: tuple[str, ...] = ()

    def shares(self, topology: Topology, demands: Demands, seed: int) -> Floats:
        """Each pair's share of the flows: senders in rows, in the order of `topology.uplink`.

        Pairs that no path joins, and pairs that no link would limit, get none.
        """
        hosts = len(topology.uplink)
        if hosts > MAX_HOSTS:
            raise InputError(
                f"{hosts:,} hosts are more than random traffic's limit of {MAX_HOSTS:,}"
            )
        shares = _possible(topology).astype(float)
        names = list(topology.uplink)
        shares *= np.outer(
            *(np.isin(names, side or names) for side in (self.senders, self.receivers))
        )
        if self.name == "matrix":
            shares *= _by_demand(topology, demands)
        elif self.name == "client-server":
            shares = self._by_role(shares, seed)
        if not shares.any():
            raise InputError(
                f"the {self.name} pattern has no two hosts with a link of limited capacity between"
            )
        return shares / shares.sum()

    def _by_role(self, possible: Floats, seed: int) -> Floats:
        hosts = len(possible)
        count = self.servers or max(1, round(hosts * _SERVERS))
        if count >= hosts:
            raise InputError(f"{count} servers leave no clients among {hosts} hosts", "--servers")
        serves = np.random.default_rng([seed, 1]).permutation(hosts) < count
        across = possible * (serves[:, None] != serves)
        within = possible - across
        return _ACROSS * across / max(across.sum(), 1) + (1 - _ACROSS) * within / max(
            within.sum(), 1
        )


def unjoined_share(topology: Topology) -> float:
    """The share of pairs of hosts that no path joins."""
    sizes = np.bincount(_components(topology))
    hosts = int(sizes.sum())
    return float(hosts**2 - (sizes**2).sum()) / max(hosts * (hosts - 1), 1)


def spread(topology: Topology, shares: Floats) -> Floats:
    """Each arc's share of the traffic, if every switch splits it evenly over fewest-hop paths."""
    uplinks = np.array(list(topology.uplink.values()))
    load = np.zeros(len(topology.capacity))
    load[uplinks], load[uplinks ^ 1] = shares.sum(axis=1), shares.sum(axis=0)
    names, place = _switches(topology)
    for index, dst in enumerate(names):
        sent = np.bincount(place, shares[:, place == index].sum(axis=1), len(names))
        passing = dict(zip(names, sent.tolist()))
        hops = hops_to(topology, dst, topology.capacity)
        for switch in reversed(hops):
            if switch != dst and passing.get(switch):
                closer = [a for a in topology.out[switch] if hops[topology.head[a]] < hops[switch]]
                part = passing[switch] / len(closer)
                for arc in closer:
                    load[arc] += part
                    passing[topology.head[arc]] = passing.get(topology.head[arc], 0.0) + part
    return load


def total_rate(topology: Topology, pairs: Floats, load: Load) -> float:
    """Bit/s from all senders, when each pair of hosts has its share of them."""
    if not load.relative:
        return load.value
    busiest = float((spread(topology, pairs) / topology.capacity).max())
    if not busiest:
        raise InputError("no link limits this traffic, so give the load as a rate")
    return load.value / busiest


def offered(network: Network) -> tuple[Floats, float]:
    """Each pair's share of the transfers, as a Pattern gives it, and their bit/s in all."""
    spec, topology = network.workload, Topology.of(network)
    assert spec is not None
    try:
        pairs = Pattern(senders=spec.senders, receivers=spec.receivers).shares(topology, {}, 0)
        return pairs, total_rate(topology, pairs, spec.load)
    except InputError as error:
        raise InputError(error.cause, "workload") from None


def forwarded(network: Network) -> float:
    """The workload's rate, times the switches that it passes on average."""
    pairs, rate = offered(network)
    return rate * (float(spread(Topology.of(network), pairs).sum()) - 1)


def _switches(topology: Topology) -> tuple[list[str], np.ndarray]:
    """The switches that have hosts, and each host's place among them."""
    index: dict[str, int] = {}
    place = [index.setdefault(topology.switch_of(host), len(index)) for host in topology.uplink]
    return list(index), np.array(place, dtype=np.intp)


def _components(topology: Topology) -> np.ndarray:
    names, place = _switches(topology)
    component: dict[str, int] = {}
    for index, name in enumerate(names):
        if name not in component:
            component.update(dict.fromkeys(hops_to(topology, name, topology.capacity), index))
    return np.array([component[name] for name in names], dtype=np.intp)[place]


def _possible(topology: Topology) -> np.ndarray:
    component, place = _components(topology), _switches(topology)[1]
    free = np.array([topology.capacity[arc] == math.inf for arc in topology.uplink.values()], bool)
    unlimited = (place[:, None] == place) & free[:, None] & free
    return (component[:, None] == component) & ~unlimited & ~np.eye(len(place), dtype=bool)


def _by_demand(topology: Topology, demands: Demands) -> Floats:
    """Each demand between two switches, divided evenly among the pairs of their hosts."""
    if not demands:
        raise InputError("the matrix pattern needs a network with demands, such as SNDlib's")
    names, place = _switches(topology)
    index = {name: number for number, name in enumerate(names)}
    matrix = np.zeros((len(names), len(names)))
    for (src, dst), rate in demands.items():
        if src in index and dst in index:
            matrix[index[src], index[dst]] = rate
    hosts = np.bincount(place)
    return (matrix / np.outer(hosts, hosts))[np.ix_(place, place)]
