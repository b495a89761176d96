"""YAML as a tree of text that remembers its lines.

Values get their types from the keys that hold them, not from their looks, so YAML 1.1 cannot
turn a switch named `no` into false or one named `010` into 8.
"""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import yaml

from fairlane.formats import limits
from fairlane.formats.text import Warn, ignore
from fairlane.model.errors import InputError

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


@dataclass
class Node:
    """Text, a list, a mapping or nothing. A mapping's values are (key, value) pairs of nodes."""

    value: str | list[Node] | dict[str, tuple[Node, Node]] | None
    file: str | None = None
    line: int | None = None
    warn: Warn = ignore
    #: `null` or `~`, if that is how nothing was written. Where a name is wanted, it is the name.
    null: str = ""

    @classmethod
    def of(cls, data: object, depth: int = 0) -> Node:
        """Data from JSON or the command line, to be checked as a file's would be."""
        if depth > limits.NESTING:
            raise InputError(f"nested deeper than the limit of {limits.NESTING} levels")
        if isinstance(data, Mapping):
            return cls({str(k): (cls(str(k)), cls.of(v, depth + 1)) for k, v in data.items()})
        if isinstance(data, (list, tuple)):
            return cls([cls.of(item, depth + 1) for item in data])
        return cls(None if data is None else str(data))

    def error(self, cause: str) -> InputError:
        return InputError(cause, self.file, self.line)

    def caution(self, doubt: str) -> None:
        self.warn(f"{self.file}:{self.line}: {doubt}")

    def holding(self, pairs: Iterable[tuple[Node, Node]]) -> Node:
        """A mapping at this node's place."""
        return Node({pair[0].text(): pair for pair in pairs}, self.file, self.line, self.warn)

    def is_single(self) -> bool:
        return isinstance(self.value, str) or bool(self.null)

    def text(self) -> str:
        if self.null:
            return self.null
        if not isinstance(self.value, str):
            raise self._expected("a single value")
        if len(self.value) > limits.VALUE_LENGTH:
            raise self.error(f"a value is longer than {limits.VALUE_LENGTH} characters")
        return self.value.strip()

    def items(self, what: str = "a list") -> list[Node]:
        if not isinstance(self.value, list):
            raise self._expected(what)
        return self.value

    def pairs(self, what: str = "keys with values") -> list[tuple[Node, Node]]:
        if not isinstance(self.value, dict):
            raise self._expected(what)
        return list(self.value.values())

    def at(self, key: str) -> Node:
        """The value of a key, or this node if it has none: the best place to blame."""
        pairs = self.value.values() if isinstance(self.value, dict) else ()
        return next((value for name, value in pairs if keyword(name.text()) == key), self)

    def _expected(self, what: str) -> InputError:
        found = {list: "a list", dict: "keys with values", type(None): "nothing"}
        return self.error(
            f"expected {what}, found {found.get(type(self.value)) or repr(str(self.value)[:40])}"
        )


def keyword(text: str) -> str:
    """A key or keyword, whatever its letter case and its way of joining words."""
    return text.strip().lower().replace("-", "_").replace(" ", "_")


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or a list of them."""
    names = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower()[:100], names, n=1)
    if close:
        return f"; did you mean {names[close[0]]!r}?"
    listed = ", ".join(list(names.values())[:16]) + (", ..." if len(names) > 16 else "")
    return f"; choose from {listed}" if names else "; there are none"


def parse_yaml(text: str, file: str | None = None, warn: Warn = ignore) -> Node:
    try:
        return _Builder(yaml.parse(text, _LOADER), file, warn).document()
    except yaml.MarkedYAMLError as error:
        mark, start = error.problem_mark, error.context_mark
        cause = f"not valid YAML: {error.problem}"
        if mark and start and start.line != mark.line:
            cause += f" ({error.context} that starts on line {start.line + 1})"
        written = "".join(text.split("\n")[mark.line : mark.line + 1]) if mark else ""
        if "\t" in written:
            cause += "; indent with spaces, not tabs"
        elif written.startswith("```"):
            cause += "; remove the lines of backticks"
        raise InputError(cause, file, mark.line + 1 if mark else None) from None
    except yaml.reader.ReaderError as error:
        character = chr(error.character) if error.character > 0 else "\0"
        line = text.count("\n", 0, max(text.find(character), 0)) + 1
        raise InputError(f"the character {character!r} is not allowed", file, line) from None
    except UnicodeError as error:
        raise InputError(f"not valid YAML: {error}", file) from None


class _Builder:
    """Builds from the parser's events, so that a limit stops it before the work is done."""

    def __init__(self, events: Iterator[Any], file: str | None, warn: Warn) -> None:
        self.events, self.file, self.warn = events, file, warn
        self.anchors: dict[str, tuple[Node, int]] = {}
        self.count = 0

    def document(self) -> Node:
        root = Node(None, self.file, 1)
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                node = self._node(next(self.events), 0)
                if node.value is not None and root.value is not None:
                    raise node.error("a second document starts here; a file holds one network")
                root = root if node.value is None else node
        return root

    def _node(self, event: Any, depth: int) -> Node:
        node = Node(None, self.file, event.start_mark.line + 1, self.warn)
        if depth > limits.NESTING:
            raise node.error(f"nested deeper than the limit of {limits.NESTING} levels")
        if isinstance(event, yaml.AliasEvent):
            anchor = str(event.anchor)
            if anchor not in self.anchors:
                raise node.error(f"no complete &{anchor[:40]} comes before this alias")
            original, size = self.anchors[anchor]
            self._count(size, node)
            node.value, node.null = original.value, original.null
            return node
        before = self.count
        self._count(1, node)
        if isinstance(event, yaml.ScalarEvent):
            absent = not event.style and event.value in ("", "~", "null")
            node.value, node.null = (None, event.value) if absent else (event.value, "")
        elif isinstance(event, yaml.SequenceStartEvent):
            node.value = list(self._children(depth))
        else:
            node.value = self._mapping(self._children(depth))
        if event.anchor:
            self.anchors[event.anchor] = node, self.count - before
        return node

    def _children(self, depth: int) -> Iterator[Node]:
        for event in self.events:
            if isinstance(event, yaml.CollectionEndEvent):
                return
            yield self._node(event, depth + 1)

    def _mapping(self, children: Iterator[Node]) -> dict[str, tuple[Node, Node]]:
        own: dict[str, tuple[Node, Node]] = {}
        merged: dict[str, tuple[Node, Node]] = {}
        for key in children:
            name, value = key.text(), next(children)
            if name == "<<":
                for source in value.value if isinstance(value.value, list) else [value]:
                    for pair in source.pairs():
                        merged.setdefault(pair[0].text(), pair)
            elif name in own:
                raise key.error(f"{name!r} is repeated; it is first on line {own[name][0].line}")
            else:
                own[name] = key, value
        return {**merged, **own}

    def _count(self, values: int, node: Node) -> None:
        self.count += values
        if self.count > limits.VALUES:
            raise node.error(f"more than the limit of {limits.VALUES:,} values, aliases expanded")
