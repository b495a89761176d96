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
MARKERS = "osD^v<>PX*"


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
    with rc_context({"font.size": 9}):
        figure = Figure(figsize=(4.6 * columns, 3.5 * rows), layout="constrained")
        for place, panel in enumerate(plot.panels, 1):
            _draw_panel(figure.add_subplot(rows, columns, place), panel)
        figure.savefig(path, dpi=110)
    return path


def _draw_panel(axes: Axes, panel: Panel) -> None:
    bars = any(isinstance(x, str) for x in panel.x)
    width = 0.8 / max(1, len(panel.series))
    handles: list = []
    for index, values in enumerate(panel.series.values()):
        means = [v.mean if isinstance(v, Estimate) else v for v in values]
        means = [mean if math.isfinite(mean) else math.nan for mean in means]
        errors = [v.half_width if isinstance(v, Estimate) and v.samples > 1 else 0 for v in values]
        if bars:
            places = [n - 0.4 + width * (index + 0.5) for n in range(len(means))]
            handles.append(axes.bar(places, means, width, yerr=errors, capsize=2))
        else:
            marker = MARKERS[index % len(MARKERS)] if len(means) <= 40 else ""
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
    axes.legend(handles, [_literal(name) for name in panel.series], fontsize=8)


def _literal(text: object) -> str:
    """Users' names may hold dollar signs, which Matplotlib would read as mathematics."""
    return str(text).replace("$", r"\$")
