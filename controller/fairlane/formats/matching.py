"""Which class a planned flow falls into."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from ipaddress import IPv4Address

from fairlane.formats.kinds import as_prefix
from fairlane.formats.tree import Node
from fairlane.model.errors import InputError
from fairlane.model.network import FlowSpec, Host
from fairlane.model.policy import DEFAULT_CLASS, Match, TrafficClass

#: iperf3's own default.
FIRST_PORT = 5201


def class_of(
    flow: FlowSpec, classes: Iterable[TrafficClass], hosts: Mapping[str, Host]
) -> TrafficClass:
    """The first class that matches. The sender's port is random, so no `src_port` does."""
    for candidate in classes:
        match = candidate.match
        if (
            match.src_port is None
            and match.dst_port in (None, flow.port)
            and match.protocol in (None, flow.protocol)
            and match.dscp in (None, flow.dscp or 0)
            and _covers(match.src, hosts[flow.src])
            and _covers(match.dst, hosts[flow.dst])
        ):
            return candidate
    return DEFAULT_CLASS


def free_ports(classes: Iterable[TrafficClass], taken: Iterable[int] = ()) -> Iterator[int]:
    """Ports for flows that name none, such that no flow falls into a class by accident."""
    named = {port for c in classes for port in (c.match.src_port, c.match.dst_port)}.union(taken)
    yield from (port for port in range(FIRST_PORT, 65536) if port not in named)
    raise InputError("there are more flows than free ports")


def check_match(match: Match, node: Node) -> None:
    """Refuse a match that no packet can satisfy."""
    if match.protocol == "icmp" and (match.src_port or match.dst_port):
        raise node.error("ICMP has no ports")
    src, dst = as_prefix(match.src or ""), as_prefix(match.dst or "")
    if src and dst and src.version != dst.version:
        raise node.error("src and dst must both be IPv4 or both be IPv6")


_prefix = lru_cache(maxsize=4096)(as_prefix)


def _covers(end: str | None, host: Host) -> bool:
    if end is None or end == host.name:
        return True
    prefix = _prefix(end)
    return prefix is not None and IPv4Address(host.ip) in prefix
