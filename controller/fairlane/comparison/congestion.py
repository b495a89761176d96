"""Says so when a comparison had nothing to decide."""

from __future__ import annotations

from collections.abc import Iterable

#: A link that carries this share of its capacity holds its flows back.
FULL = 0.9


def uncongested(loads: Iterable[tuple[str, float]], full: float = FULL) -> str | None:
    """A warning, unless a link was full under some policy. `loads` are shares of capacity.

    Give each link's load at its peak, or lower `full` to suit a mean over time.
    """
    link, load = max(loads, key=lambda each: each[1], default=("", 0.0))
    if load >= full:
        return None
    busiest = f"the busiest link, {link}, carried {load:.0%} of its capacity"
    return (
        f"nothing was congested: {busiest if load else 'no link with a capacity carried traffic'}, "
        "so the policies had little to decide; raise the traffic, as with --load"
    )
