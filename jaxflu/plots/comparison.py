"""Figures that compare strategies."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..economics.comparison import strategy_name
from ..model.problem import spec_of
from .style import GREY, PALETTE, label, literal, panels, styled

if TYPE_CHECKING:
    from ..economics.comparison import Comparison, Strategy

_MOST_NAMED = 32
_KINDS = {
    None: ("On the frontier", "o", PALETTE[0]),
    "extended": ("Dominated by a mix of two", "s", PALETTE[4]),
    "strict": ("Dominated", "X", GREY),
}


def _name(strategy: "Strategy") -> str:
    return literal(strategy_name(strategy.controls), 45)


def _explain_controls(figure: Figure, result: "Comparison") -> None:
    spec = spec_of(result.problem)
    meanings = [f"{name}: {spec.labels[name]}" for name in spec.controls if name in spec.labels]
    if meanings:
        figure.supxlabel(literal(";  ".join(meanings), int(15 * figure.get_figwidth())), fontsize=8)


@styled
def plot_frontier(result: "Comparison") -> Figure:
    shown = [each for each in result.strategies if each.converged and np.isfinite(each.averted)]
    shown.sort(key=lambda each: (each.dominated, each.cost))
    named = shown[:_MOST_NAMED]
    figure, (axes,) = panels(1, result.problem.title, size=(9.0, max(4.4, 1 + 0.2 * len(named))))
    frontier = [each for each in shown if not each.dominated]
    axes.plot([each.averted for each in frontier], [each.cost for each in frontier], linewidth=1.2)
    keys = []
    for dominance, (meaning, marker, colour) in _KINDS.items():
        if group := [each for each in shown if each.dominance == dominance]:
            points = [each.averted for each in group], [each.cost for each in group]
            layer = 2 if dominance else 3
            keys += axes.plot(*points, marker, color=colour, ms=5, label=meaning, zorder=layer)
    axes.margins(0.07)
    axes.set_xlabel(f"{label(result.problem, result.effect)} averted, against no control")
    axes.set_ylabel(f"Cost: {label(result.problem, result.cost)}")
    left_out = len(result.strategies) - len(shown)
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
    _explain_controls(figure, result)
    _number_points(axes, named)
    return figure


def _number_points(axes: Axes, strategies: list["Strategy"]) -> None:
    """Points too close to tell apart share one label."""
    axes.autoscale_view()
    clusters: list[tuple[np.ndarray, Strategy, list[str]]] = []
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
def plot_objectives(result: "Comparison") -> Figure:
    maximize = spec_of(result.problem).maximize
    ranked = [each for each in result.strategies if each.converged]
    ranked.sort(key=lambda each: each.objective, reverse=maximize)
    shown = ranked[:_MOST_NAMED]
    figure, (axes,) = panels(1, result.problem.title, size=(6.5, 1.6 + 0.24 * len(shown)))
    values = [each.objective for each in shown]
    bars = axes.barh(
        range(len(shown)), values, color=[PALETTE[0] if each.controls else GREY for each in shown]
    )
    axes.bar_label(bars, [f"{value:.6g}" for value in values], padding=3, fontsize=8)
    axes.set_yticks(range(len(shown)), list(map(_name, shown)))
    axes.margins(x=0.15, y=0.02)
    axes.invert_yaxis()
    axes.set_xlabel(f"Objective at the optimum ({'more' if maximize else 'less'} is better)")
    total = len(result.strategies)
    axes.set_title(
        "Each strategy" if len(shown) == total else f"{len(shown)} of {total} strategies"
    )
    _explain_controls(figure, result)
    return figure
