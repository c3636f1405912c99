"""Figures of a simulation or a solution."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..errors import InputError, unknown
from ..integrate.simulation import AbstractTrajectory, Simulation
from ..model import dynamics, functionals
from ..model.problem import Problem, spec_of
from .style import GREY, PALETTE, colours, label, literal, panels, styled

if TYPE_CHECKING:
    from ..control.solution import Solution

_MAX_PANELS = 36


def plot_simulation(simulation: Simulation, kind: str) -> Figure:
    kinds: dict[str, Callable[[], Figure]] = {
        "states": lambda: _states(simulation, None),
        "controls": lambda: _controls(simulation),
        "reproduction": lambda: _reproduction(simulation, None),
    }
    return _draw(simulation, kinds, kind)


def plot_solution(solution: "Solution", kind: str, without: "Solution | None" = None) -> Figure:
    """`without` is the uncontrolled run, if the caller has it already."""
    from ..control.solve import uncontrolled

    def both() -> tuple[AbstractTrajectory, AbstractTrajectory]:
        other = uncontrolled(solution) if without is None else without
        substeps = max(int(solution.substeps), int(other.substeps))
        return _smooth(solution, substeps), _smooth(other, substeps)

    kinds: dict[str, Callable[[], Figure]] = {
        "overview": lambda: _overview(solution, *both()),
        "states": lambda: _states(*both()),
        "controls": lambda: _controls(solution),
        "costates": lambda: _costates(solution),
        "constraints": lambda: _constraints(solution),
        "convergence": lambda: _convergence(solution),
        "reproduction": lambda: _reproduction(*both()),
    }
    return _draw(solution, kinds, kind)


@styled
def _draw(result: Any, kinds: Mapping[str, Callable[[], Figure]], kind: str) -> Figure:
    if kind not in kinds:
        raise unknown("kind of figure", kind, kinds)
    result._series()
    figure = kinds[kind]()
    if not result.converged:
        figure.suptitle(f"NOT CONVERGED\n{figure.get_suptitle()}".strip(), color=PALETTE[1])
    return figure


def _smooth(solution: "Solution", substeps: int) -> AbstractTrajectory:
    """The solution on enough points for a curve, which a weekly policy or a fast model lacks."""
    problem = solution.problem
    if substeps <= 2 or not np.isfinite(solution.checks["integration"]):
        return solution
    from ..integrate.simulate import simulate_unchecked

    per_interval = min(substeps, max(1, 3000 // problem.intervals))
    ts = np.linspace(0, float(problem.horizon), problem.intervals * per_interval + 1)
    return simulate_unchecked(problem, solution.controls, ts)


def _lines(axes: Axes, ts: Any, values: Any, colour: str | None = None, **style: Any) -> None:
    columns = np.asarray(values).reshape(len(ts), -1).T
    shades = colours(len(columns)) if len(columns) > 1 else [colour or PALETTE[0]]
    if len(columns) > 7:
        style.setdefault("lw", 1.1)
    for column, shade in zip(columns, shades, strict=True):
        axes.plot(ts, column, color=shade, **style)
    axes.set_xlim(np.min(ts), np.max(ts))
    axes.set_xlabel("Time")


def _grid(
    problem: Problem, series: Mapping[str, Any], draw: Callable[[Axes, str], None], what: str
) -> Figure:
    names = list(series)[:_MAX_PANELS]
    if not names:
        raise InputError(f"the problem has no {what.lower()}", "Choose another kind of figure.")
    if len(names) < len(series):
        what += f" (the first {len(names)} of {len(series)})"
    figure, axes = panels(len(names), f"{what}: {problem.title}".rstrip(": "))
    for name, each in zip(names, axes, strict=True):
        each.set_title(label(problem, name, 34))
        draw(each, name)
    return figure


def _legend(figure: Figure, problem: Problem, series: Mapping[str, Any], paired: bool) -> None:
    lengths = {np.shape(values)[1] for values in series.values() if np.ndim(values) > 1} - {1}
    handles = []
    if len(lengths) == 1 and (count := lengths.pop()) <= 24:
        groups = spec_of(problem).groups
        names = groups if len(groups) == count else [f"entry {i}" for i in range(count)]
        pairs = zip(names, colours(count), strict=True)
        handles = [Line2D([], [], color=shade, label=literal(name, 20)) for name, shade in pairs]
    if paired:
        solid = "black" if handles else PALETTE[0]
        handles.append(Line2D([], [], color=solid, label="With control"))
        handles.append(Line2D([], [], color=GREY, ls="--", label="Without control"))
    if handles:
        columns = min(len(handles), max(2, int(figure.get_figwidth() / 1.2)))
        # The legend gets room of its own, so that many groups do not squeeze the panels.
        figure.set_figheight(figure.get_figheight() + 0.22 * ((len(handles) - 1) // columns))
        figure.legend(handles=handles, loc="outside lower center", ncols=columns)


def _compartment(
    axes: Axes, name: str, run: AbstractTrajectory, without: AbstractTrajectory | None
) -> None:
    if without is not None:
        _lines(axes, without.ts, without.states[name], GREY, ls="--", lw=1.0)
    _lines(axes, run.ts, run.states[name])
    _draw_limits(axes, name, run)


def _states(run: AbstractTrajectory, without: AbstractTrajectory | None) -> Figure:
    figure = _grid(
        run.problem, run.states, lambda axes, n: _compartment(axes, n, run, without), "Compartments"
    )
    _legend(figure, run.problem, run.states, without is not None)
    return figure


def _control(axes: Axes, name: str, run: AbstractTrajectory) -> None:
    _lines(axes, run.ts, run.controls[name], drawstyle="steps-post")
    span = np.ptp(axes.get_ylim())
    for bound in np.unique(run.problem.controls[name]):
        # A bound far from the policy would flatten it.
        if abs(bound - np.mean(axes.get_ylim())) < 3 * span:
            axes.axhline(bound, color=GREY, lw=0.6, ls=":", zorder=0)
    _draw_limits(axes, name, run)


def _controls(run: AbstractTrajectory) -> Figure:
    figure = _grid(run.problem, run.controls, lambda axes, n: _control(axes, n, run), "Controls")
    _legend(figure, run.problem, run.controls, False)
    return figure


def _overview(solution: "Solution", run: AbstractTrajectory, without: AbstractTrajectory) -> Figure:
    problem = solution.problem
    shown = spec_of(problem).infected or list(run.states)
    series = {name: run.states[name] for name in shown} | dict(solution.controls)

    def draw(axes: Axes, name: str) -> None:
        if name in solution.controls:
            _control(axes, name, solution)
        else:
            _compartment(axes, name, run, without)

    figure = _grid(problem, series, draw, "Optimal policy")
    _legend(figure, problem, series, True)
    return figure


def _costates(solution: "Solution") -> Figure:
    def draw(axes: Axes, name: str) -> None:
        _lines(axes, solution.ts, solution.costates[name])
        axes.set_title(f"Costate of {axes.get_title()}")

    figure = _grid(solution.problem, solution.costates, draw, "Costates")
    _legend(figure, solution.problem, solution.costates, False)
    return figure


def _sides(run: AbstractTrajectory, name: str) -> tuple[np.ndarray, np.ndarray]:
    """A constraint's value and limit at each time."""
    constraint = spec_of(run.problem).constraints[name]

    def at(t: Any, values: dict[str, Any]) -> tuple[Any, Any]:
        return functionals.sides(constraint, dynamics.named_scope(run.problem, t, values))

    return jax.device_get(jax.jit(jax.vmap(at))(run.ts, {**run.states, **run.controls}))


