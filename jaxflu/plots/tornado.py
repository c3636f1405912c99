"""The tornado plot of R0's sensitivity indices."""

from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from .style import GREY, PALETTE, label, panels, styled

if TYPE_CHECKING:
    from ..analysis.sensitivity import R0Sensitivity

_MOST_BARS = 25
# Smaller indices would be printed as zero.
_SMALLEST = 5e-4


@styled
def plot_tornado(result: "R0Sensitivity") -> Figure:
    ranked = result._ranked()
    visible = [(name, index) for name, index in ranked.items() if abs(index) >= _SMALLEST]
    shown = dict(visible[:_MOST_BARS])
    figure, (axes,) = panels(1, result.problem.title, size=(6.0, 1.5 + 0.24 * len(shown)))
    bars = axes.barh(
        range(len(shown)),
        list(shown.values()),
        color=[PALETTE[1] if index > 0 else PALETTE[0] for index in shown.values()],
    )
    axes.bar_label(bars, [f"{index:+.3f}" for index in shown.values()], padding=3, fontsize=8)
    axes.set_yticks(range(len(shown)), [label(result.problem, name, 50) for name in shown])
    axes.axvline(0, color=GREY, linewidth=0.8)
    reach = 1.25 * max(map(abs, shown.values()), default=1)
    caption = "Change in $R_0$ (%) for a 1% rise in the parameter"
    if len(ranked) > len(shown):
        caption += f"\nNot shown: {len(ranked) - len(shown)} with less effect or none"
    axes.set(xlim=(-reach, reach), ylim=(max(len(shown), 1) - 0.4, -0.6), xlabel=caption)
    axes.set_title(f"Sensitivity of $R_0$ = {float(result.r0):.4g}")
    return figure
