"""A topology as a public collection has it, and the rules that make a network of it."""

from __future__ import annotations

import math
import unicodedata
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from fairlane.formats import limits
from fairlane.formats.text import Warn, some
from fairlane.model.errors import InputError
from fairlane.model.network import Link, Network, Switch
from fairlane.model.units import format_rate


class Edge(NamedTuple):
    """A link or a demand between two node ids. `rate` is None where the source has none."""

    source: str
    target: str
    rate: float | None
    line: int | None = None
    #: One direction only: with its reverse, it makes one link.
    directed: bool = False


@dataclass
class Sketch:
    file: str
    name: str
    #: Each node's label, by its id.
    labels: dict[str, str] = field(default_factory=dict)
    edges: list[Edge] = field(default_factory=list)
    demands: list[Edge] = field(default_factory=list)
    #: Added to the request for --default-capacity.
    hint: str = ""
    #: The labels from which links took their capacities.
    speed_labels: list[str] = field(default_factory=list)

    def add_node(self, identifier: str, label: str, line: int | None = None) -> None:
        if not identifier:
            raise InputError("a node has no id", self.file, line)
        if identifier in self.labels:
            raise InputError(f"the node id {identifier[:40]!r} is repeated", self.file, line)
        self.labels[identifier] = label

    def amount(self, text: str, unit: float, line: int | None) -> float | None:
        """Bit/s from a bare number of `unit`s. Collections write 0 or nothing for "unknown"."""
        try:
            value = float(text or 0) * unit
        except ValueError:
            value = math.nan
        if not 0 <= value <= 1e18:
            raise InputError(f"expected a number, 0 or more, found {text[:40]!r}", self.file, line)
        return value if value >= 1 else None

    def network(self, default_capacity: float | None, warn: Warn) -> Network:
        """Every node becomes a switch, and every edge but a self-loop a link."""
        if not self.labels:
            raise InputError("the network has no nodes", self.file)
        if len(self.labels) > limits.SWITCHES or len(self.edges) > limits.LINKS:
            cause = f"the limits are {limits.SWITCHES:,} switches and {limits.LINKS:,} links"
            raise InputError(f"the network is too large: {cause}", self.file)
        for edge in (*self.edges, *self.demands):
            for end in (edge.source, edge.target):
                if end not in self.labels:
                    raise InputError(f"there is no node {end[:40]!r}", self.file, edge.line)
        names = self._names(warn)
        demands: dict[tuple[str, str], float] = defaultdict(float)
        for demand in self.demands:
            if demand.rate and demand.source != demand.target:
                demands[names[demand.source], names[demand.target]] += demand.rate
        return Network(
            _tidy(self.name) or "network",
            # Numbers in labels mean nothing here, so each switch is given its datapath id.
            tuple(Switch(name, dpid) for dpid, name in enumerate(names.values(), 1)),
            self._links(names, default_capacity, warn),
            demands=dict(demands),
        )

    def _names(self, warn: Warn) -> dict[str, str]:
        wanted = {key: _tidy(label) or _tidy(f"n{key}") for key, label in self.labels.items()}
        taken = set(wanted.values())
        uses: Counter[str] = Counter()
        names = {}
        for key, label in wanted.items():
            uses[label] += 1
            names[key] = label
            if uses[label] > 1:
                while f"{label}-{uses[label]}" in taken:
                    uses[label] += 1
                names[key] = f"{label}-{uses[label]}"
                taken.add(names[key])
        renamed = [name for key, name in names.items() if name != wanted[key]]
        if renamed:
            warn(f"{self.file}: nodes that repeat a label are named {some(renamed)}")
        return names

    def _links(self, names: dict[str, str], default: float | None, warn: Warn) -> tuple[Link, ...]:
        loops = [names[edge.source] for edge in self.edges if edge.source == edge.target]
        if loops:
            warn(f"{self.file}: dropped the self-loops at {some(loops)}")
        edges = self._duplex([edge for edge in self.edges if edge.source != edge.target], warn)
        if labels := self.speed_labels:
            examples = some([repr(label[:30]) for label in dict.fromkeys(labels)])
            warn(f"{self.file}: {len(labels)} links take the speed in their label: {examples}")
        unknown = [edge for edge in edges if edge.rate is None]
        if unknown:
            first = unknown[0]
            fact = f"no capacity for {len(unknown)} of {len(edges)} links"
            if default is None:
                raise InputError(
                    f"{fact}, such as {names[first.source]} to {names[first.target]}; "
                    f"give one with --default-capacity RATE{self.hint}",
                    self.file,
                    first.line,
                )
            warn(f"{self.file}: {fact}; they get {format_rate(default)}")
        return tuple(Link(names[e.source], names[e.target], e.rate or default or 0) for e in edges)

    def _duplex(self, edges: list[Edge], warn: Warn) -> list[Edge]:
        links: list[Edge] = []
        unpaired: dict[tuple[str, str], list[int]] = defaultdict(list)
        for edge in edges:
            waiting = unpaired[edge.target, edge.source]
            if edge.directed and waiting:
                index = waiting.pop(0)
                known = [rate for rate in (links[index].rate, edge.rate) if rate]
                links[index] = links[index]._replace(rate=min(known, default=None))
                continue
            if edge.directed:
                unpaired[edge.source, edge.target].append(len(links))
            links.append(edge)
        if not any(edge.directed for edge in edges) and listed_both_ways(edges) != edges:
            warn(
                f"{self.file}: every edge is listed in both directions, and a link is two-way, so "
                "each pair is two parallel links; if it is one, mark the graph as directed"
            )
        if any(edge.directed for edge in edges):
            warn(
                f"{self.file}: links are full duplex, so each directed edge and its reverse "
                "became one link, with the lower of their capacities"
            )
        return links


def listed_both_ways(edges: list[Edge]) -> list[Edge]:
    """Mark edges as directed if each has its reverse, for formats that do not say which it is."""
    ends = Counter((edge.source, edge.target) for edge in edges)
    if len(ends) > 2 and all(ends[b, a] == count for (a, b), count in ends.items()):
        return [edge._replace(directed=True) for edge in edges]
    return edges


def _tidy(label: str) -> str:
    shown = "".join(c if c.isprintable() else " " for c in label[: 4 * limits.NAME_LENGTH])
    # Short enough to take a suffix.
    return unicodedata.normalize("NFC", " ".join(shown.split()))[: limits.NAME_LENGTH - 10].strip()
