"""The figures of one policy for many scenarios, beside the policy for their mean."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.figure import Figure

from ..analysis.effective import Trajectory
from ..errors import unknown
from ..integrate import figures
from ..model.problem import spec_of
from ..plots.scenarios import Bundles, Spread, plot_scenarios
from ..plots.series import Series
from ..plots.style import plain_label
from .figures import Optimum, plot_solution, smooth

KINDS = ("overview", "states", "controls", "constraints", "convergence")
_NAMES = ("One policy for all scenarios", "Policy for the mean values")


class Policy(NamedTuple):
    """What a policy does: in the scenarios that are drawn, and in numbers for them all."""

    drawn: Sequence[Optimum]
    objectives: np.ndarray
    # The value and the limit of each constraint.
    constraints: dict[str, tuple[np.ndarray, np.ndarray]]
    # The time from which its controls differ between the scenarios, if they do.
    learn_at: ArrayLike | None = None


def plot_robust(whole: Optimum, policies: Sequence[Policy], risk: str, kind: str) -> Figure:
    if kind not in KINDS:
        raise unknown("kind of figure for scenarios", kind, KINDS)
    if kind == "convergence":
        return plot_solution(whole, kind)
    problem = whole.problem
    spec = spec_of(whole.problem)
    runs = [[smooth(each) for each in policy.drawn] for policy in policies]
    limited = figures.limited_names(problem)
    main = figures.main_compartments(problem) if kind == "overview" else list(spec.compartments)
    shown = {key for key, name in limited.items() if kind == "overview" and name in main}
    states = [compartment_bundles(runs, name) for name in main]
    drawn = [
        each.drawn[:1] if each.learn_at is None and not spec.rules else each.drawn
        for each in policies
    ]
    controls = [control_bundles(drawn, name) for name in spec.controls]
    limits = [_constraint(policies, runs, name) for name in spec.constraints if name not in shown]
    objective = Spread("Objective", [policy.objectives for policy in policies])
    content: dict[str, Sequence[Bundles | Spread]] = {
        "overview": [*controls, objective, *states, *limits],
        "states": states,
        "controls": controls,
        "constraints": limits,
    }
    figures.require_some(content[kind], kind)
    page = figures.page_of(whole)
    count = len(policies[0].objectives)
    lines = len(runs[0])
    facts = f"{count} scenarios{f', {lines} drawn' * (lines < count)}; risk {risk}"
    page = replace(page, note=". ".join(filter(None, [facts, page.note])))
    names = _NAMES
    heading = "One policy"
    if (time := policies[0].learn_at) is not None:
        names = (f"Learning the scenario at t = {time:g}", _NAMES[0])
        heading = "Learning"
    page = figures.headed(page, heading if kind == "overview" else kind.capitalize())
    return plot_scenarios(page, names[: len(policies)], content[kind])


def _total(series: Series) -> Series:
    return Series(series.ts, series.columns.sum(axis=0))


def compartment_bundles(runs: Sequence[Sequence[Trajectory]], name: str) -> Bundles:
    """A compartment, in some runs of each policy."""
    first = runs[0][0]
    curves = [[_total(figures.series_of(r, name, r.states[name])) for r in own] for own in runs]
    if first.states[name].ndim > 1:
        return Bundles(f"{plain_label(first.problem, name)}\ntotal over the groups", curves)
    keys = [key for key, limited in figures.limited_names(first.problem).items() if limited == name]
    limits = [figures.constraint_series(run, key)[1] for key in keys for run in runs[0]]
    return Bundles(plain_label(first.problem, name), curves, limits=limits)


def control_bundles(runs: Sequence[Sequence[Trajectory]], name: str) -> Bundles:
    """A control, in some runs of each policy."""
    curves = [[figures.series_of(r, name, r.controls[name]) for r in own] for own in runs]
    title = plain_label(runs[0][0].problem, name)
    if curves[0][0].groups:
        title += "\nmean over the groups"
    means = [[Series(c.ts, c.columns.mean(axis=0)) for c in own] for own in curves]
    return Bundles(title, means, steps=True)


def _constraint(
    policies: Sequence[Policy], runs: Sequence[Sequence[Trajectory]], name: str
) -> Bundles | Spread:
    """With one limit for all, the value beside it. Otherwise the most by which it is exceeded."""
    problem = runs[0][0].problem
    title = plain_label(problem, name)
    constraint = spec_of(problem).constraints[name]
    sign = -1.0 if constraint.sense == ">=" else 1.0
    values, limits = policies[0].constraints[name]
    beyond = f"{title}\nbeyond the limit by"
    if constraint.once:
        pairs = [policy.constraints[name] for policy in policies]
        if values.ndim == 1 and np.ptp(limits) == 0:
            return Spread(title, [value for value, _ in pairs], float(limits[0]))
        excess = [(sign * (v - limit)).reshape(len(v), -1).max(axis=1) for v, limit in pairs]
        return Spread(beyond, excess, 0.0)
    sides = [[figures.constraint_series(run, name) for run in own] for own in runs]
    if values.ndim == 1:
        curves = [[value for value, _ in own] for own in sides]
        return Bundles(title, curves, limits=[limit for _, limit in sides[0]])
    curves = [
        [Series(v.ts, (sign * (v.columns - limit.columns)).max(axis=0)) for v, limit in own]
        for own in sides
    ]
    return Bundles(beyond, curves, limits=[Series(curves[0][0].ts, 0 * curves[0][0].ts)])
