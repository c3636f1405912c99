"""Figures that compare strategies."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .style import GREY, PALETTE, literal, panels, styled

_MOST_NAMED = 32
_KINDS = {
    None: ("On the frontier", "o", PALETTE[0]),
    "extended": ("Dominated by a mix of two", "s", PALETTE[4]),
    "strict": ("Dominated", "X", GREY),
}


@dataclass(frozen=True)
class Option:
    """One strategy. `dominance` is None on the frontier, and otherwise "strict" or "extended"."""

    name: str
    objective: float
    cost: float
    averted: float
    icer: float
    dominance: str | None
    is_baseline: bool


@dataclass(frozen=True)
class Options:
    """The strategies that converged, out of `total`, and a line that explains their names."""

    title: str
    converged: Sequence[Option]
    total: int
    key: str


def _name(option: Option) -> str:
    return literal(option.name, 45)


def _explain_controls(figure: Figure, options: Options) -> None:
    if options.key:
        figure.supxlabel(literal(options.key, int(15 * figure.get_figwidth())), fontsize=8)


@styled
def plot_frontier(options: Options, cost: str, effect: str) -> Figure:
    shown = [each for each in options.converged if np.isfinite(each.averted)]
    shown.sort(key=lambda each: (each.dominance is not None, each.cost))
    named = shown[:_MOST_NAMED]
    figure, (axes,) = panels(1, options.title, size=(9.0, max(4.4, 1 + 0.2 * len(named))))
    frontier = [each for each in shown if each.dominance is None]
    axes.plot([each.averted for each in frontier], [each.cost for each in frontier], linewidth=1.2)
    keys = []
    for dominance, (meaning, marker, colour) in _KINDS.items():
        if group := [each for each in shown if each.dominance == dominance]:
            points = [each.averted for each in group], [each.cost for each in group]
            layer = 2 if dominance else 3
            keys += axes.plot(*points, marker, color=colour, ms=5, label=meaning, zorder=layer)
    axes.margins(0.07)
    axes.set_xlabel(f"{literal(effect)} averted, against no control")
    axes.set_ylabel(f"Cost: {literal(cost)}")
    left_out = options.total - len(shown)
    axes.set_title(
        "Cost-effectiveness frontier"
        + (f" ({left_out} infeasible or not converged, and not shown)" if left_out else "")
    )
    axes.legend(handles=keys, loc="best")
    rows = [
        f"{number}  {_name(each)}" + (f",  ICER {each.icer:.3g}" if each.icer > 0 else "")
        for number, each in enumerate(named, 1)
    ]
    styles = [_KINDS[each.dominance] for each in named]
    handles = [axes.plot([], [], marker, color=c, markersize=5)[0] for _, marker, c in styles]
    if handles:
        figure.legend(handles, rows, loc="outside right center", fontsize=8, handletextpad=0.2)
    _explain_controls(figure, options)
    _number_points(axes, named)
    return figure


def _number_points(axes: Axes, strategies: list[Option]) -> None:
    """Points too close to tell apart share one label."""
    axes.autoscale_view()
    clusters: list[tuple[np.ndarray, Option, list[str]]] = []
    for number, each in enumerate(strategies, 1):
        place = axes.transLimits.transform((each.averted, each.cost))
        near = (numbers for at, _, numbers in clusters if np.abs(at - place).max() < 0.03)
        if (numbers := next(near, None)) is None:
            clusters.append((place, each, [str(number)]))
        else:
            numbers.append(str(number))
    for _, each, numbers in clusters:
        axes.annotate(
            ", ".join(numbers),
            (each.averted, each.cost),
            (-5, 3),
            textcoords="offset points",
            horizontalalignment="right",
            fontsize=8,
        )


@styled
def plot_objectives(options: Options, maximize: bool) -> Figure:
    ranked = sorted(options.converged, key=lambda each: each.objective, reverse=maximize)
    shown = ranked[:_MOST_NAMED]
    figure, (axes,) = panels(1, options.title, size=(6.5, 1.6 + 0.24 * len(shown)))
    values = [each.objective for each in shown]
    bars = axes.barh(
        range(len(shown)),
        values,
        color=[GREY if each.is_baseline else PALETTE[0] for each in shown],
    )
    axes.bar_label(bars, [f"{value:.6g}" for value in values], padding=3, fontsize=8)
    axes.set_yticks(range(len(shown)), list(map(_name, shown)))
    axes.margins(x=0.15, y=0.02)
    axes.invert_yaxis()
    axes.set_xlabel(f"Objective at the optimum ({'more' if maximize else 'less'} is better)")
    total = options.total
    axes.set_title(
        "Each strategy" if len(shown) == total else f"{len(shown)} of {total} strategies"
    )
    _explain_controls(figure, options)
    return figure
