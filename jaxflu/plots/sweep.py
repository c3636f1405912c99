"""Figures of an outcome over many scenarios. NaN stands for a scenario without a result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from .style import GREY, PALETTE, colours, literal, panels, styled

_MOST_LINES = 8
_MOST_PANELS = 16
_MOST_POINTS = 5_000
_MOST_BARS = 40


@dataclass(frozen=True)
class Captioned:
    """Numbers and their caption, which is drawn as it stands unless it is to be `typeset`."""

    caption: str
    values: np.ndarray
    typeset: bool = False

    def text(self, width: int = 40) -> str:
        return self.caption if self.typeset else literal(self.caption, width)


def _count_missing(figure: Figure, present: np.ndarray) -> None:
    if not present.all():
        note = f"{(~present).sum():,} of {present.size:,} scenarios have no result"
        figure.supxlabel(note, x=0.01, ha="left", fontsize=8, color=GREY)


def _is_logarithmic(values: np.ndarray) -> bool:
    """Whether positive values of a wide range lie more evenly on a logarithmic scale."""
    distinct = np.unique(values[np.isfinite(values)])
    if len(distinct) < 3 or distinct[0] <= 0 or distinct[-1] < 8 * distinct[0]:
        return False
    middle = np.median(distinct)
    ends = distinct[[0, -1]]
    return bool(abs(middle - np.sqrt(ends.prod())) < abs(middle - ends.mean()))


def _scale(axes: Axes, side: str, values: np.ndarray) -> None:
    if _is_logarithmic(values):
        axes.set(**{f"{side}scale": "log"})
        getattr(axes, f"{side}axis").set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))


@styled
def lines(title: str, y: Captioned, x: Captioned, levels: Captioned | None = None) -> Figure:
    """`y` against `x`. With `levels`, `y` has a column for each, and some of them get a line."""
    figure, (axes,) = panels(1, title)
    across = x.values.ravel()
    order = np.argsort(across)
    curves = y.values.reshape(len(across), -1)
    heights = levels.values if levels else np.zeros(1)
    spaced = np.linspace(0, len(heights) - 1, min(len(heights), _MOST_LINES)).round().astype(int)
    for index, colour in zip(np.argsort(heights)[spaced], colours(len(spaced)), strict=True):
        curve = curves[order, index]
        label = f"{heights[index]:.4g}"
        marker = "o" if len(across) <= 40 or np.isnan(curve).any() else ""
        axes.plot(across[order], curve, marker=marker, ms=3, color=colour, label=label)
    if levels:
        figure.legend(title=levels.text(16), loc="outside right center")
    _scale(axes, "x", across)
    axes.set(xlabel=x.text(), ylabel=y.text())
    _count_missing(figure, ~np.isnan(y.values))
    return figure


@styled
def heatmap(title: str, z: Captioned, x: Captioned, y: Captioned) -> Figure:
    """`z`, which has a row for each value of `x` and a column for each of `y`."""
    figure, (axes,) = panels(1, title)
    cells = z.values[np.ix_(np.argsort(x.values), np.argsort(y.values))].T
    axes.set_facecolor("#dddddd")
    mesh = axes.pcolormesh(_cell_edges(x.values), _cell_edges(y.values), cells, rasterized=True)
    figure.colorbar(mesh, ax=axes, label=z.text())
    _scale(axes, "x", x.values)
    _scale(axes, "y", y.values)
    axes.set(xlabel=x.text(), ylabel=y.text())
    _count_missing(figure, ~np.isnan(z.values))
    return figure


def _cell_edges(values: np.ndarray) -> np.ndarray:
    logarithmic = _is_logarithmic(values)
    centres = np.sort(np.log(values) if logarithmic else values)
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    edges = (padded[:-1] + padded[1:]) / 2
    return np.exp(edges) if logarithmic else edges


def _titled_panels(title: str, count: int, what: str) -> tuple[Figure, list[Axes]]:
    if count > _MOST_PANELS:
        title = f"{title} (the first {_MOST_PANELS} of {count} {what})".strip()
    return panels(min(count, _MOST_PANELS), title)


@styled
def scatter(title: str, y: Captioned, inputs: Sequence[Captioned]) -> Figure:
    """`y` against each input in turn."""
    figure, grid = _titled_panels(title, len(inputs), "inputs")
    # A regular stride would fall in step with the axes of a grid.
    shown = np.random.default_rng(0).permutation(y.values.size)[:_MOST_POINTS]
    size, alpha = (10, 0.7) if len(shown) <= 300 else (4, 0.35)
    for axes, x in zip(grid, inputs, strict=False):
        points = x.values.ravel()[shown], y.values.ravel()[shown]
        axes.scatter(*points, s=size, alpha=alpha, linewidths=0, rasterized=True)
        _scale(axes, "x", x.values.ravel())
        axes.set_xlabel(x.text())
        if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            axes.set_ylabel(y.text(30))
    _count_missing(figure, ~np.isnan(y.values))
    return figure


@styled
def tornado(
    title: str,
    outcome: Captioned,
    inputs: Sequence[Captioned],
    bars: Mapping[str, Float[np.ndarray, "inputs 3"]],
    *,
    signed: bool,
    level: float,
) -> Figure:
    """Sensitivity indices, each with the two ends of its interval, the largest on top.

    They are correlations if `signed`, and otherwise shares of the variance.
    """
    ranked = np.argsort(np.abs(next(iter(bars.values()))[:, 0]))[-_MOST_BARS:]
    figure, (axes,) = panels(1, title, size=(6.0, 1.3 + 0.17 * (len(bars) + 1) * len(ranked)))
    rows = np.arange(len(ranked))
    height = 0.7 / len(bars)
    for place, (label, indices) in enumerate(bars.items()):
        value, low, high = indices[ranked].T
        axes.barh(
            rows + height * ((len(bars) - 1) / 2 - place),
            value,
            height,
            xerr=np.abs([value - low, high - value]),
            color=np.where(value > 0, PALETTE[1], PALETTE[0]) if signed else PALETTE[2 * place],
            error_kw={"elinewidth": 1, "capsize": 2},
            label=label,
        )
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set_yticks(rows, [inputs[index].text(28) for index in ranked])
    measure = "Partial rank correlation with" if signed else "Sobol index of"
    axes.set_xlabel(f"{measure} {outcome.text()}, {100 * level:g}% intervals")
    if signed:
        axes.set_xlim(-1.03, 1.03)
    else:
        axes.legend(loc="lower right")
    _count_missing(figure, ~np.isnan(outcome.values))
    return figure


@styled
def band(
    title: str, time: Captioned, controls: Sequence[Captioned], present: Bool[np.ndarray, "..."]
) -> Figure:
    """The median and the spread of each control over the scenarios that are `present`."""
    figure, grid = _titled_panels(title, len(controls), "controls")
    t = time.values
    for axes, control in zip(grid, controls, strict=False):
        rows = control.values[present]
        for share, alpha in ((90, 0.18), (50, 0.35)):
            low, high = np.percentile(rows, [50 - share / 2, 50 + share / 2], axis=0)
            label = f"middle {share}%"
            axes.fill_between(
                t, low, high, step="post", color=PALETTE[0], alpha=alpha, linewidth=0, label=label
            )
        axes.step(t, np.median(rows, axis=0), where="post", label="median")
        axes.set(title=control.text(34), xlabel=time.text())
    handles, labels = grid[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower right", ncols=3, fontsize=8)
    _count_missing(figure, present)
    return figure
