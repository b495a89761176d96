"""What the engine reports, in the shape of the JSON that users get.

Rates are in bit/s. None stands for "unlimited" or "not known": infinity never appears.
A link is named by its direction, such as `s1->s2`.
"""

from __future__ import annotations

from typing import Any, Literal, Optional, TypedDict


class PathRecord(TypedDict):
    switches: list[str]
    links: list[str]
    rate: Optional[float]


class RefusalRecord(TypedDict):
    link: Optional[str]  # lacks room; None when there is no path
    available: float  # the largest rate that would fit
    message: str


class FlowRecord(TypedDict):
    name: str  # the flow's name in the file, else `class:src->dst`
    traffic_class: str
    src: str
    dst: str
    #: bulk: takes part in sharing. small: pings, ACK streams and the like. dropped: refused.
    kind: Literal["bulk", "small", "dropped", "unreachable"]
    admitted: bool
    refusal: Optional[RefusalRecord]
    weight: float
    reserved: float
    max: Optional[float]
    split: str  # the way in force, after any fallback
    connections: int
    demand: Optional[float]  # None: wants more
    rate: Optional[float]  # allocated, over all paths; None when nothing limits the flow
    measured: float  # let through
    offered: float  # before the meter
    bottleneck: Optional[str]  # a link, `max` or `demand`
    paths: list[PathRecord]


class LinkRecord(TypedDict):
    name: str
    src: str
    dst: str
    up: bool
    capacity: Optional[float]
    #: file, shaper, advertised (by the port) or unknown.
    capacity_source: str
    #: What shares this link out.
    enforcement: Literal["queues", "meters", "none"]
    reserved: float
    allocated: float
    measured: float


class SwitchRecord(TypedDict):
    name: str
    dpid: Optional[str]  # 16 hex digits
    connected: bool
    problems: list[str]  # such as "has no meters"


class HostRecord(TypedDict):
    name: str
    switch: str
    port: Optional[int]
    ip: Optional[str]
    mac: Optional[str]
    seen: bool  # False: only the file knows of it


class TopologyRecord(TypedDict):
    name: str
    switches: list[SwitchRecord]
    hosts: list[HostRecord]
    links: list[LinkRecord]  # between switches, each direction on its own


class ClassRecord(TypedDict):
    name: str
    match: dict[str, Any]  # only the fields that are set
    weight: float
    reserved: float
    max: Optional[float]
    split: str
    flows: int
    measured: float
    admissions: int
    refusals: int


class ReservationRecord(TypedDict):
    id: str
    src: str
    dst: str
    rate: float
    match: dict[str, Any]
    weight: float
    max: Optional[float]
    created: float
    expires: Optional[float]
    #: displaced: it no longer fits, and is restored when there is room.
    state: Literal["active", "displaced"]
    path: list[str]
    refusal: Optional[RefusalRecord]
    measured: float


class StatusRecord(TypedDict):
    version: str
    network: str
    #: Every link and switch of the file is found, and the switches confirmed their rules.
    ready: bool
    switches: int  # connected
    links: int  # up, counting both directions as one
    hosts: int  # seen
    flows: int
    interval: float
    #: mixed: some links between switches have queues, and meters serve for the others.
    enforcement: Literal["queues", "meters", "mixed", "none"]
    fairness: Optional[float]  # Jain's index of measured over allocated, among bulk flows
    round_seconds: float  # the latest round
    #: Totals since the start: rounds, admissions, refusals, openflow_errors, packet_ins,
    #: connections, rule_changes, group_changes, meter_changes, moves, repairs, reloads,
    #: reloads_refused.
    counters: dict[str, int]
    warnings: list[str]


class SharerRecord(TypedDict):
    name: str
    weight: float
    reserved: float
    rate: float
    limited_here: bool  # False: it is held lower somewhere else


class CandidateRecord(TypedDict):
    switches: list[str]
    cost: Optional[float]  # by the routing rule, with rates in Mb/s; lower is better
    hops: int
    rate: Optional[float]  # what the flow would get there
    chosen: bool


class ExplanationRecord(TypedDict):
    flow: FlowRecord
    summary: str  # one sentence
    link: Optional[LinkRecord]  # the bottleneck, or the link that lacked room
    sharers: list[SharerRecord]
    sum: list[str]  # the arithmetic that gives the rate, a line for each step
    routing: str
    candidates: list[CandidateRecord]
