"""Line and bar charts, described as data and drawn without a display."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Union

from fairlane.comparison import figures
from fairlane.simulation.statistics import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Value = Union[Estimate, float]
_MOST_IN_LEGEND = 40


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
    """Panels of a column's width, two to a row, saved as `name`.png, .pdf and .svg."""

    name: str
    panels: Sequence[Panel]

    def file_in(self, folder: Path) -> Path:
        return folder / f"{self.name}.png"


def draw(plot: Plot, folder: Path, provenance: Mapping[str, Any] | None = None) -> Path:
    columns = min(2, len(plot.panels))
    rows = -(-len(plot.panels) // columns)
    height = 2.1 + 0.14 * max(_legend_shape(panel)[0] for panel in plot.panels)
    with figures.figure(height * rows, figures.COLUMN * columns) as figure:
        cells = figure.subfigures(rows, columns, squeeze=False).ravel()
        for cell, panel in zip(cells, plot.panels):
            _draw_panel(cell.add_subplot(), panel)
        figures.save(figure, folder / plot.name, provenance)
    return plot.file_in(folder)


def _legend_shape(panel: Panel) -> tuple[int, int]:
    """Its rows and columns."""
    columns = max(1, 60 // (8 + max(map(len, map(_short, panel.series)), default=0)))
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
        errors = _error_bars(values)
        if bars:
            places = [n - 0.4 + width * (index + 0.5) for n in range(len(means))]
            style = {**figures.bar(index), "error_kw": {"lw": 0.7, "capsize": 1.5}}
            handles.append(axes.bar(places, means, width, yerr=errors, **style))
        else:
            style = {**figures.line(index), "markevery": 1 + len(means) // 20, "mfc": "white"}
            handles.append(axes.errorbar(panel.x, means, errors, capsize=1.5, **style))
    if bars:
        ticks = ["\n".join(map(_short, str(x).split("\n"))) for x in panel.x]
        axes.set_xticks(range(len(panel.x)), ticks)
        axes.grid(axis="x", visible=False)
    axes.set(title=panel.title, xlabel=panel.x_label if any(panel.x) else "", ylabel=panel.y_label)
    for which, logarithmic in (("x", panel.log_x), ("y", panel.log_y)):
        if logarithmic:
            figures.log_axis(axes, which)
    more = len(handles) - _MOST_IN_LEGEND
    # Below the panel, where it hides no data.
    axes.figure.legend(
        handles[:_MOST_IN_LEGEND],
        [_short(name) for name in panel.series][:_MOST_IN_LEGEND],
        title=f"the first {_MOST_IN_LEGEND} of {len(handles)}" if more > 0 else None,
        loc="outside lower center",
        ncols=_legend_shape(panel)[1],
    )


def _short(name: str) -> str:
    return figures.label(name, 56)
