"""The values that only a `workload` section has: sizes, a load, and sets of hosts."""

from __future__ import annotations

import math
import os

from fairlane.formats import limits
from fairlane.formats.kinds import NAME, Kind, one_or_more, placed
from fairlane.formats.sizes import parse_sizes, sizes_from
from fairlane.formats.tree import Node
from fairlane.model.errors import InputError
from fairlane.model.units import parse_rate, spell_rate
from fairlane.model.workload import Load, Sizes


def parse_load(text: str) -> Load:
    """A number or a percentage is relative, and a rate is the sum over all senders."""
    try:
        number = float(text.removesuffix("%"))
    except ValueError:
        rate = parse_rate(text)
        if not 1 <= rate < math.inf:
            raise InputError(f"a load must be above 0 and limited, not {text}") from None
        return Load(rate, relative=False)
    if not 1e-9 <= number <= 1e9:
        raise InputError(f"expected a number above 0, up to 1e9, found {text!r}")
    return Load(number / 100 if text.endswith("%") else number)


def _read_load(node: Node) -> Load:
    load = placed(parse_load, node)
    if load.relative and load.value > limits.LOAD:
        raise node.error(
            f"{node.text()} would fill the network {load.value:g} times over; "
            "write a share, as 0.6 or 60%, or a rate with its unit"
        )
    return load


def _read_sizes(node: Node) -> Sizes:
    if isinstance(node.value, list):
        points = (point.items("a point, as [10kB, 0.15]") for point in node.value)
        lines = ("\t".join(value.text() for value in point) for point in points)
        return sizes_from(zip((point.line or 0 for point in node.value), lines), node.file)
    try:
        return parse_sizes(node.text(), folder=os.path.dirname(node.file or ""))
    except InputError as error:
        # With the size file's own name and line, if the fault is there.
        raise node.error(str(error)) from None


def _write_sizes(sizes: Sizes) -> object:
    """A file's points are written out, so that the network file stands alone."""
    return sizes.name or [[f"{size:f} B", share] for size, share in zip(sizes.sizes, sizes.shares)]


_SCALAR = {"type": ["string", "number"]}
_POINTS = {"type": "array", "items": {"type": "array", "items": _SCALAR}}

SIZES = Kind(_read_sizes, lambda: {"anyOf": [_SCALAR, _POINTS]}, _write_sizes)
LOAD = Kind(
    _read_load,
    lambda: _SCALAR,
    lambda load: load.value if load.relative else spell_rate(load.value),
)
HOSTS = one_or_more(NAME, "a host or a list of hosts", limits.HOSTS)
