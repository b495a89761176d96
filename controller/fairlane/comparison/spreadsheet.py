"""CSV in which users' names stay text."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Sequence


def as_csv(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows([columns, *rows])
    # A spreadsheet takes a file for UTF-8 only if it starts with a byte-order mark.
    return text.getvalue() if text.getvalue().isascii() else f"\ufeff{text.getvalue()}"


def as_text(name: str) -> str:
    """A spreadsheet would read a name such as `=1+1`, `-x` or `1-2` as a formula or a date."""
    return name if not name or name[0].isalpha() else f"'{name}"
