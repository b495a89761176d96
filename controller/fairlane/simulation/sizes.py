"""Distributions of flow sizes, and the files in which they are published."""

from __future__ import annotations

import csv
import os
import re
from dataclasses import dataclass

import numpy as np

from fairlane.fairness.incidence import Floats
from fairlane.formats.text import Warn, ignore, read_text
from fairlane.model.errors import InputError
from fairlane.model.units import parse_size

_SHARE = re.compile(r"\+?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,3})?\s*%?", re.ASCII)
_GROUPED = re.compile(r"[1-9]\d{0,2}\.\d{3}", re.ASCII)
_NUMBER_START = re.compile(r"[\"' ]*[-+−]?[.,]?\d")
_OTHER_UNIT = re.compile(r"\b([kmg]i?b|[kmg]bytes?|(kilo|mega|giga)bytes?|bits|packets|pkts)\b")
_RANGE = re.compile(r"-?\d+(\.\d+)?(e\d+)? ?[a-z]*(\.\.[^/]*)?", re.I)
_LONGEST_LINE = 1000


@dataclass(frozen=True)
class Sizes:
    """The share `shares[n]` of flows has at most `sizes[n]` bytes; linear between the points."""

    sizes: tuple[float, ...]
    shares: tuple[float, ...]

    @classmethod
    def uniform(cls, smallest: float, largest: float) -> Sizes:
        if not 1 <= smallest <= largest:
            raise InputError("sizes must rise, from 1 byte or more, as in 1MB..100MB")
        return cls((smallest, largest), (0.0, 1.0))

    @property
    def mean(self) -> float:
        sizes = np.array(self.sizes)
        between = np.diff(self.shares) @ (sizes[1:] + sizes[:-1]) / 2
        return float(self.shares[0] * sizes[0] + between)

    def quantiles(self, shares: Floats) -> Floats:
        """Whole bytes, and at least one."""
        return np.maximum(np.interp(shares, self.shares, self.sizes).round(), 1.0)


def parse_sizes(text: str, warn: Warn = ignore) -> Sizes:
    """A range such as `1MB..100MB`, one size, or the name of a file."""
    if os.path.isfile(text) or not _RANGE.fullmatch(text):
        return read_sizes(text, warn)
    smallest, _, largest = text.partition("..")
    return Sizes.uniform(parse_size(smallest), parse_size(largest or smallest))


def read_sizes(path: str, warn: Warn = ignore) -> Sizes:
    """Lines of a size in bytes and a cumulative share, which counts to 1 or to 100."""
    sizes: list[float] = []
    shares: list[float] = []
    last = None
    for number, whole in enumerate(read_text(path, warn).split("\n"), 1):
        line = whole.partition("#")[0].strip()
        try:
            if not line.strip(",;\"' \t") or (not sizes and _is_heading(line)):
                continue
            size, share = _point(line)
            if sizes and size < sizes[-1]:
                raise InputError(f"sizes must rise, but {size:g} follows {sizes[-1]:g}")
            if sizes and share < shares[-1]:
                raise InputError(f"shares are cumulative, but {share:g} follows {shares[-1]:g}")
        except InputError as error:
            raise InputError(error.cause, path, number) from None
        sizes.append(size)
        shares.append(share)
        last = number
    if not sizes:
        raise InputError("has no lines of a size in bytes and a cumulative share", path)
    if not any(abs(shares[-1] / whole - 1) <= 1e-4 for whole in (1, 100)):
        cause = f"the last share must be 1 or 100, not {shares[-1]:g}; is the file complete?"
        raise InputError(cause, path, last)
    result = Sizes(tuple(sizes), tuple(share / shares[-1] for share in shares))
    if result.mean < 1:
        raise InputError("the mean size is below one byte; sizes come first, in bytes", path)
    return result


def _is_heading(line: str) -> bool:
    if _NUMBER_START.match(line):
        return False
    unit = _OTHER_UNIT.search(line.lower().replace("_", " "))
    if unit:
        raise InputError(f"sizes must be in bytes, but the heading says {unit[0]!r}")
    return True


def _point(line: str) -> tuple[float, float]:
    fields = _fields(line) if len(line) <= _LONGEST_LINE else []
    if len(fields) != 2:
        raise InputError(f"expected a size in bytes and a cumulative share, found {line[:60]!r}")
    size, share = fields
    if _GROUPED.fullmatch(size):
        raise InputError(f"the size {size} is ambiguous: write whole bytes, with no separators")
    if not _SHARE.fullmatch(share):
        raise InputError(f"{share[:60]!r} is not a share: write a number from 0 to 1, or to 100")
    return parse_size(size), float(share.rstrip("%").replace(",", "."))


def _fields(line: str) -> list[str]:
    """A comma parts the columns only where nothing else does; otherwise it is a decimal point."""
    line = re.sub(r"\s+%", "%", line)
    for delimiter in ";\t|":
        if delimiter in line.strip(delimiter):
            break
    else:
        delimiter = " " if re.search(r"[^,\s]\s+[^,\s]", line) else ","
    (fields,) = csv.reader([re.sub(r"[^\S\t]", " ", line)], delimiter=delimiter)
    return [text for text in (field.strip("\"' \t") for field in fields) if text]
