"""Parts of the network file that also arrive by other ways, checked by the same rules."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from fairlane.formats import keys
from fairlane.formats.kinds import read_keys
from fairlane.formats.matching import check_match
from fairlane.formats.tree import Node, parse_yaml
from fairlane.model.network import Network
from fairlane.model.policy import Match


def parse_match(mapping: Mapping[str, object], *, ranges: bool = False) -> Match:
    """A match from keys as in the file. A key whose value is None matches anything.

    `ranges` allows several ports, as a class may have and a reservation may not.
    """
    if isinstance(mapping, Mapping):
        mapping = {key: value for key, value in mapping.items() if value is not None}
    node = Node.of(mapping)
    match = Match(**read_keys(node, keys.MATCH, "a match"))
    check_match(match, node, ranges=ranges)
    return match


def with_control(network: Network, settings: Mapping[str, object]) -> Network:
    """The network with some control settings changed, as in `{"routing": "ecmp"}`."""
    pairs = {key: (Node(key), _value(value)) for key, value in settings.items()}
    changes = read_keys(Node(pairs), keys.CONTROL, "control")
    if "enforce" in changes:
        # Otherwise a file's `meters: false` would outweigh it.
        changes.setdefault("meters", True)
    return replace(network, control=replace(network.control, **changes))


def _value(value: object) -> Node:
    written_list = isinstance(value, str) and value.startswith("[")
    return parse_yaml(str(value)) if written_list else Node.of(value)
