"""The tornado plot of R0's sensitivity indices."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from ..model.problem import Problem
from .style import GREY, PALETTE, label, panels, styled

_MOST_BARS = 25
# Smaller indices would be printed as zero.
_SMALLEST = 5e-4


@styled
def plot_tornado(problem: Problem, r0: float, ranked: Mapping[str, float]) -> Figure:
    """`ranked` has each parameter's index, the largest in size first."""
    visible = [(name, index) for name, index in ranked.items() if abs(index) >= _SMALLEST]
    shown = dict(visible[:_MOST_BARS])
    figure, (axes,) = panels(1, problem.title, size=(6.0, 1.5 + 0.24 * len(shown)))
    bars = axes.barh(
        range(len(shown)),
        list(shown.values()),
        color=[PALETTE[1] if index > 0 else PALETTE[0] for index in shown.values()],
    )
    axes.bar_label(bars, [f"{index:+.3f}" for index in shown.values()], padding=3, fontsize=8)
    axes.set_yticks(range(len(shown)), [label(problem, name, 50) for name in shown])
    axes.axvline(0, color=GREY, linewidth=0.8)
    reach = 1.25 * max(map(abs, shown.values()), default=1)
    caption = "Change in $R_0$ (%) for a 1% rise in the parameter"
    if len(ranked) > len(shown):
        caption += f"\nNot shown: {len(ranked) - len(shown)} with less effect or none"
    axes.set(xlim=(-reach, reach), ylim=(max(len(shown), 1) - 0.4, -0.6), xlabel=caption)
    axes.set_title(f"Sensitivity of $R_0$ = {r0:.4g}")
    return figure
