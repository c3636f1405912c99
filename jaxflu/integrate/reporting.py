"""Tables and figures of what people report: flows, their totals for each week, and several runs."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from ..errors import InputError, located, shorten, unknown
from ..model import dynamics, entries
from ..model.base import replaced
from ..model.formula import Formula
from ..model.lowering.totals import MAX_PERIODS
from ..model.problem import Problem, restructured, spec_of
from ..model.spec import Layout
from ..runtime.rows import with_room_to_grow
from . import tables
from .courses import checked_names, courses
from .simulate import simulate_unchecked
from .simulation import AbstractTrajectory, Simulation, given_controls

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

# A second run under controls that were read from the first must come this near to it.
_SAME_COURSE = 1e-6


class Report(NamedTuple):
    """Quantities at the times `ts`; or with `ends`, their totals from each time to its end."""

    problem: Problem
    ts: np.ndarray
    ends: np.ndarray | None
    quantities: dict[str, tables.Quantity]

    def times(self) -> dict[str, np.ndarray]:
        spec = spec_of(self.problem)
        return tables.time_columns(self.ts, spec.calendar, set(self.quantities), self.ends)

    def columns(self) -> dict[str, np.ndarray]:
        return tables.wide_table(self.times(), self.quantities, spec_of(self.problem).axes)

    def tables(self, name: str) -> dict[str, dict[str, np.ndarray]]:
        """The wide table, and long ones with a column for each axis, by their files' names."""
        long = tables.long_tables(self.times(), self.quantities, spec_of(self.problem).axes)
        return {name: self.columns()} | {"-".join([name, "by", *d]): t for d, t in long.items()}


def tabulate(
    run: AbstractTrajectory,
    names: str | Sequence[str] | None = None,
    *,
    per: float | None = None,
    by: str | Sequence[str] | None = None,
) -> "pandas.DataFrame":
    """A table of any compartments, controls, flows and definitions of a simulation or a solution.

    - `names`: what to list; by default every flow.
    - `per`: a length of time. Each row then holds the totals over one period, from `t` to `until`.
      They are integrated, so the run's own times do not matter.
    - `by`: the axes to keep. The groups of the others are added up, so `by=[]` gives grand totals.
    """
    import pandas

    return pandas.DataFrame(report_of(run, names, per, by).columns())


def plot_runs(
    runs: Mapping[str, AbstractTrajectory] | Sequence[AbstractTrajectory] | AbstractTrajectory,
    names: str | Sequence[str] | None = None,
    *,
    per: float | None = None,
    by: str | Sequence[str] | None = None,
) -> "Figure":
    """One figure of several simulations or solutions, with a panel for each name.

    `runs` maps a label to each run. The other arguments are those of `tabulate`, but by default
    the figure shows the main compartments and the controls, and adds up the groups. With `by`,
    each group gets a panel. One run alone is drawn with a line for each group.
    """
    from . import figures

    if isinstance(runs, AbstractTrajectory):
        runs = {"": runs}
    if not isinstance(runs, Mapping | list | tuple) or not runs:
        raise entries.expected("some runs", runs, '{"early": first, "late": second}')
    if not isinstance(runs, Mapping):
        runs = {f"run {number}": run for number, run in enumerate(runs, 1)}
    for run in runs.values():
        require_run(run)
    first, *others = (run.problem for run in runs.values())
    if names is None and per is None:
        shared = [n for n in first.controls if all(n in other.controls for other in others)]
        names = [*figures.main_compartments(first), *shared]
    names = _chosen(first, names)
    series = {}
    for label, run in runs.items():
        with located(f"run '{shorten(label)}'" if others else "plot_runs"):
            times = None if per else figures.curve_times(run.problem)
            report = report_of(run, names, per, [] if others and by is None else by, times)
        series[str(label)] = {
            name: figures.reported_series(run.problem, report.ts, report.ends, quantity)
            for name, quantity in report.quantities.items()
        }
    return figures.plot_reports(runs, series, per)


def report_of(
    run: AbstractTrajectory,
    names: str | Sequence[str] | None,
    per: float | None,
    by: str | Sequence[str] | None = None,
    ts: np.ndarray | None = None,
) -> Report:
    """As `tabulate`. Without `per`, the times are `ts`, or else the run's own."""
    require_run(run)
    problem = run.problem
    chosen = _chosen(problem, names)
    ends = None
    if per is not None:
        edges = _edges(problem, per)
        values = _totals(run, chosen, edges)
        ts = edges[:-1]
        ends = edges[1:]
    elif spec_of(problem).lags or (ts is not None and run.converged):
        ts = np.asarray(run.ts) if ts is None else ts
        # With the lagged times among them, no value need be interpolated.
        start = dynamics.start_time(problem)
        lagged = [np.maximum(ts - delay, start) for delay in dynamics.delays(problem)]
        again = _rerun(run, problem, np.concatenate([ts, *lagged]))
        values = {name: each[: len(ts)] for name, each in courses(again, chosen).items()}
    else:
        ts = np.asarray(run.ts)
        values = courses(run, chosen)
    quantities = {name: run._quantity(name, each) for name, each in values.items()}
    if by is not None:
        kept = _kept_axes(problem, by)
        # A sum of rates for each person means nothing.
        pools = {name: np.mean if name in problem.controls else np.sum for name in quantities}
        quantities = {n: tables.pooled(each, kept, pools[n]) for n, each in quantities.items()}
    return Report(problem, ts, ends, quantities)


