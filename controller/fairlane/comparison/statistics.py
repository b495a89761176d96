"""Means of independent replications, with confidence intervals."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

CONFIDENCE = 0.95
#: The values that a figure can take: any; a rate, a time or a count; a share or Jain's index.
ANY, POSITIVE, SHARE = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)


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


def estimate(
    samples: Iterable[float], confidence: float = CONFIDENCE, within: tuple[float, float] = ANY
) -> Estimate:
    """Student's t interval for the mean of independent samples. Samples that are nan are left out.

    The interval is cut to the values `within` which the figure must lie. The true mean lies there
    too, so that costs no confidence.
    """
    from scipy.special import stdtrit

    values = [float(value) for value in samples if not math.isnan(value)]
    count = len(values)
    mean = math.fsum(values) / count if count else math.nan
    if count < 2 or math.isinf(mean):
        return Estimate(mean, math.nan, math.nan, count)
    variance = math.fsum((value - mean) ** 2 for value in values) / (count - 1)
    half = float(stdtrit(count - 1, (1 + confidence) / 2)) * math.sqrt(variance / count)
    least, most = min(within[0], mean), max(within[1], mean)
    return Estimate(mean, max(least, mean - half), min(most, mean + half), count)


@dataclass(frozen=True)
class Paired:
    """How a policy differs from a reference that ran on the same seeds."""

    #: In the figure's own unit.
    difference: Estimate
    #: The geometric mean of the seeds' ratios, less 1.
    change: Estimate

    @property
    def clear(self) -> bool:
        """Whether the whole interval is on one side of no difference."""
        judged = self.difference if math.isnan(self.change.low) else self.change
        return judged.low > 0 or judged.high < 0

    def __str__(self) -> str:
        """Such as `+12.0% (+8.1 to +16.3)`."""
        mean, low, high = (100 * x for x in (self.change.mean, self.change.low, self.change.high))
        if not math.isfinite(mean):
            return "-"
        ends = f" ({low:+.1f} to {high:+.1f})" if high - low > 1e-9 else ""
        return f"{round(mean, 1) + 0:+.1f}%{ends}"

    def as_json(self) -> dict[str, object]:
        parts = {"difference": self.difference.as_json(), "change": self.change.as_json()}
        return {**parts, "pairs": self.difference.samples, "clear": self.clear}


def paired(
    samples: Sequence[float], reference: Sequence[float], confidence: float = CONFIDENCE
) -> Paired:
    """Compare figures that cannot be negative, seed by seed. A pair with a nan is left out.

    A seed tends to scale a rate or a time rather than add to it, so the change has Student's
    interval for the logarithms of the ratios. If any figure is 0, it is that of the two means,
    and has no interval.
    """
    pairs = [(a, b) for a, b in zip(samples, reference) if math.isfinite(a - b)]
    difference = estimate((a - b for a, b in pairs), confidence)
    if pairs and min(map(min, pairs)) > 0:
        logs = estimate((math.log(a / b) for a, b in pairs), confidence)
        mean, low, high = (math.expm1(min(x, 700)) for x in (logs.mean, logs.low, logs.high))
        return Paired(difference, Estimate(mean, low, high, len(pairs)))
    base = sum(b for _, b in pairs)
    change = difference.mean * len(pairs) / base if base else math.nan
    return Paired(difference, Estimate(change, math.nan, math.nan, len(pairs)))


def finite(value: float) -> float | None:
    """The value as JSON can carry it."""
    return float(value) if math.isfinite(value) else None
