"""The transfers of a network's `workload` section. The lab and the simulator both take them."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from fairlane.fairness.incidence import Floats
from fairlane.formats.matching import class_of
from fairlane.model.errors import InputError
from fairlane.model.network import FlowSpec, Network
from fairlane.model.topology import Topology
from fairlane.simulation.patterns import Pattern, spread
from fairlane.simulation.traffic import Kind, Request
from fairlane.simulation.workload import MAX_ARRIVALS, Source, draw, total_rate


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


def transfers_of(network: Network, later: int = 0, most: int = MAX_ARRIVALS) -> list[Request]:
    """In order of their start, with sizes in bits. The seed is the workload's plus `later`."""
    spec = network.workload
    if spec is None:
        return []
    pairs, rate = offered(network)
    source = Source(Kind("transfers"), sizes=spec.sizes)
    per_second = rate / source.bits
    if not per_second * spec.duration <= most:
        raise InputError(
            f"it makes {per_second * spec.duration:,.0f} transfers, and the limit is {most:,}; "
            "lower its load or duration, or scale the network down",
            "workload",
        )
    hosts = {host.name: host for host in network.hosts}

    @cache
    def kind(src: str, dst: str) -> Kind:
        chosen = class_of(FlowSpec("", src, dst, spec.port), network.classes, hosts)
        path = chosen.policy.path
        if path and (path[0], path[-1]) != (hosts[src].switch, hosts[dst].switch):
            return Kind(source.kind.name, replace(chosen.policy, path=None))
        return Kind(source.kind.name, chosen.policy)

    random = np.random.default_rng([spec.seed + later, 3])
    return [
        request._replace(start=spec.start + request.start, kind=kind(request.src, request.dst))
        for request in draw(source, per_second, spec.duration, list(hosts), pairs, random)
    ]
