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
# A spreadsheet's failed cell, such as #N/A, is no comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")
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
    columns: list[int] = []
    for number, whole in enumerate(read_text(path, warn).split("\n"), 1):
        line = _COMMENT.sub("", whole).strip()
        try:
            if not line.strip(",;\"' \t"):
                continue
            if not sizes and not _NUMBER_START.match(line):
                columns = _named_columns(line)
                continue
            size, share = _point(line, columns)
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


def _named_columns(heading: str) -> list[int]:
    """The places of the size and of the share, if a spreadsheet's heading names one of each."""
    heading = heading.lower().replace("_", " ")
    unit = _OTHER_UNIT.search(heading)
    if unit:
        raise InputError(f"sizes must be in bytes, but the heading says {unit[0]!r}")
    names = re.split("[,;\t|]", heading)
    shares = [n for n, name in enumerate(names) if re.search("cdf|cumul|share|prob|perc", name)]
    sizes = [n for n, name in enumerate(names) if re.search("size|byte", name) and n not in shares]
    return sizes + shares if len(sizes) == len(shares) == 1 else []


def _point(line: str, columns: list[int]) -> tuple[float, float]:
    fields = _fields(line, bool(columns)) if len(line) <= _LONGEST_LINE else []
    if columns and len(fields) > max(columns):
        fields = [fields[place] for place in columns]
    fields = [field for field in fields if field]
    if len(fields) != 2:
        raise InputError(f"expected a size in bytes and a cumulative share, found {line[:60]!r}")
    size, share = fields
    if _GROUPED.fullmatch(size):
        raise InputError(f"the size {size} is ambiguous: write whole bytes, with no separators")
    if not _SHARE.fullmatch(share):
        raise InputError(f"{share[:60]!r} is not a share: write a number from 0 to 1, or to 100")
    return parse_size(size), float(share.rstrip("%").replace(",", "."))


def _fields(line: str, tabular: bool) -> list[str]:
    """A comma parts the columns only where nothing else does; otherwise it is a decimal point."""
    line = re.sub(r"[^\S\t]+", " ", line).replace(" %", "%")
    for delimiter in ";\t|":
        if delimiter in line.strip(delimiter):
            break
    else:
        spaced = re.search("[^, ] [^, ]", line) and not (tabular and "," in line)
        delimiter = " " if spaced else ","
    (fields,) = csv.reader([line], delimiter=delimiter)
    return [field.strip("\"' \t") for field in fields]
