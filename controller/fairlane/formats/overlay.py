"""A file of policy and flows, laid over a topology that comes from somewhere else."""

from __future__ import annotations

import json

import yaml

from fairlane.formats import keys
from fairlane.formats.dump import dump_network
from fairlane.formats.tree import keyword, parse_yaml
from fairlane.model.network import Network


def with_topology(text: str, file: str, topology: Network) -> str:
    """The file's text with the topology's sections added. Its own lines keep their numbers."""
    for key, _ in parse_yaml(text, file).pairs("classes, control or flows"):
        if keyword(key.text()) in keys.TOPOLOGY:
            raise key.error(f"--topo gives the topology, so this file cannot have {key.text()!r}")
    dumped = yaml.load(dump_network(topology), yaml.BaseLoader)
    sections = [
        f'"{name}": {json.dumps(dumped[name], ensure_ascii=False)}'
        for name in keys.TOPOLOGY
        if name in dumped
    ]
    documents = yaml.compose_all(text, yaml.BaseLoader)
    root = next(each for each in documents if isinstance(each, yaml.MappingNode))
    if root.flow_style:
        at = text.index("{", root.start_mark.index) + 1
        return text[:at] + "".join(f"{section}, " for section in sections) + text[at:]
    indent, at = " " * root.value[0][0].start_mark.column, root.end_mark.index
    return text[:at] + "".join(f"\n{indent}{section}" for section in sections) + f"\n{text[at:]}"
