"""Finds the classes that no packet reaches, because earlier ones take all that they match."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from ipaddress import IPv4Network

from fairlane.formats.kinds import as_prefix
from fairlane.model.network import Host
from fairlane.model.policy import DEFAULT_CLASS, Match, TrafficClass
from fairlane.model.ports import port_ranges

#: Whole numbers, as each first and last, in order.
Spans = Sequence[tuple[int, int]]
#: Packets: those that have one of the values of each field.
Box = tuple[Spans, ...]

#: IPv6 addresses are numbered on from IPv4's.
_FAMILIES = {4: (0, 2**32 - 1), 6: (2**32, 2**32 + 2**128 - 1), None: (0, 2**32 + 2**128 - 1)}
_PROTOCOLS = {"tcp": (0, 0), "udp": (1, 1), None: (0, 1), "icmp": (2, 2)}
#: What is left of a class can break into very many boxes. Past this many, it counts as reached.
_PIECES = 16


def hidden_classes(
    classes: Sequence[TrafficClass], hosts: Sequence[Host]
) -> Iterator[tuple[TrafficClass, list[str]]]:
    """Each hidden class, with the one class that hides it, or else the several that do."""
    address = {host.name: host.ip for host in hosts}
    earlier: list[tuple[str, Box]] = []
    for each in sorted(classes, key=lambda each: each.name == DEFAULT_CLASS.name):
        box = _box(each.match, address)
        meeting = [(name, other) for name, other in earlier if all(map(_meet, box, other))]
        alone = next((name for name, other in meeting if not any(map(_minus, box, other))), None)
        hiders = [alone] if alone else _together(box, meeting)
        if hiders:
            yield each, hiders
        else:
            earlier.append((each.name, box))


def _together(box: Box, others: Sequence[tuple[str, Box]]) -> list[str]:
    left, hiders = [box], []
    for name, other in others:
        pieces = [piece for each in left for piece in _outside(each, other)]
        if pieces != left:
            hiders.append(name)
        left = pieces
        if not 0 < len(left) <= _PIECES:
            break
    return [] if left else hiders


def _box(match: Match, address: Mapping[str, str]) -> Box:
    prefixes = [
        IPv4Network(address[end]) if end in address else as_prefix(end)
        for end in (match.src or "", match.dst or "")
    ]
    family = _FAMILIES[next((prefix.version for prefix in prefixes if prefix), None)]
    src, dst = (
        [(_FAMILIES[p.version][0] + int(p[0]), _FAMILIES[p.version][0] + int(p[-1]))]
        if p
        else [family]
        for p in prefixes
    )
    dst_port, src_port = (port_ranges(p or "1-65535") for p in (match.dst_port, match.src_port))
    dscp = (0, 63) if match.dscp is None else (match.dscp, match.dscp)
    return dst_port, src, dst, src_port, [dscp], [_PROTOCOLS[match.protocol]]


def _outside(box: Box, other: Box) -> Iterator[Box]:
    """Boxes that together hold the packets of `box` that `other` lacks."""
    if not all(map(_meet, box, other)):
        yield box
        return
    for field, spans in enumerate(other):
        if rest := _minus(box[field], spans):
            yield (*box[:field], rest, *box[field + 1 :])
            box = (*box[:field], _minus(box[field], rest), *box[field + 1 :])


def _meet(ours: Spans, theirs: Spans) -> bool:
    i = j = 0
    while i < len(ours) and j < len(theirs):
        if ours[i][1] < theirs[j][0]:
            i += 1
        elif theirs[j][1] < ours[i][0]:
            j += 1
        else:
            return True
    return False


def _minus(ours: Spans, theirs: Spans) -> Spans:
    left = []
    for first, last in ours:
        for low, high in theirs:
            if low <= last and first <= high:
                left += [(first, low - 1)] if first < low else []
                first = high + 1
        left += [(first, last)] if first <= last else []
    return left
