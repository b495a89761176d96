"""Turns the options of `fairlane simulate`, as users type them, into the points of a sweep."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from itertools import product
from typing import TypeVar

from fairlane.formats import with_control
from fairlane.formats.patterns import PATTERNS, Pattern, unjoined_share
from fairlane.formats.sizes import parse_sizes
from fairlane.formats.text import Warn
from fairlane.formats.workload import parse_load
from fairlane.model.errors import InputError
from fairlane.model.network import Host, Network
from fairlane.model.policy import Policy, Split
from fairlane.model.topology import Topology
from fairlane.model.units import format_rate, parse_duration, parse_rate, parse_size
from fairlane.model.workload import Load, Sizes
from fairlane.simulation.scenario import FileWorkload, Replay, Scenario, Traffic
from fairlane.simulation.simulator import Signalling
from fairlane.simulation.sweep import Point
from fairlane.simulation.traffic import Kind
from fairlane.simulation.workload import Source, Workload, call_source, with_low_latency

T = TypeVar("T")
MAX_POINTS = 10_000
_SPLITS: tuple[Split, ...] = ("connection", "packet", "none")


@dataclass(frozen=True)
class TrafficOptions:
    """Each field is the option of that name. None or empty: it was not given."""

    replay: bool = False
    load: str | None = None
    sizes: str | None = None
    pattern: str | None = None
    servers: int | None = None
    low_latency: float | None = None
    cutoff: str | None = None
    steady: bool = False
    call: Sequence[str] = ()
    class_: Sequence[str] = ()
    split: str | None = None
    streams: int | None = None
    arrivals: int | None = None
    warm_up: int | None = None


@dataclass(frozen=True)
class PolicyOptions:
    """All but the costs take several values, with commas between."""

    routing: str | None = None
    paths: str | None = None
    admission: str | None = None
    trunk_reservation: str | None = None
    link_state: str | None = None
    update: str | None = None
    routing_cost: str = "0"
    setup_cost: str = "0"
    teardown_cost: str = "0"


def points(
    network: Network, traffic: TrafficOptions, policy: PolicyOptions, warn: Warn
) -> list[Point]:
    """A point for each combination of the values given."""
    network.require_links("simulate")
    if not network.hosts:
        hosts = tuple(Host(f"{s.name}/host", s.name, "") for s in network.switches)
        network = replace(network, hosts=hosts)
    costs = []
    for name in ("routing_cost", "setup_cost", "teardown_cost"):
        with _option(name):
            costs.append(parse_duration(getattr(policy, name)))
    control = network.control
    exponent = f":{control.exponent:g}" if control.exponent != 1 else ""
    rule = control.routing + (exponent if control.routing == "shortest-dist" else "")
    axes: tuple[list, ...] = (
        _each("routing", policy.routing or rule, str.lower),
        _each("paths", policy.paths or str(control.paths), str),
        _each("admission", policy.admission or control.admission, str),
        _each("trunk_reservation", policy.trunk_reservation or str(control.trunk_reservation), str),
        _each("link_state", policy.link_state or "exact", _among(("exact", "histogram"))),
        _each("update", policy.update or "0", parse_duration),
        _traffics(network, traffic, striped=policy.paths is not None, warn=warn),
    )
    if math.prod(map(len, axes)) > MAX_POINTS:
        raise InputError(f"a sweep may have at most {MAX_POINTS:,} combinations")
    result = []
    for rule, paths, admission, trunk, state, update, (load, offered) in product(*axes):
        tuned = _with_rule(network, rule)
        for key, value in (
            ("paths", paths),
            ("admission", admission),
            ("trunk_reservation", trunk),
        ):
            with _option(key):
                tuned = with_control(tuned, {key: value})
        labels: dict[str, str | float] = {
            "routing": rule,
            "paths": tuned.control.paths,
            "admission": tuned.control.admission,
            "trunk_reservation": tuned.control.trunk_reservation,
            "link_state": state,
            "update": update,
        }
        if load:
            labels["load"] = load.value if load.relative else format_rate(load.value)
        signalling = Signalling(state == "histogram", update, *costs)
        result.append(Point(labels, Scenario(tuned, offered, signalling)))
    return result


def _with_rule(network: Network, rule: str) -> Network:
    name, colon, exponent = rule.partition(":")
    with _option("routing"):
        if colon and name != "shortest-dist":
            raise InputError(f"only shortest-dist takes an exponent, not {name!r}")
        return with_control(network, {"routing": name, **({"exponent": exponent} if colon else {})})


def _traffics(
    network: Network, options: TrafficOptions, striped: bool, warn: Warn
) -> list[tuple[Load | None, Traffic]]:
    given = [f.name for f in fields(options)[1:] if getattr(options, f.name) != f.default]
    if options.replay:
        if given:
            raise InputError("does not go with --replay", _flag(given[0]))
        if not network.flows:
            raise InputError("the network has no flows; list some, or add --traffic", "--replay")
        if network.workload:
            warn("--replay runs the flows alone; without it, the workload runs beside them")
        return [(None, Replay(network))]
    if spec := network.workload:
        others = [name for name in given if name not in ("load", "sizes")]
        if not others:
            with _option("sizes"):
                sizes = parse_sizes(options.sizes, warn) if options.sizes else spec.sizes
            loads = _each("load", options.load, parse_load) if options.load else [spec.load]
            specs = (replace(spec, load=load, sizes=sizes) for load in loads)
            return [(s.load, FileWorkload(replace(network, workload=s))) for s in specs]
        warn(f"{_flag(others[0])} makes traffic of its own, so the file's workload is not used")

    default = "client-server" if options.servers else "matrix" if network.demands else "uniform"
    with _option("pattern"):
        pattern = Pattern(_among(PATTERNS)(options.pattern or default), options.servers)
    if options.servers and pattern.name != "client-server":
        raise InputError("goes with --pattern client-server only", "--servers")
    topology = Topology.of(network)
    pattern.shares(topology, network.demands, 0)
    apart = unjoined_share(topology)
    if apart:
        warn(f"no path joins {apart:.0%} of the pairs of hosts, so they send nothing")
    workload = Workload(_sources(network, options, striped, warn), pattern, warm_up=options.warm_up)
    workload = replace(workload, arrivals=options.arrivals or workload.arrivals)
    loads = _each("load", options.load, parse_load) if options.load else [workload.load]
    return [(load, replace(workload, load=load)) for load in loads]


def _sources(
    network: Network, options: TrafficOptions, striped: bool, warn: Warn
) -> tuple[Source, ...]:
    if options.low_latency is None and (options.cutoff or options.steady):
        raise InputError("needs --low-latency", "--cutoff" if options.cutoff else "--steady")
    with _option("call"):
        calls = tuple(_call(text) for text in options.call)
    shaped = options.sizes, options.class_, options.low_latency, options.split, options.streams
    sources = calls
    if not calls or any(shaped):
        sources = _transfers(network, options, striped, warn) + calls
    names = [source.kind.name for source in sources]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"the class {name!r} is given twice")
    return sources


def _transfers(
    network: Network, options: TrafficOptions, striped: bool, warn: Warn
) -> tuple[Source, ...]:
    with _option("cutoff"):
        cutoff = parse_size(options.cutoff or "1MB")
        if not 1 <= cutoff <= 1e9:
            raise InputError("must be from 1 byte to 1GB")
    with _option("sizes"):
        sizes = Sizes.uniform(cutoff, 1e9) if options.low_latency else Sizes.uniform(1e5, 1e7)
        sizes = parse_sizes(options.sizes, warn) if options.sizes else sizes
    with _option("class"):
        classes = [_class(network, text) for text in options.class_]
    if not classes:
        # One connection can use several paths only if its packets are split.
        split: Split = "packet" if striped and not options.streams else "connection"
        name = "high-bandwidth" if options.low_latency else "transfers"
        classes = [(name, Policy(split=split), 1.0)]
    if options.split:
        with _option("split"):
            split = _among(_SPLITS)(options.split)
        classes = [(name, replace(policy, split=split), share) for name, policy, share in classes]
    sources = tuple(
        Source(
            Kind(
                name,
                policy,
                options.streams or 1,
                traffic_class=name if options.class_ else "default",
            ),
            share,
            sizes,
        )
        for name, policy, share in classes
    )
    if not options.low_latency:
        return sources
    if not 0 < options.low_latency < 1:
        raise InputError("is a share of bytes, at least 0 and below 1", "--low-latency")
    return with_low_latency(sources, options.low_latency, cutoff, options.steady)


def _call(text: str) -> Source:
    parts = text.split(":")
    if len(parts) > 3:
        raise InputError(f"expected RATE[:SHARE[:HOLDING]], as in 2M:0.4:60s, found {text!r}")
    rate = parse_rate(parts[0])
    share = _positive(parts[1]) if parts[1:] else 1.0
    holding = parse_duration(parts[2]) if parts[2:] else 60.0
    if not (1 <= rate < math.inf and holding >= 1e-9):
        raise InputError(f"a call needs a limited rate and a holding time above 0, unlike {text!r}")
    return call_source(f"{format_rate(rate)} for {holding:g} s", rate, share, holding)


def _class(network: Network, text: str) -> tuple[str, Policy, float]:
    policies = {"default": Policy(), **{c.name: c.policy for c in network.classes}}
    name, share = text, "1"
    if name not in policies and ":" in text:
        name, _, share = text.rpartition(":")
    if name not in policies:
        raise InputError(f"the network has no class {name!r}; it has {', '.join(policies)}")
    if policies[name].path:
        raise InputError(f"the class {name!r} is pinned to a path, so it cannot join random hosts")
    return name, policies[name], _positive(share)


def _positive(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 1e-9 <= number <= 1e9:
        raise InputError(f"expected a number above 0, up to 1e9, found {text!r}")
    return number


def _among(names: Sequence[T]) -> Callable[[str], T]:
    def choose(text: str) -> T:
        for name in names:
            if name == text.lower():
                return name
        raise InputError(f"expected one of {', '.join(map(str, names))}; found {text!r}")

    return choose


def _each(name: str, text: str, parse: Callable[[str], T]) -> list[T]:
    with _option(name):
        return list(dict.fromkeys(parse(part.strip()) for part in text.split(",")))


def _flag(name: str) -> str:
    return "--" + name.strip("_").replace("_", "-")


@contextmanager
def _option(name: str) -> Iterator[None]:
    """Names the option in an error that has no place of its own."""
    try:
        yield
    except InputError as error:
        raise InputError(error.cause, error.file or _flag(name), error.line) from None
