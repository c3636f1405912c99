"""Several runs in one figure, with a colour for each."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .series import Series, draw_lines
from .style import colours, literal, styled
from .trajectory import Curves, Page, draw_time, panel_grid


class Overlay(NamedTuple):
    """A panel with one line for each run, by its label."""

    title: str
    subtitle: str
    lines: Mapping[str, Series]
    # Whether each value holds until the next time.
    steps: bool


@styled
def plot_overlays(page: Page, labels: Sequence[str], content: Sequence[Overlay]) -> Figure:
    shades = dict(zip(labels, colours(len(labels)), strict=True))
    heads = [Curves(p.title, next(iter(p.lines.values())), subtitle=p.subtitle) for p in content]
    figure, grid = panel_grid(page, heads)
    for axes, panel in zip(grid, content, strict=False):
        for label, series in panel.lines.items():
            draw_lines(axes, series, colour=shades[label], steps=panel.steps)
        ends = [end for series in panel.lines.values() for end in series.ts[[0, -1]]]
        axes.set_xlim(min(ends), max(ends))
        draw_time(axes, page)
    handles = [Line2D([], [], color=shade, label=literal(n, 30)) for n, shade in shades.items()]
    columns = min(len(handles), max(2, int(figure.get_figwidth() / 1.8)))
    figure.set_figheight(figure.get_figheight() + 0.22 * ((len(handles) - 1) // columns))
    figure.legend(handles=handles, loc="outside lower center", ncols=columns)
    return figure
