"""Searches, sorts and pages a listing of flows."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairlane.engine.table import Flags, Ints
from fairlane.views.listing import Crossings, Listing
from fairlane.views.report import KINDS

Grades = NDArray[np.int8]

#: How well a word fits a name: `h1` is the whole of h1, and a part of h10.
_PART, _WHOLE = 1, 2
_MOST_TERMS = 32
#: Each kind, with what else the dashboard calls it.
_CALLED = {"dropped": "refused", "unreachable": "no path"}
_KIND_WORDS = [f"{kind} {_CALLED.get(kind, '')}" for kind in KINDS]


class Query(NamedTuple):
    search: str = ""
    link: str = ""
    sort: str = ""
    offset: int = 0
    limit: int | None = None


def select(listing: Listing, query: Query) -> tuple[Ints, int]:
    """The rows of the page that is asked for, and how many pass the filters."""
    search = _Search(listing)
    grade = np.full(len(listing.kind), _WHOLE, np.int8)
    for term in list(dict.fromkeys(_terms(query.search)))[:_MOST_TERMS]:
        grade = np.minimum(grade, search.word(*term) if len(term) == 1 else search.pair(*term))
    measured, rate = listing.measured, listing.rate
    if query.link:
        flow, link, rates = search.crossings
        here = np.array([name == query.link for name, _, _ in search.links], bool)[link]
        grade[np.bincount(flow[here], minlength=len(grade)) == 0] = 0
        whole, rate = rate, np.bincount(flow[here], rates[here], len(grade)).astype(float)
        divided = (rate < whole) & np.isfinite(whole)
        measured = measured * np.divide(rate, whole, out=np.ones(len(grade)), where=divided)
    rows = np.flatnonzero(grade)
    if query.sort:
        by_rate = {"measured": measured, "rate": rate}.get(query.sort)
        key = _name_keys(listing) if by_rate is None else -by_rate
        rows = rows[np.argsort(key[rows], kind="stable")]
    rows = rows[np.argsort(-grade[rows], kind="stable")]
    return listing.row[rows[query.offset :][: query.limit]], len(rows)


def rows_meant_by(listing: Listing, name: str) -> Ints:
    """The flows of the class of that name, or those between the hosts of `src->dst`."""
    src, _, dst = name.partition("->")

    def named(column: Ints, names: Sequence[str], wanted: str) -> Flags:
        return np.array([each == wanted for each in names], bool)[column]

    between = named(listing.src, listing.hosts, src) & named(listing.dst, listing.hosts, dst)
    return listing.row[between | named(listing.traffic_class, listing.classes, name)]


def _terms(search: str) -> Iterator[tuple[str, ...]]:
    """Single words, and the pairs that `to` or an arrow joins. One side of a pair may be empty."""
    text = re.sub(r"\s*(?:->|→|›|(?<!\S)to(?!\S))\s*", "→", search.casefold())
    for chain in re.findall(r"[^\s:·+]+", text):
        words = chain.split("→")
        yield from zip(words, words[1:]) if len(words) > 1 else [(chain,)]


def _grades(word: str, names: Iterable[str]) -> Grades:
    whole = re.compile(rf"(?<![^\W_]){re.escape(word)}(?![^\W_])").search
    folded = map(str.casefold, names)
    grades = [word in name and (_WHOLE if not word or whole(name) else _PART) for name in folded]
    return np.array(grades, np.int8)


class _Search:
    """Grades each name once, and hands the grade to all the flows that have it."""

    def __init__(self, listing: Listing) -> None:
        self._flows = listing

    @cached_property
    def crossings(self) -> Crossings:
        return self._flows.crossings()

    @cached_property
    def links(self) -> Sequence[tuple[str, str, str]]:
        return self._flows.links()

    def word(self, word: str) -> Grades:
        flows = self._flows
        hosts = _grades(word, flows.hosts)
        tenants = _grades(word, (flows.tenant_of.get(host, "") for host in flows.hosts))
        labels = {
            "reserved": flows.reserved & ~flows.refused,
            "refused best effort": flows.refused & (flows.kind != KINDS.index("dropped")),
            "its maximum max": flows.at_maximum,
            "its sender demand": flows.satisfied,
        }
        return np.maximum.reduce(
            [
                _grades(word, flows.classes)[flows.traffic_class],
                np.maximum(hosts, tenants)[flows.src],
                hosts[flows.dst],
                _grades(word, _KIND_WORDS)[flows.kind],
                self._crossing(_grades(word, (name for name, _, _ in self.links))),
                *(grade * has for grade, has in zip(_grades(word, labels), labels.values())),
            ]
        )

    def pair(self, first: str, second: str) -> Grades:
        """From one host to another, over one link, or as part of a class's name."""
        flows = self._flows
        src, dst = _grades(first, flows.hosts)[flows.src], _grades(second, flows.hosts)[flows.dst]
        tails = _grades(first, (tail for _, tail, _ in self.links))
        heads = _grades(second, (name[len(tail) + 2 :] for name, tail, _ in self.links))
        names = [_grades(f"{first}{joint}{second}", flows.classes) for joint in ("->", " to ")]
        return np.maximum.reduce(
            [
                np.minimum(src, dst),
                self._crossing(np.minimum(tails, heads)),
                np.maximum(*names)[flows.traffic_class],
            ]
        )

    def _crossing(self, of_link: Grades) -> Grades:
        best = np.zeros(len(self._flows.kind), np.int8)
        if of_link.any():
            flow, link, _ = self.crossings
            for grade in (_PART, _WHOLE):
                best[flow[(of_link == grade)[link]]] = grade
        return best


def _name_keys(flows: Listing) -> Ints:
    """Small flows come last."""
    classes, hosts = _ranks(tuple(flows.classes)), _ranks(tuple(flows.hosts))
    key = (flows.kind == KINDS.index("small")) * len(classes) + classes[flows.traffic_class]
    return (key * len(hosts) + hosts[flows.src]) * len(hosts) + hosts[flows.dst]


@lru_cache(maxsize=4)
def _ranks(names: tuple[str, ...]) -> Ints:
    """Each name's place in the order in which h2 comes before h10."""
    padded = [re.sub(r"\d+", lambda number: number[0].zfill(12), name) for name in names]
    return np.argsort(np.array(sorted(range(len(names)), key=padded.__getitem__), np.intp))
