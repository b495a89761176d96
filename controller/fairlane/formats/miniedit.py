"""The `.mn` files that MiniEdit, Mininet's editor, saves. They are JSON."""

from __future__ import annotations

import os
import re
from ipaddress import IPv4Network
from typing import Any

from fairlane.formats.cabling import Box, Cable, Cabling, Place
from fairlane.formats.kinds import integer
from fairlane.formats.text import Warn
from fairlane.formats.tree import Node, parse_yaml

_NUMBER = integer(0, 2**32)


def is_miniedit(text: str, file: str) -> bool:
    saved = re.match(r"\s*\{", text) and re.search(r'"opts"\s*:\s*\{', text)
    return bool(saved) or file.lower().endswith(".mn")


def read_miniedit(text: str, file: str, link: dict[str, Any], warn: Warn) -> Cabling:
    """`link` has the options of links that do not give their own."""
    # The YAML parser reads JSON too, and keeps the lines.
    top = _fields(parse_yaml(text, file), "a MiniEdit file", "hosts", "switches", "links")
    cabling = Cabling(file, os.path.splitext(os.path.basename(file))[0])
    base = _ip_base(top.get("application"))
    for node in top["hosts"].items("a list of hosts"):
        box, number = _box(node, "h", file)
        if not box.options.get("ip"):
            if number >= base.num_addresses:
                raise node.error(f"{base} has no address for host number {number}")
            box = box._replace(options={**box.options, "ip": str(base[number])})
        cabling.hosts.append(box)
    for node in top["switches"].items("a list of switches"):
        box, _ = _box(node, "s", file)
        kind = box.options.get("switchType")
        if kind == "legacySwitch":
            warn(f"{file}:{node.line}: the legacy switch {box.name} is read as an OpenFlow switch")
        # MiniEdit makes a router as a host, and gives it no address.
        (cabling.hosts if kind == "legacyRouter" else cabling.switches).append(box)
    for node in top["links"].items("a list of links"):
        fields = _fields(node, "a link", "src", "dest")
        options = {**link, **_options(fields)}
        names = fields["src"].text(), fields["dest"].text()
        cabling.cables.append(Cable(names, (options, options), Place(file, node.line)))
    return cabling


def _fields(node: Node, what: str, *required: str) -> dict[str, Node]:
    fields = {key.text(): value for key, value in node.pairs(f"{what} as keys with values")}
    for key in required:
        if key not in fields:
            raise node.error(f"{what} needs {key!r}")
    return fields


def _options(fields: dict[str, Node]) -> dict[str, str]:
    options = _fields(fields["opts"], "opts") if "opts" in fields else {}
    return {key: v.value.strip() for key, v in options.items() if isinstance(v.value, str)}


def _box(node: Node, prefix: str, file: str) -> tuple[Box, int]:
    """A node and its number. Files of version 1 have neither `hostname` nor `nodeNum`."""
    fields = _fields(node, "a node", "number")
    options = _options(fields)
    number = _NUMBER.read(Node(options.get("nodeNum") or fields["number"].text(), file, node.line))
    name = options.get("hostname") or f"{prefix}{fields['number'].text()}"
    return Box(name, options, Place(file, node.line)), number


def _ip_base(application: Node | None) -> IPv4Network:
    given = (_fields(application, "application") if application else {}).get("ipBase")
    text = given.text() if given else "10.0.0.0/8"
    try:
        return IPv4Network(text if "/" in text else f"{text}/24", strict=False)
    except ValueError:
        assert given is not None
        raise given.error(f"ipBase must be a prefix such as 10.0.0.0/8, not {text!r}") from None
