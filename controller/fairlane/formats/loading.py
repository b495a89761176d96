"""Finds out what a NETWORK argument is, and loads it."""

from __future__ import annotations

import os
import re
from pathlib import Path

from fairlane import topologies
from fairlane.formats.generators import GENERATORS, generate
from fairlane.formats.hub import read_topohub
from fairlane.formats.markup import parse_gml, parse_xml
from fairlane.formats.network_file import read_network_file
from fairlane.formats.shaping import Shaping, shape
from fairlane.formats.sketch import Sketch
from fairlane.formats.sndlib import read_sndlib_native, read_sndlib_xml
from fairlane.formats.text import Warn, ignore, read_text
from fairlane.formats.tree import suggest
from fairlane.formats.zoo import read_gml, read_graphml
from fairlane.model.errors import InputError
from fairlane.model.network import Network

_TOPOHUB_NAME = re.compile(r"(backbone|caida|gabriel|sndlib|topozoo)/[\w/-]+")


def shipped_networks() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(topologies.__file__).parent.glob("*.yaml"))}


def load_network(
    spec: str | os.PathLike[str], shaping: Shaping | None = None, warn: Warn = ignore
) -> Network:
    """Load a file, a shipped network, a generator such as `fat-tree:4`, or `topohub:NAME`."""
    spec, shaping = os.fspath(spec), shaping or Shaping()
    kind, _, rest = spec.partition(":")
    kind = kind.lower().replace("_", "-")
    source: Network | Sketch
    if os.path.exists(spec) and not os.path.isdir(spec):
        source = _read_file(spec, shaping, warn)
    elif kind in GENERATORS:
        network, pods = generate(kind, rest, shaping.default_capacity)
        return shape(network, shaping, warn, bare=True, pods=pods)
    elif kind in shipped_networks() and not rest:
        source = _read_file(str(shipped_networks()[kind]), shaping, warn)
    elif kind == "topohub" or _TOPOHUB_NAME.fullmatch(spec):
        source = read_topohub(rest if kind == "topohub" else spec, warn)
    else:
        raise _not_found(spec)
    if isinstance(source, Network):
        return shape(source, shaping, warn, bare=False, pods=None)
    network = source.network(shaping.default_capacity, warn)
    return shape(network, shaping, warn, bare=True, pods=None)


def _read_file(path: str, shaping: Shaping, warn: Warn) -> Network | Sketch:
    """The content decides the format, since SNDlib's files and downloads have any extension."""
    text = read_text(path, warn)
    if not text.strip():
        raise InputError("the file is empty", path, 1)
    start = re.sub(r"(?m)^[ \t]*#.*", "", text[:65536]).lstrip().lower()
    if start.startswith("<") and not start.startswith("<<"):
        root = parse_xml(text, path)
        if root.tag == "graphml":
            return read_graphml(root, path)
        if root.tag == "network":
            return read_sndlib_xml(root, path, warn)
        cause = f"expected GraphML or an SNDlib network, found <{root.tag[:40]}>"
        raise InputError(cause, path, root.line)
    if re.match(r"\?sndlib|(meta|nodes)\s*\(", start):
        return read_sndlib_native(text, path, warn)
    if re.match(r'graph\s*\[|creator\s+"', start) or path.lower().endswith(".gml"):
        return read_gml(parse_gml(text, path), path)
    return read_network_file(text, path, shaping.default_capacity)


def _not_found(spec: str) -> InputError:
    if os.path.isdir(spec):
        return InputError("is a folder, not a network file", spec)
    if os.sep in spec or "." in spec:
        return InputError("no such file", spec)
    known = [*shipped_networks(), *(f"{name}:{g.example}" for name, g in GENERATORS.items())]
    return InputError(f"{spec!r} is not a file, shipped network or generator{suggest(spec, known)}")
