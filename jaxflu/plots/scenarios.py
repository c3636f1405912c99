"""Policies side by side, each with a thin line for every scenario."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .series import Series
from .style import PALETTE, literal, styled
from .trajectory import Page, draw_time, titled

_MOST_PANELS = 16


@dataclass(frozen=True, eq=False)
class Bundles:
    """A panel with, for each policy, a curve for each scenario or one for them all."""

    title: str
    policies: Sequence[Sequence[Series]]
    steps: bool = False
    limits: Sequence[Series] = ()


@dataclass(frozen=True, eq=False)
class Spread:
    """A panel with, for each policy, a number for each scenario."""

    title: str
    policies: Sequence[np.ndarray]
    limit: float | None = None


@styled
def plot_scenarios(page: Page, names: Sequence[str], content: Sequence[Bundles | Spread]) -> Figure:
    """`names` are those of the policies. The first is drawn on top."""
    content = content[:_MOST_PANELS]
    figure, grid = titled(page, len(content))
    for axes, panel in zip(grid, content, strict=True):
        axes.set_title("\n".join(literal(line, 34) for line in panel.title.splitlines()))
        if isinstance(panel, Bundles):
            draw_bundles(axes, panel)
            draw_time(axes, page)
        else:
            _draw_spread(axes, panel)
    handles = [Line2D([], [], color=PALETTE[i], label=name) for i, name in enumerate(names)]
    if any(each.limits if isinstance(each, Bundles) else each.limit for each in content):
        handles.append(Line2D([], [], color="black", ls="-.", lw=1.0, label="Limit"))
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles))
    return figure


def draw_bundles(axes: Axes, panel: Bundles, only: int | None = None) -> None:
    """The curves of all the policies, or of the `only` one, each in its policy's colour."""
    for index, curves in reversed(list(enumerate(panel.policies))):
        if only not in (None, index):
            continue
        count = sum(len(each.columns) for each in curves)
        for each in curves:
            axes.plot(
                each.ts,
                each.columns.T,
                color=PALETTE[index],
                linewidth=1.6 if count == 1 else 1.0 if count <= 10 else 0.6,
                alpha=1.0 if count == 1 else float(np.clip(8 / count, 0.25, 0.85)),
                drawstyle="steps-post" if panel.steps else "default",
            )
            axes.set_xlim(each.ts.min(), each.ts.max())
    if panel.limits:
        distinct = np.unique(np.concatenate([each.columns for each in panel.limits]), axis=0)
        axes.plot(panel.limits[0].ts, distinct.T, "k-.", lw=1.0 if len(distinct) == 1 else 0.4)


def _draw_spread(axes: Axes, panel: Spread) -> None:
    for index, values in reversed(list(enumerate(panel.policies))):
        places = np.arange(1, len(values) + 1)
        size = 5 if len(values) <= 40 else 2
        axes.plot(places, np.sort(values), "o", color=PALETTE[index], ms=size)
    if panel.limit is not None:
        axes.axhline(panel.limit, color="black", ls="-.", lw=1.0)
    axes.set_xlabel("Scenarios, from the lowest value")
    axes.locator_params(axis="x", integer=True)
