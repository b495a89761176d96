"""Means with confidence intervals. They are shared with `plan` and `lab`."""

from fairlane.comparison.statistics import CONFIDENCE, Estimate, estimate, finite

__all__ = ["CONFIDENCE", "Estimate", "estimate", "finite"]
