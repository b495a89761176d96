"""Line and bar charts, described as data and drawn without a display."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Union

from fairlane.simulation.statistics import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Value = Union[Estimate, float]
MARKERS, HATCHES = "osD^v<>PX*", ("", "//", "..", "xx")
#: Matplotlib's colours repeat after ten series. Markers and hatches tell four such runs apart.
_COLOURS, _MOST_IN_LEGEND = 10, 40


@dataclass(frozen=True)
class Panel:
    """Each series has a value for each `x`. Numbers in `x` give lines; names give bars."""

    title: str
    x_label: str
    y_label: str
    x: Sequence[float] | Sequence[str]
    series: Mapping[str, Sequence[Value]]
    log_x: bool = False
    log_y: bool = False


@dataclass(frozen=True)
class Plot:
    """Panels side by side, three to a row, saved as `name`.png."""

    name: str
    panels: Sequence[Panel]

    def file_in(self, folder: Path) -> Path:
        return folder / f"{self.name}.png"


def draw(plot: Plot, folder: Path) -> Path:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    columns = min(3, len(plot.panels))
    rows = -(-len(plot.panels) // columns)
    path = plot.file_in(folder)
    height = 3.1 + 0.2 * max(_legend_shape(panel)[0] for panel in plot.panels)
    with rc_context({"font.size": 9}):
        figure = Figure(figsize=(4.6 * columns, height * rows), layout="constrained")
        for place, panel in enumerate(plot.panels, 1):
            _draw_panel(figure.add_subplot(rows, columns, place), panel)
        figure.savefig(path, dpi=110)
    return path


def _legend_shape(panel: Panel) -> tuple[int, int]:
    """Its rows and columns."""
    columns = max(1, 60 // (8 + max(map(len, panel.series), default=0)))
    return -(-min(len(panel.series), _MOST_IN_LEGEND) // columns), columns


def _error_bars(values: Sequence[Value]) -> list[list[float]] | None:
    """How far each interval reaches down, and how far up."""
    reach = [
        (v.mean - v.low, v.high - v.mean) if isinstance(v, Estimate) and v.low < v.high else (0, 0)
        for v in values
    ]
    return [list(side) for side in zip(*reach)] if any(map(any, reach)) else None


def _draw_panel(axes: Axes, panel: Panel) -> None:
    bars = any(isinstance(x, str) for x in panel.x)
    width = 0.8 / max(1, len(panel.series))
    handles: list = []
    for index, values in enumerate(panel.series.values()):
        means = [v.mean if isinstance(v, Estimate) else v for v in values]
        means = [mean if math.isfinite(mean) else math.nan for mean in means]
        errors, run = _error_bars(values), index // _COLOURS
        if bars:
            places = [n - 0.4 + width * (index + 0.5) for n in range(len(means))]
            hatch = HATCHES[run % len(HATCHES)]
            handles.append(axes.bar(places, means, width, yerr=errors, capsize=2, hatch=hatch))
        else:
            marker = MARKERS[(index + run) % len(MARKERS)] if len(means) <= 40 else ""
            handles.append(axes.errorbar(panel.x, means, errors, marker=marker, ms=4, capsize=2))
    if bars:
        axes.set_xticks(range(len(panel.x)), [_literal(x) for x in panel.x])
    axes.set(
        title=_literal(panel.title), xlabel=_literal(panel.x_label), ylabel=_literal(panel.y_label)
    )
    if panel.log_x:
        axes.set_xscale("log")
    if panel.log_y:
        axes.set_yscale("log")
    axes.grid(alpha=0.3)
    axes.set_axisbelow(True)
    more = len(handles) - _MOST_IN_LEGEND
    # Below the panel, where it hides no data.
    axes.legend(
        handles[:_MOST_IN_LEGEND],
        [_literal(name) for name in panel.series][:_MOST_IN_LEGEND],
        title=f"the first {_MOST_IN_LEGEND} of {len(handles)}" if more > 0 else None,
        loc="upper center",
        bbox_to_anchor=(0.5, -0.2),
        ncols=_legend_shape(panel)[1],
        fontsize=8,
        frameon=False,
    )


def _literal(text: object) -> str:
    """Users' names may hold dollar signs, which Matplotlib would read as mathematics."""
    return str(text).replace("$", r"\$")
