"""What the readers of a network file's sections share."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator

from fairlane.formats.graph import default_ip
from fairlane.formats.kinds import NAME, as_prefix
from fairlane.formats.tree import Node, suggest
from fairlane.model.policy import Policy, Tenant
from fairlane.model.units import format_rate


def listed(section: Node | None, what: str, most: int) -> list[Node]:
    if section is None:
        return []
    items = section.items(f"a list of {what}, each starting with '- '")
    if len(items) > most:
        raise section.error(f"more than the limit of {most:,} {what}")
    return items


def named(section: Node | None, what: str, most: int) -> Iterator[tuple[str, Node, Node]]:
    if section is None:
        return
    pairs = section.pairs(f"{what} by name, as `name: ...`")
    if len(pairs) > most:
        raise section.error(f"more than the limit of {most:,} {what}")
    for key, value in pairs:
        yield NAME.read(key), key, value


def known(name: str, names: Collection[str], what: str, node: Node) -> None:
    if name not in names:
        raise node.error(f"unknown {what} {name!r}{suggest(name, names)}")


def host_or_address(end: str, hosts: Collection[str], node: Node) -> str:
    """One of the file's hosts, or an address. In a file that has no hosts, names are Mininet's."""
    if as_prefix(end):
        return end
    if hosts:
        known(end, hosts, "host", node)
        return end
    if not re.fullmatch(r"h[1-9][0-9]{0,4}", end):
        raise node.error(
            f"unknown host {end!r}: a file without 'hosts' knows only Mininet's h1, h2 and "
            "so on; give its address"
        )
    return default_ip(int(end[1:]) - 1)


def check_limits(limited: Policy | Tenant, node: Node) -> None:
    if limited.reserved > limited.maximum:
        raise node.at("reserved" if node.at("reserved") is not node else "max").error(
            f"reserved ({format_rate(limited.reserved)}) is above "
            f"max ({format_rate(limited.maximum)})"
        )


class Once:
    """Refuses what a file says twice."""

    def __init__(self) -> None:
        self.first: dict[str, Node] = {}

    def __call__(self, what: str, node: Node) -> None:
        if what in self.first:
            raise node.error(f"{what} is repeated; it is first on line {self.first[what].line}")
        self.first[what] = node
