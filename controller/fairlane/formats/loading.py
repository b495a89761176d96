"""Finds out what a NETWORK argument is, and loads it."""

from __future__ import annotations

import os
from pathlib import Path

from fairlane import topologies
from fairlane.formats.generators import GENERATORS, generate
from fairlane.formats.network_file import read_network_file
from fairlane.formats.shaping import Shaping, shape
from fairlane.formats.text import Warn, ignore, read_text
from fairlane.formats.tree import suggest
from fairlane.model.errors import InputError
from fairlane.model.network import Network


def shipped_networks() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(topologies.__file__).parent.glob("*.yaml"))}


def load_network(
    spec: str | os.PathLike[str], shaping: Shaping | None = None, warn: Warn = ignore
) -> Network:
    """Load a file, a shipped network, a generator such as `fat-tree:4`, or `topohub:NAME`."""
    spec, shaping = os.fspath(spec), shaping or Shaping()
    kind, _, rest = spec.partition(":")
    kind = kind.lower().replace("_", "-")
    if os.path.exists(spec) and not os.path.isdir(spec):
        path = spec
    elif kind in GENERATORS:
        network, pods = generate(kind, rest, shaping.default_capacity)
        return shape(network, shaping, warn, bare=True, pods=pods)
    elif spec.lower() in shipped_networks():
        path = str(shipped_networks()[spec.lower()])
    else:
        raise _not_found(spec)
    network = read_network_file(read_text(path, warn), path, shaping.default_capacity)
    return shape(network, shaping, warn, bare=False, pods=None)


def _not_found(spec: str) -> InputError:
    if os.path.isdir(spec):
        return InputError("is a folder, not a network file", spec)
    if os.sep in spec or "." in spec:
        return InputError("no such file", spec)
    known = [*shipped_networks(), *(f"{name}:{g.example}" for name, g in GENERATORS.items())]
    return InputError(f"{spec!r} is not a file, shipped network or generator{suggest(spec, known)}")