def require_reportable(problem: Problem, names: Sequence[str] | None, per: float | None) -> None:
    """Refuse what `report_of` would, before there is a run."""
    _chosen(problem, names)
    if per is not None:
        _edges(problem, per)


def require_run(run: object) -> None:
    """Refuse anything but one course of one scenario."""
    if not isinstance(run, AbstractTrajectory):
        raise entries.expected("a run", run, "the result of jaxflu.simulate or jaxflu.solve")
    run._require_single()
    if np.ndim(next(iter(run.states.values()))) > 1 + len(
        spec_of(run.problem).state_layout.shapes[0]
    ):
        raise InputError(
            "this solution holds several scenarios", "Simulate one under its controls first."
        )


def _chosen(problem: Problem, names: str | Sequence[str] | None) -> list[str]:
    spec = spec_of(problem)
    chosen = checked_names(
        problem, [*(spec.flows or spec.compartments)] if names is None else names
    )
    if not chosen:
        raise InputError("no name is given", "Name a compartment, control, flow or definition.")
    return chosen


def _kept_axes(problem: Problem, by: str | Sequence[str]) -> tuple[str, ...]:
    axes = spec_of(problem).axes
    with located("by"):
        for axis in (kept := entries.texts(by)):
            if axis not in axes:
                raise unknown("axis", axis, axes)
    return kept


def _edges(problem: Problem, per: float) -> np.ndarray:
    """The ends of the periods. The last may be short."""
    horizon = float(problem.horizon)
    is_number = isinstance(per, int | float | np.number) and not isinstance(per, bool)
    if not is_number or not horizon / MAX_PERIODS <= per < np.inf:
        what = f"a length of time that cuts the horizon into at most {MAX_PERIODS:,} periods"
        with located("per"):
            raise entries.expected(what, per, "7 for the weeks of a model in days")
    count = math.ceil(horizon / per * (1 - dynamics.PERIOD_SLACK))
    edges = np.append(np.arange(count) * float(per), horizon)
    return np.unique(np.maximum(edges, dynamics.start_time(problem)))


def _totals(run: AbstractTrajectory, names: list[str], edges: np.ndarray) -> dict[str, np.ndarray]:
    """From a second run, with a compartment that gathers each name."""
    spec = spec_of(run.problem)
    tallies = {f"the total of {name}": name for name in names}
    shapes = [each.shape[1:] for each in courses(run, names).values()]
    layout = spec.state_layout
    counting = restructured(
        run.problem,
        initial=spec.initial | dict.fromkeys(tallies, Formula.of(0)),
        equations=spec.equations | {tally: Formula.of(name) for tally, name in tallies.items()},
        state_layout=Layout((*layout.names, *tallies), (*layout.shapes, *shapes)),
    )
    states = _rerun(run, counting, edges).states
    return {
        name: np.diff(states[tally], axis=0)[: len(edges) - 1] for tally, name in tallies.items()
    }


def _rerun(run: AbstractTrajectory, problem: Problem, ts: np.ndarray) -> Simulation:
    """The run again under its own controls, at the times `ts` and then at its own."""
    controls, are_exact = given_controls(run)
    bare = restructured(problem, objective=None, outcomes={})
    times = np.concatenate([ts, run.ts])
    again = simulate_unchecked(bare, controls, with_room_to_grow(times))
    if len(again.ts) > len(times):
        series = {name: getattr(again, name) for name in ("ts", "states", "controls")}
        again = replaced(again, **jax.tree.map(lambda x: np.asarray(x)[: len(times)], series))
    if are_exact or not run.converged:
        return again
    scale = max(np.abs(values).max() for values in run.states.values())
    for name, values in run.states.items():
        error = np.abs(np.asarray(again.states[name])[len(ts) :] - np.asarray(values)).max()
        if not error <= _SAME_COURSE * max(np.abs(values).max(), 1e-6 * scale):
            raise InputError(
                "the run's controls between its times are not known",
                "Pass the result of simulate as it came, not through jit, vmap or a file.",
            )
    return again
