"""The figures of a comparison. Each has a panel for each source, one above the other."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fairlane.comparison import figures
from fairlane.comparison.outcomes import Outcome, Span
from fairlane.comparison.summary import Summary, display, names_of, summarise

#: For each source, each policy's runs.
Groups = dict[str, dict[str, list[Outcome]]]
_MOST_FLOWS, _MOST_LABELS = 7, 5


def draw_all(
    outcomes: Sequence[Outcome],
    marks: Mapping[float, str],
    folder: Path,
    provenance: Mapping[str, Any],
) -> list[Path]:
    """Draw each figure that has something to show. `marks` are the events."""
    groups: Groups = defaultdict(lambda: defaultdict(list))
    for outcome in outcomes:
        groups[outcome.source][outcome.policy].append(outcome)
    summaries, written = summarise(outcomes), []

    def draw(name: str, height: float, how: Callable[..., None], *more: object) -> None:
        with figures.figure(height) as figure:
            how(figure, *more)
            written.extend(figures.save(figure, folder / name, provenance))

    tall = 0.75 + 1.3 * len(groups)
    if any(outcome.timeline for outcome in outcomes):
        draw("throughput", tall, _throughput, groups, marks)
    if any(outcome.loads for outcome in outcomes):
        draw("link_loads", tall, _link_loads, groups)
    if any(outcome.completions for outcome in outcomes):
        draw("completion", tall, _completion, groups)
    for name in names_of(summaries):
        stem = "policies_" + name.replace("@", "_at_")
        draw(stem, 0.75 + 0.17 * len(summaries), _bars, summaries, name)
    return written


def _panels(figure: Any, groups: Groups, across: str, up: str) -> list[Any]:
    grid = figure.subplots(len(groups), sharex=True, sharey=True, squeeze=False)[:, 0]
    for axes, source in zip(grid, groups):
        axes.set_ylabel(up)
        if len(groups) > 1:
            axes.set_title(source.capitalize(), loc="left", pad=3)
    grid[-1].set_xlabel(across)
    return list(grid)


def _legend(figure: Any, handles: Mapping[str, Any]) -> None:
    labels = [figures.label(name) for name in handles]
    columns = max(1, min(len(labels), 62 // (7 + max(map(len, labels), default=0))))
    figure.legend(handles.values(), labels, loc="outside upper center", ncols=columns)


def _line(series: int) -> dict[str, Any]:
    """Markers are staggered, so that lines which coincide can both be seen."""
    return {**figures.line(series), "markevery": (0.035 * series + 0.02, 0.2), "mfc": "white"}


def _throughput(figure: Any, groups: Groups, marks: Mapping[float, str]) -> None:
    """Each policy's total, as the mean of its runs. One policy's few flows are drawn instead."""
    spans = [s for each in groups.values() for runs in each.values() for s in runs[0].timeline]
    names = list(dict.fromkeys(name for span in spans for name in span.rates))
    end = max(span.end for span in spans)
    most = max((span.total for span in spans if span.total < math.inf), default=0)
    scale, unit = (1e9, "Gb/s") if most >= 2e9 else (1e6, "Mb/s")
    times, handles = np.linspace(0, end, 1000, endpoint=False), {}
    panels = _panels(figure, groups, "time (s)", f"throughput ({unit})")
    for axes, policies in zip(panels, groups.values()):
        lines: list[tuple[str, list[Outcome], str | None]]
        lines = [(policy, runs, None) for policy, runs in policies.items()]
        if len(lines) == 1 and len(names) <= _MOST_FLOWS:
            lines = [(name, lines[0][1], name) for name in names]
        for series, (label, runs, flow) in enumerate(lines):
            rates = np.array([_sampled(run, flow, times) for run in runs]) / scale
            [handles[label]] = axes.plot(times, rates.mean(axis=0), **_line(series))
            if len(runs) > 1:
                shade = {"color": handles[label].get_color(), "alpha": 0.18, "linewidth": 0}
                axes.fill_between(times, rates.min(axis=0), rates.max(axis=0), **shade)
        for at in marks:
            axes.axvline(at, color="0.35", linewidth=0.6)
    panels[0].set(xlim=(0, end), ylim=(0, 1.05 * panels[0].get_ylim()[1]))
    for at, text in marks.items() if len(marks) <= _MOST_LABELS else ():
        mark(panels[-1], at, text, upright=len(marks) > 1 or at > 0.6 * end)
    _legend(figure, handles)


def mark(axes: Any, at: float, text: str, upright: bool = True) -> None:
    """Name an event at the foot of its line."""
    note = axes.annotate(
        "\n".join(figures.label(line, 30) for line in text.split("\n")),
        (at, 0),
        xycoords=("data", "axes fraction"),
        xytext=(2, 3),
        textcoords="offset points",
        rotation=90 * upright,
        fontsize=6.5,
        va="bottom",
    )
    note.set_in_layout(False)


def _sampled(run: Outcome, flow: str | None, times: np.ndarray) -> np.ndarray:
    def rate(span: Span) -> float:
        value = span.total if flow is None else span.rates.get(flow, 0.0)
        return math.nan if value is None or value == math.inf else value

    rates = np.zeros(len(times))
    if run.source == "lab" and run.timeline:
        # These are samples of a rate that varies. The other sources know its steps exactly.
        middles = [(span.start + span.end) / 2 for span in run.timeline]
        return np.interp(times, middles, list(map(rate, run.timeline)))
    for span in run.timeline:
        rates[np.searchsorted(times, span.start) : np.searchsorted(times, span.end)] = rate(span)
    return rates


def _link_loads(figure: Any, groups: Groups) -> None:
    panels = _panels(figure, groups, "links, busiest first", "mean load (%)")
    everything = [run for each in groups.values() for runs in each.values() for run in runs]
    count, handles = max(sum(load > 0.005 for load in r.loads.values()) for r in everything), {}
    for axes, policies in zip(panels, groups.values()):
        for series, (policy, runs) in enumerate(policies.items()):
            ranked = [(sorted(r.loads.values())[::-1] + [0.0] * count)[:count] for r in runs]
            style = _line(series) if count > 12 else figures.line(series)
            [handles[policy]] = axes.plot(range(1, count + 1), 100 * np.mean(ranked, 0), **style)
        axes.set_ylim(0, 105)
        axes.xaxis.get_major_locator().set_params(integer=True)
    _legend(figure, handles)


def _completion(figure: Any, groups: Groups) -> None:
    panels, handles = _panels(figure, groups, "completion time (s)", "share of transfers"), {}
    for axes, policies in zip(panels, groups.values()):
        for series, (policy, runs) in enumerate(policies.items()):
            times = np.sort([time for run in runs for time in run.completions])
            kept = np.unique(np.linspace(0, len(times) - 1, 500).round().astype(int))
            if len(times):
                kept = kept[np.isfinite(times[kept])]
                [handles[policy]] = axes.plot(times[kept], (kept + 1) / len(times), **_line(series))
        axes.set_ylim(0, 1.02)
        figures.log_axis(axes, "x")
    _legend(figure, handles)


def _bars(figure: Any, summaries: Sequence[Summary], name: str) -> None:
    """Each policy's mean and its 95% interval."""
    axes, handles = figure.add_subplot(), {}
    title, factor = display(name, summaries)
    policies = list(dict.fromkeys(each.policy for each in summaries))
    sources = list(dict.fromkeys(each.source for each in summaries if name in each.estimates))
    height = 0.75 / len(sources)
    for each in summaries:
        if name in each.estimates:
            value, series = each.estimates[name].times(factor), sources.index(each.source)
            place = policies.index(each.policy) + height * (series - (len(sources) - 1) / 2)
            handles[each.source] = axes.barh(place, value.mean, height, **figures.bar(series))
            if value.low < value.high:
                reach = [[value.mean - value.low], [value.high - value.mean]]
                axes.errorbar(value.mean, place, xerr=reach, color="black", capsize=2, lw=0.8)
    axes.set_yticks(range(len(policies)), map(figures.label, policies))
    axes.set(xlabel=title, xlim=(0, None), ylim=(len(policies) - 0.5, -0.5))
    axes.grid(axis="y", visible=False)
    if len(sources) > 1:
        _legend(figure, handles)
