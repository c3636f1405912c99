"""Ways of deciding side by side: a column for each, and below them what each one achieves."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .scenarios import Bundles, Spread, draw_bundles
from .style import GREY, PALETTE, literal, styled
from .trajectory import Page, draw_time, titled

_MOST_ROWS = 6


@styled
def plot_side_by_side(
    page: Page, names: Sequence[str], rows: Sequence[Bundles], results: Spread
) -> Figure:
    """Each of the `rows` has a panel for each policy, all on one scale."""
    rows = rows[:_MOST_ROWS]
    columns = len(names)
    figure, grid = titled(page, columns * (len(rows) + 1), (2.1, 1.75), columns)
    for place, row in enumerate(rows):
        panels = grid[place * columns : (place + 1) * columns]
        for index, axes in enumerate(panels):
            draw_bundles(axes, row, only=index)
            if index:
                axes.sharey(panels[0])
                axes.tick_params(labelleft=False)
            draw_time(axes, page)
            if place < len(rows) - 1:
                axes.set_xlabel("")
            if not place:
                axes.set_title(literal(names[index].capitalize(), 22))
        panels[0].autoscale(axis="y")
        panels[0].set_ylabel("\n".join(literal(line, 22) for line in row.title.splitlines()))
    layout = grid[0].get_gridspec()
    assert layout is not None
    for axes in grid[-columns:]:
        axes.remove()
    _draw_results(figure.add_subplot(layout[-1, :]), names, results)
    return figure


def _draw_results(axes: Axes, names: Sequence[str], results: Spread) -> None:
    means = [float(np.mean(values)) for values in results.policies]
    bars = axes.barh(range(len(names)), means, height=0.6, color=PALETTE[: len(names)], alpha=0.75)
    is_table = len(results.policies[0]) > 1
    if is_table:
        for place, values in enumerate(results.policies):
            axes.plot(values, np.full(len(values), place), "|", color="black", ms=7, mew=0.8)
    labels = [f"{name.capitalize()}: {mean:.4g}" for name, mean in zip(names, means, strict=True)]
    axes.set_yticks(range(len(bars)), labels)
    axes.tick_params(axis="y", length=0)
    axes.yaxis.tick_right()
    axes.invert_yaxis()
    axes.axvline(0, color=GREY, lw=0.6)
    axes.set_xlabel(results.title + ": the mean, and a stroke for each truth" * is_table)
