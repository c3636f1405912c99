"""The front of two outcomes, beside the policies at a few of its points."""

import string
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .series import draw_lines
from .style import GREY, PALETTE, literal, panels, styled
from .trajectory import Curves

_MOST_PANELS = 4
# A step this many times as long as the usual one is a gap in the front, and gets no line.
_GAP = 2.5


@dataclass(frozen=True, eq=False)
class Front:
    """`values` has a row for each of the two outcomes, and a column for each point."""

    title: str
    labels: Sequence[str]
    values: np.ndarray
    converged: np.ndarray


@dataclass(frozen=True, eq=False)
class Policy:
    """The controls over time at one point, and its decisions in words."""

    point: int
    panels: Sequence[Curves]
    decisions: str


@styled
def plot_front(front: Front, policies: Sequence[Policy], time_label: str) -> Figure:
    """Beside the front, each marked policy has a row, with a panel for each control."""
    count = min(len(policies[0].panels), _MOST_PANELS) if policies else 0
    widths = [5.2, *[3.6 if count == 1 else 1.9] * count]
    figure, (axes,) = panels(1, front.title, size=(sum(widths), 4.2))
    _draw_front(axes, front)
    grid = figure.add_gridspec(max(len(policies), 1), len(widths), width_ratios=widths)
    axes.set_subplotspec(grid[:, 0])
    tops: dict[int, Axes] = {}
    for row, policy in enumerate(policies):
        letter = string.ascii_uppercase[row]
        colour = PALETTE[row]
        y, x = front.values[:, policy.point]
        label = literal(f"{letter}: {policy.decisions}", 50) if policy.decisions else None
        axes.plot(x, y, "o", color=colour, markersize=9, label=label)
        axes.annotate(
            letter, (x, y), (7, 7), textcoords="offset points", color=colour, weight="bold"
        )
        for column, panel in enumerate(policy.panels[:count], 1):
            side = figure.add_subplot(grid[row, column], sharey=tops.get(column))
            _draw_policy(side, panel, colour, is_titled=tops.setdefault(column, side) is side)
            if column == 1:
                side.set_ylabel(letter, color=colour, weight="bold", rotation=0, labelpad=10)
            if row + 1 < len(policies):
                side.tick_params(labelbottom=False)
            else:
                side.set_xlabel(literal(time_label))
    if axes.get_legend_handles_labels()[0]:
        axes.legend()
    return figure


def _draw_policy(axes: Axes, panel: Curves, colour: str, is_titled: bool) -> None:
    series = panel.series
    while series.groups:
        series = series.pooled(0, "mean")
    draw_lines(axes, series, colour=colour, steps=panel.steps)
    if is_titled:
        pooled = ", mean over the groups" if panel.series.groups else ""
        axes.set_title(literal(panel.title + pooled, 24), size=9)


def _draw_front(axes: Axes, front: Front) -> None:
    sound = front.values[:, front.converged]
    if sound.shape[1] > 2:
        steps = np.hypot(*np.diff(sound) / np.ptp(sound, axis=1, keepdims=True))
        gaps = np.flatnonzero(steps > _GAP * np.median(steps))
        sound = np.insert(sound, gaps + 1, np.nan, axis=1)
    axes.plot(sound[1], sound[0], ".-", color=GREY, linewidth=1.0, markerfacecolor="black")
    if not front.converged.all():
        failed = front.values[:, ~front.converged]
        axes.plot(failed[1], failed[0], "x", color=PALETTE[1], label="NOT CONVERGED")
    axes.set(ylabel=literal(front.labels[0], 50), xlabel=literal(front.labels[1], 50))
    axes.margins(0.07)
