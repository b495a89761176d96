"""Fairlane: every flow gets its fair share, on the best paths."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fairlane.fairness import fair_rates

__version__ = "0.1.0"
__all__ = ["__version__", "fair_rates"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `fairlane --help` does not wait for NumPy.
    if name == "fair_rates":
        from fairlane.fairness import fair_rates

        return fair_rates
    raise AttributeError(f"module 'fairlane' has no attribute {name!r}")