def _draw_limits(axes: Axes, name: str, run: AbstractTrajectory) -> None:
    """The limits that stand directly on this compartment or control."""
    for key, constraint in spec_of(run.problem).constraints.items():
        tree = constraint.formula.tree
        if tree and not constraint.once and tree.args[constraint.swapped][:2] == ("name", name):
            _limit(axes, run.ts, _sides(run, key)[1], key)


def _limit(axes: Axes, ts: Any, limit: np.ndarray, name: str) -> None:
    columns = np.unique(limit.reshape(len(ts), -1), axis=1)
    lines = axes.plot(ts, columns, color="black", lw=1.0, ls="-.")
    lines[0].set_label(f"Limit: {literal(name, 20)}")
    axes.legend()


def _constraints(solution: "Solution") -> Figure:
    problem, run = solution.problem, _smooth(solution, int(solution.substeps))
    curves = {}

    def draw(axes: Axes, name: str) -> None:
        constraint = spec_of(problem).constraints[name]
        if isinstance(constraint.formula.source, str):
            axes.set_title(f"{axes.get_title()}\n{literal(constraint.formula.source, 36)}")
        if constraint.once:
            value, limit = (np.ravel(solution.constraints[name][key]) for key in ("value", "limit"))
            places = np.arange(len(value))
            axes.bar(places, value, 0.5, color=colours(len(value)))
            axes.hlines(limit, places - 0.45, places + 0.45, "black", "-.", lw=1.0, label="Limit")
            axes.set(xticks=[], xlim=(-1, len(value)))
            axes.legend()
            curves[name] = value[None]
        else:
            curves[name], limit = _sides(run, name)
            _lines(axes, run.ts, curves[name])
            _limit(axes, run.ts, limit, name)

    figure = _grid(problem, solution.constraints, draw, "Constraints")
    _legend(figure, problem, curves, False)
    return figure


def _convergence(solution: "Solution") -> Figure:
    if solution._history is None:
        raise InputError("a solution from a batch keeps no history", "Solve that scenario alone.")
    iteration, cost, residual = np.asarray(solution._history).T
    sign = -1 if spec_of(solution.problem).maximize else 1
    figure, (left, right) = panels(2, f"{solution.method.capitalize()} method: convergence")
    left.plot(iteration, sign * cost, marker=".")
    known = sign * cost[np.isfinite(cost)]
    if known.size and known.min() > 0 and known.max() > 30 * known.min():
        left.set_yscale("log")
    right.semilogy(iteration, np.maximum(residual, 1e-16), marker=".")
    for axes, title in ((left, "Objective"), (right, "Optimality residual")):
        axes.set(title=title, xlabel="Iteration")
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return figure


def _reproduction(run: AbstractTrajectory, without: AbstractTrajectory | None) -> Figure:
    from ..analysis.effective import effective_reproduction

    figure, (axes,) = panels(1, run.problem.title)
    if without is not None:
        _lines(axes, without.ts, effective_reproduction(without), GREY, ls="--", lw=1.0)
    _lines(axes, run.ts, effective_reproduction(run))
    axes.axhline(1, color="black", lw=0.6, ls=":")
    axes.set_ylabel("Effective reproduction number")
    axes.set_ylim(bottom=0)
    _legend(figure, run.problem, {}, without is not None)
    return figure


def figure_kinds(result: AbstractTrajectory) -> list[str]:
    """The figures that this result's problem has the parts for."""
    spec, solved = spec_of(result.problem), not isinstance(result, Simulation)
    wanted = {
        "overview": solved,
        "states": True,
        "controls": spec.controls,
        "costates": solved,
        "constraints": solved and spec.constraints,
        "convergence": solved,
        "reproduction": spec.infected and any(flow.infection for flow in spec.flows.values()),
    }
    return [kind for kind, possible in wanted.items() if possible]
