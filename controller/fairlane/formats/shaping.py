"""Turns a bare topology into an experiment: hosts, flows and capacities that a lab can carry."""

from __future__ import annotations

import math
import random
from collections.abc import Mapping
from dataclasses import dataclass, replace

from fairlane.formats import limits, traffic
from fairlane.formats.graph import default_ip
from fairlane.formats.scaling import LAB_FLOWS, fitted, scaled
from fairlane.formats.text import Warn
from fairlane.formats.tree import suggest
from fairlane.model.errors import InputError
from fairlane.model.events import Event, LinkEvent, PolicyEvent, ReserveEvent
from fairlane.model.network import Host, Network

PATTERNS = ("permutation", "random", "demands", "none")


@dataclass(frozen=True)
class Shaping:
    """Changes to a network as it is loaded. None leaves that part as its source has it."""

    #: For links whose source gives no capacity, and for all of a generator's.
    default_capacity: float | None = None
    #: Multiplies every rate: capacities, demands, offers, reservations and maxima.
    scale: float = 1.0
    #: Scale down to what Open vSwitch's userspace datapath carries.
    fit: bool = False
    #: Replace the hosts by this many on each switch (on each edge switch, if there are hosts).
    hosts: int | None = None
    host_capacity: float | None = None
    #: Replace the flows by one of PATTERNS.
    traffic: str | None = None
    #: The number of flows to make.
    flows: int | None = None
    seed: int = 0
    #: How long each flow sends, unless it has a duration of its own.
    duration: float | None = None

    def __post_init__(self) -> None:
        if self.traffic is not None and self.traffic not in PATTERNS:
            raise InputError(f"unknown traffic {self.traffic!r}{suggest(self.traffic, PATTERNS)}")
        if not 1e-9 <= self.scale <= 1e9:
            raise InputError(f"--scale must be from 1e-9 to 1e9, not {self.scale:g}")
        if self.default_capacity is not None and not 1 <= self.default_capacity < math.inf:
            raise InputError("--default-capacity must be at least 1 bit/s, and not unlimited")
        if self.host_capacity is not None and not self.host_capacity >= 1:
            raise InputError("--host-capacity must be at least 1 bit/s")
        if self.hosts is not None and self.hosts < 1:
            raise InputError("--hosts must be at least 1")
        if self.flows is not None and not 1 <= self.flows <= limits.FLOWS:
            raise InputError(f"--flows must be from 1 to {limits.FLOWS:,}")
        if self.duration is not None and not self.duration >= 0.001:
            raise InputError("a flow's duration must be at least 1 ms")


def shape(
    network: Network, shaping: Shaping, warn: Warn, bare: bool, pods: Mapping[str, int] | None
) -> Network:
    """Apply `shaping`. A `bare` source cannot hold flows, so it gets some without being asked."""
    pattern = shaping.traffic
    if pattern is None and (bare or shaping.flows):
        pattern = "demands" if network.demands else "random" if shaping.flows else "permutation"
    if shaping.hosts or (not network.hosts and (bare or pattern not in (None, "none"))):
        if pattern is None and network.flows:
            raise InputError("--hosts replaces the hosts that the flows use; add --traffic")
        network = _with_hosts(network, shaping.hosts or 1)
    if shaping.host_capacity:
        hosts = tuple(replace(host, capacity=shaping.host_capacity) for host in network.hosts)
        network = replace(network, hosts=hosts)
    if pattern:
        network = _with_traffic(network, pattern, shaping, pods, warn)
    if shaping.duration:
        flows = tuple(replace(f, duration=f.duration or shaping.duration) for f in network.flows)
        network = replace(network, flows=flows)
    if shaping.scale != 1 or shaping.fit:
        network = scaled(network, shaping.scale)
        network = fitted(network, warn) if shaping.fit else network
    return network


def _with_hosts(network: Network, each: int) -> Network:
    edge = list(dict.fromkeys(h.switch for h in network.hosts)) or [
        switch.name for switch in network.switches
    ]
    if each * len(edge) > limits.HOSTS:
        raise InputError(f"--hosts {each} makes more than the limit of {limits.HOSTS:,} hosts")
    like = {name: Host("", name, "") for name in edge} | {h.switch: h for h in network.hosts}
    names = {switch.name for switch in network.switches}
    prefix = "h"
    while any(f"{prefix}{i + 1}" in names for i in range(each * len(edge))):
        prefix += "h"
    hosts = tuple(
        replace(like[switch], name=f"{prefix}{i + 1}", ip=default_ip(i), mac=None)
        for i, switch in enumerate(switch for switch in edge for _ in range(each))
    )
    lost = {host.name for host in network.hosts} - {host.name for host in hosts}
    for kept in network.classes:
        if lost & {kept.match.src, kept.match.dst}:
            raise InputError(f"--hosts replaces a host that the class {kept.name!r} matches")
    if network.workload and lost & {*network.workload.senders, *network.workload.receivers}:
        raise InputError("--hosts replaces a host that the workload names")
    for tenant in network.tenants:
        if lost & set(tenant.hosts):
            raise InputError(f"--hosts replaces a host of the tenant {tenant.name!r}")
    for event in network.events:
        if lost & _hosts_of(event):
            raise InputError(f"--hosts replaces a host that the event at {event.at:g} s names")
    # A file with no hosts has named these by their addresses.
    name_at = {host.ip: host.name for host in hosts}
    tenants = tuple(
        replace(tenant, hosts=tuple(name_at.get(host, host) for host in tenant.hosts))
        for tenant in network.tenants
    )
    return replace(network, hosts=hosts, tenants=tenants)


def _hosts_of(event: Event) -> set[object]:
    if isinstance(event, ReserveEvent):
        return {event.reservation.src, event.reservation.dst}
    return {event.link} if isinstance(event, LinkEvent) else set()


def _with_traffic(
    network: Network, pattern: str, shaping: Shaping, pods: Mapping[str, int] | None, warn: Warn
) -> Network:
    rng = random.Random(shaping.seed)
    pairs: list[traffic.Pair] = []
    if pattern == "random":
        pairs = traffic.random_pairs(network, rng, shaping.flows or len(network.hosts))
    elif pattern == "permutation":
        pairs = traffic.permutation(network, rng, pods)
        if shaping.flows and shaping.flows < len(pairs):
            pairs = [pairs[i] for i in sorted(rng.sample(range(len(pairs)), shaping.flows))]
    elif pattern == "demands":
        if not network.demands:
            raise InputError(f"{network.name} has no demands; use --traffic random or permutation")
        pairs = traffic.from_demands(network)
        if len(pairs) < len(network.demands):
            lost = len(network.demands) - len(pairs)
            warn(f"demands left out for want of a host or a route: {lost}")
        most = shaping.flows or (LAB_FLOWS if shaping.fit else limits.FLOWS)
        if len(pairs) > most and not shaping.flows:
            warn(f"flows are made for the {most} largest of {len(pairs)} demands; see --flows")
        pairs = pairs[:most]
    if pattern != "none" and (shaping.traffic or shaping.flows):
        if not pairs:
            raise InputError("no flows can be made: no two hosts can reach each other")
        if len(pairs) < (shaping.flows or 0):
            warn(f"--traffic {pattern} gives only {len(pairs)} flows here, not {shaping.flows}")
    for event in network.events:
        if isinstance(event, PolicyEvent) and event.flow:
            raise InputError(
                f"the {pattern} traffic replaces the flow {event.flow!r}, which the event at "
                f"{event.at:g} s names; let the event name a class"
            )
    return replace(network, flows=traffic.as_flows(network, pairs))
