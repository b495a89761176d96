"""Means of independent replications, with confidence intervals."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

CONFIDENCE = 0.95


@dataclass(frozen=True)
class Estimate:
    """A mean and its confidence interval. With one sample, `low` and `high` are nan."""

    mean: float
    low: float
    high: float
    samples: int

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2

    def times(self, factor: float) -> Estimate:
        """The same in another unit. `factor` is above 0."""
        return Estimate(self.mean * factor, self.low * factor, self.high * factor, self.samples)

    def covers(self, value: float) -> bool:
        return self.low <= value <= self.high

    def __str__(self) -> str:
        """Such as `8.25 ± 0.31`; or `9.61 (4.06 to 22.8)`, if the mean is not in the middle."""
        if not math.isfinite(self.mean):
            return "-"
        half = self.half_width if math.isfinite(self.half_width) else 0.0
        if half and not math.isclose(self.low + half, self.mean, abs_tol=half / 100):
            mean, low, high = (Estimate(x, x, x, 1) for x in (self.mean, self.low, self.high))
            return f"{mean} ({low} to {high})"
        size = max(abs(self.mean), half)
        if 0 < size < 1e-4:
            return f"{self.mean:.2g} ± {half:.1g}" if half else f"{self.mean:.2g}"
        decimals = max(0, 2 - math.floor(math.log10(size))) if size else 0
        return f"{self.mean:.{decimals}f}" + (f" ± {half:.{decimals}f}" if half else "")

    def as_json(self) -> dict[str, float | None]:
        return {"mean": finite(self.mean), "low": finite(self.low), "high": finite(self.high)}


def estimate(samples: Iterable[float], confidence: float = CONFIDENCE) -> Estimate:
    """Student's t interval for the mean of independent samples. Samples that are nan are left out.

    To compare two policies, run both on the same seeds and pass the differences or the ratios.
    """
    from scipy.special import stdtrit

    values = [float(value) for value in samples if not math.isnan(value)]
    count = len(values)
    mean = math.fsum(values) / count if count else math.nan
    if count < 2 or math.isinf(mean):
        return Estimate(mean, math.nan, math.nan, count)
    variance = math.fsum((value - mean) ** 2 for value in values) / (count - 1)
    half = float(stdtrit(count - 1, (1 + confidence) / 2)) * math.sqrt(variance / count)
    return Estimate(mean, mean - half, mean + half, count)


def finite(value: float) -> float | None:
    """The value as JSON can carry it."""
    return float(value) if math.isfinite(value) else None
