"""Figures of quantities over time: a grid of panels with one legend."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..model.dates import Calendar
from .series import (
    MOST_LINES,
    PERIODS,
    Groups,
    Series,
    colour_scale,
    draw_heat_map,
    draw_lines,
    heat_map_height,
)
from .style import GREY, PALETTE, colours, literal, panels, show_dates, styled

_MOST_PANELS = 36
_MOST_SLICES = 8
_MARKERS = "vDs^o*"
# How to speak of the axes that the user did not name.
_UNNAMED = {"entry": "all entries", "group": "all groups"}

_Size: TypeAlias = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Page:
    """What the panels of a figure share. Text is plain, here and in the panels."""

    title: str
    time_label: str
    converged: bool
    # A line under the title, such as the decisions.
    note: str = ""
    # Times to mark in every panel, by name.
    marks: Mapping[str, np.ndarray] = field(default_factory=dict)
    # With one, the time axis shows dates.
    calendar: Calendar | None = None


@dataclass(frozen=True, eq=False)
class Thresholds:
    """Those of a rule, with a column for each step; and the points at which it switched."""

    on: Series
    off: Series
    switches: Series


@dataclass(frozen=True, eq=False)
class Curves:
    """A panel with one quantity over time, and perhaps its course `without` control."""

    title: str
    series: Series
    without: Series | None = None
    # How to combine groups that are too many to draw. None draws them all.
    pool: Literal["total", "mean"] | None = "total"
    # Whether each value holds until the next time, as a control's does.
    steps: bool = False
    limits: Mapping[str, Series] = field(default_factory=dict)
    bounds: Sequence[float] = ()
    levels: Sequence[float] = ()
    subtitle: str = ""
    thresholds: Thresholds | None = None


@dataclass(frozen=True, eq=False)
class Bars:
    """A panel with values that hold once, and any limits on them."""

    title: str
    values: np.ndarray
    limits: np.ndarray | None
    groups: tuple[Groups, ...] = ()
    subtitle: str = ""


@styled
def plot_panels(page: Page, content: Sequence[Curves | Bars], columns: int | None = None) -> Figure:
    shown = [_thinned(each) if isinstance(each, Curves) else each for each in content]
    figure, grid = panel_grid(page, shown, columns=columns)
    for axes, panel in zip(grid, shown, strict=False):
        if isinstance(panel, Curves):
            _draw_curves(axes, panel)
            draw_time(axes, page)
        else:
            _draw_bars(axes, panel)
    timed = any(isinstance(each, Curves) for each in shown)
    _add_legend(figure, page if timed else replace(page, marks={}), shown[: len(grid)])
    return figure


@styled
def plot_heat_maps(page: Page, content: Sequence[Curves], *, sliced: bool = False) -> Figure:
    """Each quantity's longest axis against time. The other axis of a matrix is pooled, or with
    `sliced` gets a panel for each of its groups. A single number is drawn as a line."""
    maps = [pair for panel in content for pair in _as_vectors(panel, sliced)]
    rows = max(len(panel.series.columns) for panel, _ in maps)
    size = (6.0 if len(maps) == 1 else 3.4, heat_map_height(rows))
    # Tall panels stand side by side, where they can share their labels.
    columns = len(maps) if rows > MOST_LINES and len(maps) <= 6 else None
    size = (2.4, size[1]) if columns and columns > 3 else size
    figure, grid = panel_grid(page, [panel for panel, _ in maps], size, columns)
    on_the_left = None
    for axes, (panel, whole) in zip(grid, maps, strict=False):
        if panel.series.groups:
            scale = colour_scale(whole, may_be_log=not panel.steps)
            draw_heat_map(axes, panel.series, scale, steps=panel.steps)
            place = axes.get_subplotspec()
            if panel.series.groups == on_the_left and place and not place.is_first_col():
                axes.set(yticks=[], ylabel="")
        else:
            _draw_curves(axes, replace(panel, without=None))
        draw_time(axes, page)
        on_the_left = panel.series.groups
    _add_legend(figure, page, [])
    return figure


@styled
def plot_reproduction(page: Page, series: Series, without: Series | None) -> Figure:
    panel = Curves("", series, without)
    figure, (axes,) = panel_grid(page, [panel])
    if without is not None:
        draw_lines(axes, without, colour=GREY, dashed=True)
    draw_lines(axes, series)
    draw_time(axes, page)
    axes.axhline(1, color="black", lw=0.6, ls=":")
    axes.set_ylabel("Effective reproduction number")
    axes.set_ylim(bottom=0)
    _add_legend(figure, page, [panel])
    return figure


@styled
def plot_convergence(
    page: Page, iterations: np.ndarray, objective: np.ndarray, residual: np.ndarray
) -> Figure:
    """A method that has no residual gives NaN for it."""
    has_residual = not np.isnan(residual).all() or not len(residual)
    figure, (left, *right) = titled(page, 1 + has_residual)
    left.plot(iterations, objective, marker=".")
    known = objective[np.isfinite(objective)]
    if known.size and known.min() > 0 and known.max() > 30 * known.min():
        left.set_yscale("log")
    for axes in right:
        axes.semilogy(iterations, np.maximum(residual, 1e-16), marker=".")
    for axes, title in zip((left, *right), ("Objective", "Optimality residual"), strict=False):
        axes.set(title=title, xlabel="Iteration")
        axes.locator_params(axis="x", integer=True)
    return figure


def titled(
    page: Page, count: int, size: _Size | None = None, columns: int | None = None
) -> tuple[Figure, list[Axes]]:
    figure, grid = panels(count, page.title, size=size, columns=columns)
    note = literal(page.note, int(11 * figure.get_figwidth()))
    lines = ["" if page.converged else "NOT CONVERGED", figure.get_suptitle(), note]
    if text := "\n".join(filter(None, lines)):
        figure.suptitle(text, color="black" if page.converged else PALETTE[1])
        figure.set_figheight(figure.get_figheight() + 0.2 * text.count("\n"))
    return figure, grid


def panel_grid(
    page: Page,
    content: Sequence[Curves | Bars],
    size: _Size | None = None,
    columns: int | None = None,
) -> tuple[Figure, list[Axes]]:
    if len(content) > _MOST_PANELS:
        page = replace(page, title=f"{page.title} (the first {_MOST_PANELS} of {len(content)})")
    figure, grid = titled(page, min(len(content), _MOST_PANELS), size, columns)
    width = int(10.7 * size[0]) if size else 34 if len(grid) > 1 else 64
    for axes, panel in zip(grid, content, strict=False):
        lines = (literal(text, width) for text in (panel.title, panel.subtitle) if text)
        axes.set_title("\n".join(lines))
    return figure, grid


def _pooled(panel: Curves, axis: int) -> Curves:
    pool = panel.pool or "mean"
    name = panel.series.groups[axis].name
    over = _UNNAMED.get(name, name)
    words = f"{panel.subtitle} and {over}" if panel.subtitle else f"{pool} over {over}"
    return replace(
        panel,
        series=panel.series.pooled(axis, pool),
        without=panel.without and panel.without.pooled(axis, pool),
        limits={name: limit.pooled(axis, pool) for name, limit in panel.limits.items()},
        levels=(),
        subtitle=words,
    )


def _thinned(panel: Curves) -> Curves:
    """The panel with its longest axes pooled, until the lines are few enough to read."""
    while panel.pool and panel.series.crowded:
        panel = _pooled(panel, panel.series.longest)
    return panel


def _as_vectors(panel: Curves, sliced: bool) -> Iterator[tuple[Curves, np.ndarray]]:
    """Panels of at most one axis, each with the values that set its colour scale."""
    while len(panel.series.groups) > 2:
        panel = _pooled(panel, int(np.argmin(panel.series.values.shape[1:])))
    series = panel.series
    if len(series.groups) < 2:
        yield panel, series.values
        return
    other = 1 - series.longest
    if sliced and len(series.groups[other].labels) <= _MOST_SLICES:
        for index, name in enumerate(series.groups[other].labels):
            subtitle = f"{series.groups[other].name} {name}"
            yield (
                replace(panel, series=series.entry(other, index), subtitle=subtitle),
                series.values,
            )
    else:
        pooled = _pooled(panel, other)
        yield pooled, pooled.series.values


def _draw_curves(axes: Axes, panel: Curves) -> None:
    if panel.without is not None:
        draw_lines(axes, panel.without, colour=GREY, dashed=True)
    draw_lines(axes, panel.series, steps=panel.steps)
    span = np.ptp(axes.get_ylim())
    middle = np.mean(axes.get_ylim())
    # A bound far from the policy would flatten it.
    near = [bound for bound in panel.bounds if abs(bound - middle) < 3 * span]
    for height in panel.levels or near:
        axes.axhline(height, color=GREY, lw=0.6, ls=":", zorder=0)
    if 0 < len(panel.levels) <= 12:
        axes.set_yticks(panel.levels, [f"{level:.4g}" for level in panel.levels])
    for name, limit in panel.limits.items():
        lines = axes.plot(limit.ts, np.unique(limit.columns, axis=0).T, "k-.", lw=1.0)
        lines[0].set_label(f"Limit: {literal(name, 20)}")
        axes.legend()
    if panel.thresholds is not None:
        _draw_thresholds(axes, panel.thresholds)
    if panel.without is not None:
        _show_both(axes, panel.series.values, panel.without.values)


def _draw_thresholds(axes: Axes, thresholds: Thresholds) -> None:
    on, off, switches = _threshold_styles()
    for series, style in ((thresholds.on, on), (thresholds.off, off)):
        for line in axes.plot(series.ts, series.values, zorder=1):
            line.update_from(style)
            line.set(transform=axes.transData, clip_box=axes.bbox)
    (points,) = axes.plot(thresholds.switches.ts, thresholds.switches.values, zorder=3)
    points.update_from(switches)
    points.set(transform=axes.transData)


def _threshold_styles() -> list[Line2D]:
    return [
        Line2D([], [], color=PALETTE[1], ls="--", lw=1.0, label="Steps up at"),
        Line2D([], [], color=PALETTE[2], ls=":", lw=1.2, label="Steps down under"),
        Line2D([], [], color="black", ls="", marker="o", ms=3.5, label="Switch"),
    ]


def _show_both(axes: Axes, *pair: np.ndarray) -> None:
    """Take a log scale if, on a linear one, the lower curve would lie on the axis."""
    known = [values[np.isfinite(values)] for values in pair]
    low, high = sorted(values.max(initial=0) for values in known)
    positive = all(values.min(initial=0) >= -1e-6 * high for values in known)
    # Below that, the lower curve is only the rounding error of zero.
    if positive and 1e-12 * high < low < high / 15:
        smallest = min(values.min(where=values > 0, initial=low) for values in known)
        axes.set_yscale("log")
        axes.set_ylim(max(smallest, low / 1e4) / 1.5, 2 * high)
        axes.set_ylabel("Log scale")


def _draw_bars(axes: Axes, panel: Bars) -> None:
    values = panel.values.ravel()
    places = np.arange(panel.values.size)
    is_periodic = [each.name for each in panel.groups] == [PERIODS]
    distinct = len(panel.groups) == 1 and len(values) <= MOST_LINES and not is_periodic
    axes.bar(places, values, 0.5, color=colours(len(values)) if distinct else PALETTE[0])
    axes.set(xticks=places[:: 1 + len(places) // 8] if is_periodic else [], xlim=(-1, len(values)))
    axes.set_xlabel(literal(" and ".join(each.name for each in panel.groups)))
    if panel.limits is not None:
        limits = panel.limits.ravel()
        axes.hlines(limits, places - 0.45, places + 0.45, "black", "-.", lw=1.0, label="Limit")
        axes.margins(y=0.2)
        axes.legend()


def draw_time(axes: Axes, page: Page) -> None:
    axes.set_xlabel(literal(page.time_label))
    if page.calendar:
        show_dates(axes, page.calendar)
    start, end = axes.get_xlim()
    for index, times in enumerate(page.marks.values()):
        times = times[(times >= start) & (times <= end)]
        top = axes.get_xaxis_transform()
        axes.vlines(times, 0, 1, GREY, linewidth=0.5, alpha=0.6, transform=top)
        (markers,) = axes.plot(times, np.ones(len(times)), transform=top, scaley=False)
        markers.update_from(_mark(index))
        markers.set(transform=top, clip_on=False, in_layout=False)


def _mark(index: int, name: str = "") -> Line2D:
    marker = _MARKERS[index % len(_MARKERS)]
    shade = ("black", "white", GREY)[index // len(_MARKERS) % 3]
    return Line2D([], [], ls="", marker=marker, ms=4, mec="black", mew=0.6, mfc=shade, label=name)


def _add_legend(figure: Figure, page: Page, content: Sequence[Curves | Bars]) -> None:
    every = (each.series.groups if isinstance(each, Curves) else each.groups for each in content)
    coloured = dict.fromkeys(
        groups[0]
        for groups in every
        if len(groups) == 1
        and 1 < len(groups[0].labels) <= MOST_LINES
        and groups[0].name != PERIODS
    )
    handles = []
    for name, labels in coloured:
        # The same colours serve each axis, so several axes need their names.
        prefix = f"{name} " if len(coloured) > 1 or labels[0].isdecimal() else ""
        for text, shade in zip(labels, colours(len(labels)), strict=True):
            handles.append(Line2D([], [], color=shade, label=literal(prefix + text, 20)))
    if any(isinstance(each, Curves) and each.without is not None for each in content):
        solid = "black" if handles else PALETTE[0]
        handles.append(Line2D([], [], color=solid, label="With control"))
        handles.append(Line2D([], [], color=GREY, ls="--", label="Without control"))
    if any(isinstance(each, Curves) and each.thresholds for each in content):
        handles += _threshold_styles()
    handles += [_mark(index, literal(name, 20)) for index, name in enumerate(page.marks)]
    if handles:
        columns = min(len(handles), max(2, int(figure.get_figwidth() / 1.3)))
        # The legend gets room of its own, so that many groups do not squeeze the panels.
        figure.set_figheight(figure.get_figheight() + 0.22 * ((len(handles) - 1) // columns))
        figure.legend(handles=handles, loc="outside lower center", ncols=columns)
