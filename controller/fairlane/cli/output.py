"""Results go to standard output, as a table or as JSON; everything else to standard error."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from rich.table import Table

JsonFlag = Annotated[bool, typer.Option("--json", help="Write one JSON object, rates in bit/s.")]


def print_json(result: Any) -> None:
    print(json.dumps(result, indent=2, allow_nan=False))


def warn(message: str) -> None:
    print(f"fairlane: warning: {printable(message)}", file=sys.stderr)


def printable(text: object) -> str:
    """Users' text with control characters spelled out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def route(switches: Sequence[str]) -> str:
    """A path. A space alone would not do between names such as `New York`."""
    return " > ".join(switches)


def table(columns: Sequence[str], rows: Iterable[Sequence[object]], title: str = "") -> Table:
    """A table whose cells are plain text. A column whose name ends in `>` is set right."""
    from rich import box
    from rich.table import Table
    from rich.text import Text

    heading = Text(printable(title), style="bold") if title else None
    result = Table(title=heading, title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False)
    for column in columns:
        right = column.endswith(">")
        name = Text(printable(column.rstrip(">")))
        result.add_column(name, justify="right" if right else "left", overflow="fold")
    for row in rows:
        cells = ("\n".join(map(printable, str(cell).split("\n"))) for cell in row)
        result.add_row(*map(Text, cells))
    return result


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]], title: str = "") -> None:
    from rich.console import Console

    # A pipe has no width to fit, and folded cells would defeat grep.
    Console(width=None if sys.stdout.isatty() else 400).print(table(columns, rows, title))
