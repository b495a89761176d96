"""The ports of a match: one port as a number, or several as text such as `80,5000-5010`."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache
from typing import Union

#: Text and numbers go through JSON and the state file as they are, which a class would not.
Ports = Union[int, str]


def ports_from(ranges: Iterable[tuple[int, int]]) -> Ports:
    """The one spelling of these ranges, so that equal sets of ports compare equal."""
    joined: list[list[int]] = []
    for first, last in sorted(ranges):
        if joined and first <= joined[-1][1] + 1:
            joined[-1][1] = max(joined[-1][1], last)
        else:
            joined.append([first, last])
    text = ",".join(str(first) if first == last else f"{first}-{last}" for first, last in joined)
    return int(text) if text.isdigit() else text


@lru_cache(maxsize=4096)
def port_ranges(ports: Ports | None) -> tuple[tuple[int, int], ...]:
    """Each first and last port, in order. None is any port, and the 0 of a packet with none."""
    if ports is None:
        return ((0, 0xFFFF),)
    parts = (part.split("-") for part in str(ports).split(","))
    return tuple((int(ends[0]), int(ends[-1])) for ends in parts)


def has_port(ports: Ports | None, port: int) -> bool:
    if isinstance(ports, str):
        return any(first <= port <= last for first, last in port_ranges(ports))
    return ports is None or ports == port


def port_masks(ports: Ports) -> list[tuple[int, int | None]]:
    """The fewest pairs of a value and a mask that match these ports. One port needs no mask."""
    masks = []
    for first, last in port_ranges(ports):
        while first <= last:
            size = min(first & -first or 0x10000, 1 << (last - first + 1).bit_length() - 1)
            masks.append((first, 0x10000 - size if size > 1 else None))
            first += size
    return masks
