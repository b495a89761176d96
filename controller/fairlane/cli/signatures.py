"""Commands' signatures as Typer needs them on every Python."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, get_type_hints


def parameters_of(command: Callable[..., None]) -> list[inspect.Parameter]:
    """The command's parameters, with their annotations evaluated."""
    # Given the function itself, Python before 3.11 would wrap the annotation of a parameter
    # that defaults to None in Optional, where Typer does not find its option.
    bare: Any = SimpleNamespace(__annotations__=command.__annotations__)
    hints = get_type_hints(bare, command.__globals__, include_extras=True)
    parameters = inspect.signature(command).parameters.values()
    return [each.replace(annotation=hints[each.name]) for each in parameters]


def set_parameters(command: Callable[..., None], parameters: list[inspect.Parameter]) -> None:
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in parameters}


def evaluated(command: Callable[..., None]) -> Callable[..., None]:
    """On Python 3.9, Typer silently ignores the options in annotations that are still strings."""
    set_parameters(command, parameters_of(command))
    return command
