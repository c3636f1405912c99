"""The figures of a solution, beside the course that the model takes without control."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Protocol

import numpy as np
from jaxtyping import Array, Float, Int
from matplotlib.figure import Figure

from ..analysis.effective import Trajectory
from ..errors import InputError
from ..integrate import figures
from ..integrate.simulate import simulate_unchecked
from ..integrate.simulation import free_controls
from ..model import dynamics
from ..model.axes import PERIOD
from ..model.parser import walk
from ..model.problem import spec_of
from ..plots.style import plain_label
from ..plots.trajectory import Bars, Curves, Page, plot_convergence

_KINDS = ("overview", *figures.KINDS, "costates", "constraints", "convergence")
# The figure of the rules has room for more.
_MOST_WATCHED = 3


class Optimum(Trajectory, Protocol):
    """What the figures need of a Solution."""

    @property
    def costates(self) -> Mapping[str, Array]: ...
    @property
    def constraints(self) -> Mapping[str, Mapping[str, Array]]: ...
    @property
    def substeps(self) -> Int[Array, ""]: ...
    @property
    def method(self) -> str: ...
    @property
    def _history(self) -> Float[Array, "samples 3"] | None: ...
    def _require_single(self) -> None: ...


def plot_solution(solution: Optimum, kind: str) -> Figure:
    figures.require_kind(solution.problem, kind, _KINDS)
    solution._require_single()
    page = figures.page_of(solution)
    if kind == "convergence":
        return _convergence(page, solution)
    if kind == "costates":
        return figures.plot_grid(page, "Costates", _costate_panels(solution))
    if kind == "controls":
        return figures.plot_run(kind, page, solution, None)
    run = smooth(solution)
    if kind == "constraints":
        content = [
            _constraint_panel(solution, run, name) for name in spec_of(run.problem).constraints
        ]
        return figures.plot_grid(page, "Constraints", content)
    without = None if kind in ("heatmap", "rules") else _uncontrolled(solution)
    if kind != "overview":
        return figures.plot_run(kind, page, run, without)
    return figures.plot_grid(page, "Optimal policy", _overview_panels(solution, run, without))


def _overview_panels(
    solution: Optimum, run: Trajectory, without: Trajectory | None
) -> list[Curves | Bars]:
    problem = solution.problem
    panels: list[Curves | Bars] = [
        *figures.compartment_panels(run, without, figures.main_compartments(problem)),
        *[each for each in figures.rule_panels(run) if each.thresholds][:_MOST_WATCHED],
        *figures.control_panels(solution),
        *figures.timetable_panels(run),
    ]
    # A limit on one name is drawn in that name's panel. One on a sum or a week gets its own.
    for name, constraint in spec_of(problem).constraints.items():
        is_periodic = spec_of(problem).inferred.get(name, ())[:1] == (PERIOD,)
        nodes = walk(constraint.formula.tree) if constraint.formula.tree else ()
        has_sum = any(node.kind == "sum" or node[:2] == ("call", "sum") for node in nodes)
        if is_periodic or (has_sum and not constraint.once):
            panels.append(_constraint_panel(solution, run, name))
    # A control's mean over many groups says little of where the effort goes; its flow does.
    if figures.is_crowded(problem) and (flows := figures.controlled_flows(problem)):
        panels += figures.flow_panels(run, None, flows)
    for name, value in figures.decided(problem).items():
        if value.size > figures.MOST_LISTED:
            groups = figures.groups_of(problem, name, value.shape)
            panels.append(Bars(plain_label(problem, name), value, None, groups, "decision"))
    return panels


def _rerun(solution: Optimum, controls: Mapping[str, Array]) -> Trajectory:
    ts = figures.curve_times(solution.problem, int(solution.substeps))
    return simulate_unchecked(solution.problem, controls, ts)


def smooth(solution: Optimum) -> Trajectory:
    """The solution on enough points for a curve, which a weekly policy or a fast model lacks."""
    if not all(np.isfinite(values).all() for values in solution.controls.values()):
        return solution
    run = _rerun(solution, free_controls(solution.problem, solution.controls))
    return run if all(np.isfinite(values).all() for values in run.states.values()) else solution


def _uncontrolled(solution: Optimum) -> Trajectory | None:
    if not solution.controls:
        return None
    problem = solution.problem
    off = spec_of(problem).control_layout.unpack(dynamics.control_box(problem)[2])
    # In the shape of the solution's controls, so that one compiled program serves both runs.
    return _rerun(solution, {n: off[n] + np.zeros(v.shape) for n, v in solution.controls.items()})


def _costate_panels(solution: Optimum) -> list[Curves]:
    return [
        Curves(
            f"Costate of {plain_label(solution.problem, name)}",
            figures.series_of(solution, name, values),
            pool="mean",
        )
        for name, values in solution.costates.items()
    ]


def _constraint_panel(solution: Optimum, run: Trajectory, name: str) -> Curves | Bars:
    problem = solution.problem
    constraint = spec_of(problem).constraints[name]
    title = plain_label(problem, name)
    formula = constraint.formula.source if isinstance(constraint.formula.source, str) else ""
    if constraint.once:
        value, limit = (np.asarray(solution.constraints[name][key]) for key in ("value", "limit"))
        return Bars(title, value, limit, figures.groups_of(problem, name, value.shape), formula)
    values, limits = figures.constraint_series(run, name)
    return Curves(title, values, pool=None, limits={name: limits}, subtitle=formula)


def _convergence(page: Page, solution: Optimum) -> Figure:
    if solution._history is None:
        raise InputError("a solution from a batch keeps no history", "Solve that scenario alone.")
    history = np.asarray(solution._history)
    iterations, cost, residual = history[np.isfinite(history[:, 0])].T
    objective = -cost if spec_of(solution.problem).maximize else cost
    page = replace(page, title=f"{solution.method.capitalize()} method: convergence", note="")
    return plot_convergence(page, iterations, objective, residual)
