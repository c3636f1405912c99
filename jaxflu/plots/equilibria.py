"""Figures of equilibria: their states, their eigenvalues, and the bifurcation diagram."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..model.problem import Problem, spec_of
from .style import GREY, PALETTE, colours, label, literal, panels, styled


class Steady(Protocol):
    """What the figures need of a steady state."""

    @property
    def state(self) -> Mapping[str, np.ndarray]: ...
    @property
    def eigenvalues(self) -> np.ndarray: ...
    @property
    def stable(self) -> bool: ...


def _described(name: str, stable: bool) -> str:
    return f"{name.capitalize()}, {'stable' if stable else 'unstable'}"


@styled
def plot_states(problem: Problem, named: Mapping[str, Steady]) -> Figure:
    """`named` has the disease-free state, and then the endemic ones."""
    names = spec_of(problem).compartments
    height = 1.4 + len(names) * (0.1 + 0.17 * len(named))
    figure, (axes,) = panels(1, problem.title, size=(6.0, height))
    thickness = 0.8 / len(named)
    for index, (colour, (name, each)) in enumerate(
        zip(colours(len(named)), named.items(), strict=True)
    ):
        totals = np.array([np.sum(value) for value in each.state.values()])
        bars = axes.barh(
            np.arange(len(names)) - 0.4 + (index + 0.5) * thickness,
            np.where(np.isfinite(totals), totals, 0),
            thickness,
            color=colour,
            label=_described(name, each.stable),
        )
        axes.bar_label(bars, list(map(_amount, totals)), padding=3, fontsize=8)
    axes.set_yticks(range(len(names)), [label(problem, name) for name in names])
    axes.invert_yaxis()
    axes.margins(x=0.18)
    grouped = any(spec_of(problem).state_layout.shapes)
    axes.set_xlabel("Size at equilibrium" + (", all groups together" if grouped else ""))
    axes.set_title("Equilibria" if len(named) > 1 else "Equilibria: no endemic state was found")
    figure.legend(loc="outside lower center", ncols=min(len(named), 3))
    return figure


def _amount(total: float) -> str:
    if np.isfinite(total):
        return f"{total:,.0f}" if 1e3 <= abs(total) < 1e12 else f"{total:.4g}"
    return "depends on the past" if np.isnan(total) else "grows for ever"


@styled
def plot_eigenvalues(problem: Problem, named: Mapping[str, Steady]) -> Figure:
    size = (6.0, 3.8) if len(named) == 1 else (3.6, 3.0)
    figure, grid = panels(len(named), problem.title, size=size)
    for axes, (name, each) in zip(grid, named.items(), strict=True):
        values = each.eigenvalues
        axes.axvline(0, color=GREY, linewidth=0.8)
        axes.axhline(0, color=GREY, linewidth=0.4)
        axes.plot(values.real, values.imag, "x", color=PALETTE[0 if each.stable else 1])
        axes.set(xlabel="Real part of eigenvalue", ylabel="Imaginary part")
        largest = f"\nLargest real part {values.real.max():.3g}" if values.size else ""
        axes.set_title(_described(name, each.stable) + largest)
        axes.locator_params(nbins=5)
    return figure


class _Point(NamedTuple):
    x: float
    infected: float
    stable: bool
    present: bytes  # which infected entries are above zero, as for one strain of two


@styled
def plot_bifurcation(
    problem: Problem,
    parameter: str,
    values: np.ndarray,
    r0: np.ndarray,
    found: Sequence[Sequence[Steady]],
    *,
    against_r0: bool,
) -> Figure:
    """`r0` and the steady states `found` are given for each of the parameter's `values`."""
    spec = spec_of(problem)
    infected = [name for name in spec.infected if name in spec.compartments]

    def point(x: float, each: Steady) -> _Point:
        cases = np.hstack([np.ravel(each.state[name]) for name in infected])
        return _Point(x, cases.sum(), each.stable, (cases > 0).tobytes())

    order = np.argsort(values)
    xs = r0 if against_r0 else values
    columns = [[point(xs[index], each) for each in found[index]] for index in order]
    figure, (axes,) = panels(1, problem.title)
    for endemic, stable in itertools.product((True, False), repeat=2):
        chosen = [
            [each for each in column if (each.infected > 0, each.stable) == (endemic, stable)]
            for column in columns
        ]
        if any(chosen):
            _draw_branches(axes, chosen, endemic, stable)
    for x in _thresholds(xs[order], r0[order]):
        axes.axvline(x, color=GREY, linewidth=0.8, linestyle=":", label="$R_0$ = 1")
    name = label(problem, parameter)
    axes.set_xlabel(f"$R_0$, as {name} varies" if against_r0 else name)
    axes.set_ylabel(literal(f"Infected at equilibrium ({' + '.join(infected)})", 50))
    handles, labels = axes.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    axes.legend(entries.values(), entries)
    axes.set_title("Bifurcation diagram")
    return figure


def _draw_branches(axes: Axes, columns: list[list[_Point]], endemic: bool, stable: bool) -> None:
    """Join two points of neighbouring columns if each is the other's nearest of its kind."""

    def nearest(to: _Point, column: list[_Point]) -> _Point | None:
        alike = (each for each in column if each.present == to.present)
        return min(alike, key=lambda each: abs(each.infected - to.infected), default=None)

    branches: list[list[_Point]] = []
    for before, column in zip([[], *columns], columns, strict=False):
        for each in column:
            last = nearest(each, before)
            if last is not None and nearest(last, column) is each:
                next(branch for branch in branches if branch[-1] is last).append(each)
            else:
                branches.append([each])
    for branch in sorted(branches, key=len):
        axes.plot(
            [each.x for each in branch],
            [each.infected for each in branch],
            color=PALETTE[1 if endemic else 0],
            linestyle="-" if stable else "--",
            label=_described("endemic" if endemic else "disease-free", stable),
            marker="o" if len(branch) < 4 else "",
            markerfacecolor=None if stable else "white",
            markersize=4,
        )


def _thresholds(xs: np.ndarray, r0: np.ndarray) -> Iterator[float]:
    for index in np.flatnonzero((r0[:-1] < 1) & (r0[1:] >= 1) | (r0[:-1] >= 1) & (r0[1:] < 1)):
        share = (1 - r0[index]) / (r0[index + 1] - r0[index])
        yield xs[index] + share * (xs[index + 1] - xs[index])
