"""Figures of how well estimates are known: profiles, and draws in pairs."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from matplotlib import ticker
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from scipy.interpolate import PchipInterpolator

from .style import GREY, PALETTE, literal, panels, styled

_WIDE = 30
_MOST_POINTS = 2000


class Profile(NamedTuple):
    label: str
    estimate: float
    interval: Float[np.ndarray, " 2"]
    values: Float[np.ndarray, " points"]
    roots: Float[np.ndarray, " points"]  # signed, of twice the fall in log-likelihood


@styled
def plot_profiles(title: str, profiles: Sequence[Profile], threshold: float, method: str) -> Figure:
    figure, axes = panels(len(profiles), title)
    for ax, (label, estimate, interval, values, roots) in zip(axes, profiles, strict=True):
        logarithmic = _is_wide(values)
        scale = np.log if logarithmic else np.asarray
        # Points that nearly coincide would make the curve wiggle.
        apart = np.diff(scale(values), prepend=-np.inf) > 1e-3 * np.ptp(scale(values))
        if apart.sum() > 1:
            smooth = PchipInterpolator(scale(values[apart]), roots[apart])
            at = (np.geomspace if logarithmic else np.linspace)(values[0], values[apart][-1], 200)
            ax.plot(at, smooth(scale(at)) ** 2 / 2)
        ax.plot(estimate, 0, "o", color=PALETTE[0], ms=4, clip_on=False)
        ax.axhline(threshold**2 / 2, color=GREY, lw=0.8, ls="--")
        ax.axvspan(*np.clip(interval, values[0], values[-1]), color=PALETTE[0], alpha=0.1, lw=0)
        ax.set(xlabel=literal(label), ylim=(0, 3), xscale="log" if logarithmic else "linear")
        if not logarithmic:
            ax.xaxis.set_major_locator(ticker.MaxNLocator(5))
    figure.supylabel(f"Fall in log-likelihood, by {method}", fontsize="medium")
    return figure


@styled
def plot_pairs(
    title: str,
    draws: Mapping[str, Float[np.ndarray, " draws"]],
    diverging: Bool[np.ndarray, " draws"] | None,
) -> Figure:
    """A histogram of each value, and below it a scatter against each later one."""
    names = list(draws)
    count = len(draws)
    side = max(1.5 * count, 3.5)
    figure, (unused,) = panels(1, title, size=(side + 0.5, side))
    unused.remove()
    grid = figure.add_gridspec(count, count)
    for column, row in combinations_with_replacement(range(count), 2):
        ax = figure.add_subplot(grid[row, column])
        x = draws[names[column]]
        y = draws[names[row]]
        wide = _is_wide(x, 100)
        ax.set_xscale("log" if wide else "linear")
        if row == column:
            edges = (np.geomspace if wide else np.linspace)(x.min(), x.max(), 31)
            ax.hist(x, edges.tolist(), color=PALETTE[0], alpha=0.7)
            ax.yaxis.set_visible(False)
            ax.spines["left"].set_visible(False)
        else:
            every = -(-len(x) // _MOST_POINTS)
            ax.plot(x[::every], y[::every], ".", ms=2.5, mew=0, alpha=0.3, rasterized=True)
            if diverging is not None and diverging.any():
                marks = ax.plot(x[diverging], y[diverging], "x", ms=3, color=PALETTE[1])
                if not figure.legends:
                    figure.legend(marks, ["Divergence"], loc="center right")
            ax.set_yscale("log" if _is_wide(y, 100) else "linear")
            _mark(ax.yaxis, names[row], outer=column == 0)
        _mark(ax.xaxis, names[column], outer=row == count - 1)
    return figure


def _is_wide(values: np.ndarray, ratio: float = _WIDE) -> bool:
    return bool(values.min() > 0 and values.max() > ratio * values.min())


def _mark(axis: Axis, name: str, *, outer: bool) -> None:
    linear = axis.get_scale() == "linear"
    axis.set_major_locator(ticker.MaxNLocator(3) if linear else ticker.LogLocator(numticks=4))
    axis.set_minor_locator(ticker.NullLocator())
    if outer:
        axis.set_label_text(literal(name, 22))
    else:
        axis.set_major_formatter(ticker.NullFormatter())
