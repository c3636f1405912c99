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
    count = min(len(policies[0].panels), _MOST_PANELS) if policies else 0
    figure, (axes,) = panels(1, front.title, size=(9.5 if count else 6.0, max(4.0, 1.5 * count)))
    _draw_front(axes, front)
    grid = figure.add_gridspec(max(count, 1), 2 if count else 1)
    axes.set_subplotspec(grid[:, 0])
    sides = [figure.add_subplot(grid[row, 1]) for row in range(count)]
    for policy, letter, colour in zip(policies, string.ascii_uppercase, PALETTE, strict=False):
        y, x = front.values[:, policy.point]
        label = literal(f"{letter}: {policy.decisions}", 50) if policy.decisions else None
        axes.plot(x, y, "o", color=colour, markersize=9, label=label)
        axes.annotate(
            letter, (x, y), (7, 7), textcoords="offset points", color=colour, weight="bold"
        )
        for side, panel in zip(sides, policy.panels, strict=False):
            series = panel.series
            while series.groups:
                series = series.pooled(0, "mean")
            draw_lines(side, series, colour=colour, steps=panel.steps)
            side.lines[-1].set_label(letter)
            pooled = ", mean over the groups" if panel.series.groups else ""
            side.set_title(literal(panel.title + pooled, 60))
    if sides:
        sides[-1].set_xlabel(literal(time_label))
        sides[0].legend(loc="upper left", bbox_to_anchor=(1, 1))
    if axes.get_legend_handles_labels()[0]:
        axes.legend()
    return figure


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
