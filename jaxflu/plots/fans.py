"""Figures of many runs by chance: fans over time, and distributions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from .style import PALETTE, literal, panels, styled
from .trajectory import Page, draw_time

MOST_PANELS = 16
_SINGLE_RUNS = 4
_MOST_BARS = 100
_BINS = 50
# Each band's share of the runs, and its opacity.
_BANDS = ((0.9, 0.15), (0.5, 0.3))
_SINGLE_STYLE = {"color": PALETTE[1], "linewidth": 0.6, "alpha": 0.8}


class Fan(NamedTuple):
    """One quantity over time, in every run. The title is plain text."""

    title: str
    values: Float[np.ndarray, "runs times"]


class Distribution(NamedTuple):
    """One result of every run, and the standard error of its mean."""

    title: str
    values: Float[np.ndarray, " runs"]
    standard_error: float


@styled
def plot_fans(page: Page, ts: Float[np.ndarray, " times"], fans: Sequence[Fan]) -> Figure:
    """The median, the bands that hold half and nine tenths of the runs, and the first few runs."""
    figure, grid = _grid(page, len(fans))
    for axes, (title, values) in zip(grid, fans, strict=False):
        for share, opacity in _BANDS:
            low, high = np.quantile(values, [(1 - share) / 2, (1 + share) / 2], axis=0)
            axes.fill_between(ts, low, high, color=PALETTE[0], alpha=opacity, linewidth=0)
        for run in values[:_SINGLE_RUNS]:
            axes.plot(ts, run, drawstyle="steps-post", **_SINGLE_STYLE)  # type: ignore[arg-type]
        axes.plot(ts, np.median(values, axis=0), color=PALETTE[0])
        axes.set(title=literal(title), xlim=(ts[0], ts[-1]))
        draw_time(axes, page)
    handles = [
        Line2D([], [], color=PALETTE[0], label="median"),
        *(Patch(color=PALETTE[0], alpha=a, lw=0, label=f"{s:.0%} of runs") for s, a in _BANDS),
        Line2D([], [], label="single runs", **_SINGLE_STYLE),  # type: ignore[arg-type]
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles))
    return figure


@styled
def plot_distributions(page: Page, distributions: Sequence[Distribution]) -> Figure:
    """A histogram of each, with its mean."""
    figure, grid = _grid(page, len(distributions))
    for axes, (title, values, error) in zip(grid, distributions, strict=False):
        known = values[np.isfinite(values)]
        mean = values.mean()
        axes.set_title(f"{literal(title)}\nmean {mean:.5g} ± {error:.2g}")
        if len(known):
            _draw_histogram(axes, known, len(values))
            axes.axvline(mean, color=PALETTE[1], linewidth=1)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    figure.supylabel("Share of the runs", fontsize="medium")
    handle = Line2D([], [], color=PALETTE[1], linewidth=1, label="mean, ± its standard error")
    figure.legend(handles=[handle], loc="outside lower center")
    return figure


def _grid(page: Page, count: int) -> tuple[Figure, list[Axes]]:
    shown = min(count, MOST_PANELS)
    figure, grid = panels(shown)
    lines = [page.title, page.note + (f"; the first {shown} of {count}" if shown < count else "")]
    lines += [] if page.converged else ["Not converged"]
    width = int(11 * figure.get_figwidth())
    figure.suptitle("\n".join(literal(line, width) for line in lines if line))
    return figure, grid


def _draw_histogram(axes: Axes, values: np.ndarray, runs: int) -> None:
    # Sums that differ only by rounding belong in one bar.
    values = np.round(values, 10 - int(np.log10(np.abs(values).max() or 1.0)))
    low = values.min()
    span = values.max() - low
    weights = np.full(len(values), 1 / runs)
    if (values != np.round(values)).any():
        axes.hist(
            values,
            bins=_BINS if span > 1e-9 * abs(low) else [low - 0.5, low + 0.5],
            weights=weights,
        )
        return
    # A bar of counts spans a whole number of them, or the bars would be jagged.
    width = 1 if span <= _MOST_BARS else np.ceil(span / _BINS)
    edges = low - 0.5 + width * np.arange(span // width + 2)
    axes.hist(values, bins=edges.tolist(), weights=weights, rwidth=0.8 if span < 20 else 1)
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
