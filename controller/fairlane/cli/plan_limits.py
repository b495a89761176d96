"""`fairlane plan --optimum` and `--failures`: their options, JSON and tables."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fairlane.cli.output import print_table
from fairlane.model.network import MAX_PATHS, Network
from fairlane.model.units import format_rate

if TYPE_CHECKING:
    from fairlane.views.failures import Failures
    from fairlane.views.optimum import Gap, Standing
    from fairlane.views.plan import Plan

OptimumFlag = Annotated[
    bool, typer.Option("--optimum", help="Say how far the routing is from the best.")
]
FailuresFlag = Annotated[
    bool, typer.Option("--failures", help="List what the failure of each link would cost.")
]


@dataclass(frozen=True)
class Limits:
    routing: str
    gaps: list[Gap] | None
    failures: Failures | None

    @classmethod
    def of(
        cls, network: Network, planned: Plan, optimum: bool, failures: bool, at: float | None
    ) -> Limits:
        """`planned` is the network's own plan. With `at`, only the phase at that time counts."""
        from fairlane.views.failures import failures as find_failures
        from fairlane.views.optimum import gaps as find_gaps

        gaps = find_gaps(network, planned, at) if optimum else None
        costs = find_failures(network, planned, at) if failures else None
        return cls(network.control.routing, gaps, costs)

    def as_json(self) -> dict[str, Any]:
        found = {} if self.gaps is None else {"optimum": [asdict(gap) for gap in self.gaps]}
        return found if self.failures is None else {**found, "failures": asdict(self.failures)}

    def print(self) -> None:
        if self.gaps:
            _print_gaps(self.routing, self.gaps)
        if self.failures:
            _print_failures(self.failures)


def _print_gaps(routing: str, gaps: list[Gap]) -> None:
    rows = []
    for gap in gaps:
        named = {routing: gap.planned, "optimal": gap.optimal}
        named[f"optimal, by packet over {MAX_PATHS} paths"] = gap.split
        for name, standing in named.items():
            rows.append([f"{gap.start:g} s", name, *_cells(standing, gap.optimal)])
    columns = ["from>", "routing", "poorest flow", "its rate by weight>", "total>"]
    print_table(columns, rows, "Beside the optimum")


def _print_failures(failures: Failures) -> None:
    rows = [["none", *[""] * 4, *_cells(failures.before, failures.before)]]
    for cost in failures.links:
        lists = cost.cut_off, cost.displaced, cost.moved, cost.slowed
        rows.append([cost.link, *map(_some, lists), *_cells(cost.after, failures.before)])
    columns = ["link", "cut off", "lose reserved", "moved", "slowed"]
    columns += ["poorest flow", "its rate by weight>", "total>"]
    print_table(columns, rows, f"If one link fails, with the flows at {failures.start:g} s")


def _cells(standing: Standing, whole: Standing) -> list[str]:
    poorest = "-" if standing.poorest is None else _part(standing.poorest, whole.poorest)
    return [standing.flow or "-", poorest, _part(standing.total, whole.total)]


def _part(rate: float, whole: float | None) -> str:
    return format_rate(rate) + (f" ({rate / whole:.0%})" if whole else "")


def _some(names: list[str]) -> str:
    return f"{len(names):,} flows" if len(names) > 3 else ", ".join(names) or "-"
