"""Fairlane: every flow gets its fair share, on the best paths."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fairlane.fairness import fair_rates
    from fairlane.model.errors import FairlaneError
    from fairlane.model.reservation import Refused
    from fairlane.web.client import Client

__version__ = "0.1.0"
__all__ = ["Client", "FairlaneError", "Refused", "__version__", "fair_rates"]

_MODULES = {
    "Client": "web.client",
    "FairlaneError": "model.errors",
    "Refused": "model.reservation",
    "fair_rates": "fairness",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use: `fairlane --help` must not wait for NumPy, and the system's Python,
    # which runs Mininet scripts, does not have it.
    if name in _MODULES:
        return getattr(importlib.import_module(f"fairlane.{_MODULES[name]}"), name)
    raise AttributeError(f"module 'fairlane' has no attribute {name!r}")
