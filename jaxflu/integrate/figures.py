"""The figures of a trajectory: from its problem and its arrays to the panels that `plots` draws."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Array, ArrayLike
from matplotlib.figure import Figure

from ..analysis.effective import Trajectory, reproduction_along
from ..errors import InputError, unknown
from ..model import dynamics, functionals
from ..model.arrays import Value
from ..model.problem import Problem, spec_of, value_of
from ..model.reproduction.structure import has_r0, infected_entries, lagged_names, names_read
from ..model.scope import Scope
from ..plots.series import MOST_LINES, Groups, Series
from ..plots.style import plain_label, time_label
from ..plots.trajectory import Bars, Curves, Page, plot_heat_maps, plot_panels, plot_reproduction
from ..runtime.jit import stored_jit

KINDS = ("states", "controls", "flows", "heatmap", "reproduction")
# A decision with more entries gets a panel, not a place under the title.
MOST_LISTED = 4
_FEWEST_TIMES = 300
_FEWEST_REPRODUCTIONS = 27
# Beyond this many infected entries, the reproduction number is drawn only when asked for.
_MOST_INFECTED = 1000
_MOST_VALUES = 5_000_000

_Evaluate: TypeAlias = Callable[[Problem, Scope], dict[str, Array]]


def plot_simulation(run: Trajectory, kind: str) -> Figure:
    if kind not in KINDS:
        raise unknown("kind of figure", kind, KINDS)
    return plot_run(kind, page_of(run), run, None)


def plot_run(kind: str, page: Page, run: Trajectory, without: Trajectory | None) -> Figure:
    """One of the `KINDS`. `without` is the course with the controls off, to compare with."""
    problem = run.problem
    spec = spec_of(run.problem)
    if kind == "reproduction":
        return plot_reproduction(
            page, _reproduction(run), _reproduction(without) if without else None
        )
    if kind == "states":
        return plot_grid(page, "Compartments", compartment_panels(run, without, list(run.states)))
    if kind == "flows":
        return plot_grid(page, "Flows", flow_panels(run, without, list(spec.flows)))
    controls = control_panels(run)
    if kind == "controls":
        if any(each.series.crowded for each in controls):
            return plot_heat_maps(headed(page, "Controls"), controls, sliced=True)
        return plot_grid(page, "Controls", controls)
    for names in (main_compartments(problem), list(run.states)):
        if grouped := [each for each in compartment_panels(run, None, names) if each.series.groups]:
            break
    grouped += [each for each in controls if each.series.groups]
    require_some(grouped, "groups")
    return plot_heat_maps(page, grouped)


def simulation_kinds(problem: Problem) -> list[str]:
    """The figures that are worth drawing unasked."""
    spec = spec_of(problem)
    large = is_crowded(problem)
    wanted = {
        "states": True,
        "controls": spec.controls,
        "flows": large and spec.flows,
        "heatmap": large,
        "reproduction": has_r0(spec)
        and not lagged_names(problem)
        and infected_entries(spec).sum() <= _MOST_INFECTED,
    }
    return [kind for kind, useful in wanted.items() if useful]


def is_crowded(problem: Problem) -> bool:
    """Whether some compartment has too many groups for a line each."""
    shapes = spec_of(problem).state_layout.shapes
    return any(len(shape) > 1 or np.prod(shape) > MOST_LINES for shape in shapes)


def curve_times(problem: Problem, substeps: int = 1) -> np.ndarray:
    """Enough times for a smooth curve, with the ends of the intervals among them."""
    affordable = min(3000, _MOST_VALUES // spec_of(problem).state_layout.size)
    wanted = max(substeps, -(-_FEWEST_TIMES // problem.intervals))
    per_interval = max(1, min(wanted, affordable // problem.intervals))
    horizon = float(problem.horizon)
    regular = np.linspace(0, horizon, problem.intervals * per_interval + 1)
    # A time on either side of an event makes its jump upright.
    jumps = np.hstack([[], *dynamics.event_times(problem).values()])
    beside = np.add.outer(jumps, [-1e-9 * horizon, 1e-9 * horizon]).ravel()
    return np.sort(np.concatenate([regular, beside[(beside > 0) & (beside < horizon)]]))


def page_of(run: Trajectory) -> Page:
    problem = run.problem
    values = {name: value for name, value in decided(problem).items() if value.size <= MOST_LISTED}
    listed = [f"{n} = {', '.join(f'{v:.4g}' for v in each.flat)}" for n, each in values.items()]
    events = dynamics.event_times(problem).items()
    return Page(
        problem.title,
        time_label(problem),
        bool(run.converged),
        note=f"Decisions: {'; '.join(listed)}" if listed else "",
        marks={plain_label(problem, name): np.asarray(times) for name, times in events},
    )


def decided(problem: Problem) -> dict[str, np.ndarray]:
    """The present value of each decision."""
    return {name: np.asarray(value_of(problem, name)) for name in spec_of(problem).decisions}


def headed(page: Page, heading: str) -> Page:
    return replace(page, title=f"{heading}: {page.title}" if page.title else heading)


def require_some(content: Sequence[object], what: str) -> None:
    if not content:
        raise InputError(f"the problem has no {what}", "Choose another kind of figure.")


def plot_grid(page: Page, heading: str, content: Sequence[Curves | Bars]) -> Figure:
    require_some(content, heading.lower())
    return plot_panels(headed(page, heading), content)


def groups_of(problem: Problem, name: str, shape: tuple[int, ...]) -> tuple[Groups, ...]:
    spec = spec_of(problem)
    return tuple(
        Groups(axis, spec.axes[axis]) if axis else Groups("entry", tuple(map(str, range(length))))
        for axis, length in zip(spec.dims(name, shape), shape, strict=True)
    )


def series_of(run: Trajectory, name: str, values: ArrayLike) -> Series:
    order = np.argsort(np.asarray(run.ts), kind="stable")
    ts = np.asarray(run.ts)[order]
    values = np.asarray(values)[order]
    return Series(ts, values, groups_of(run.problem, name, values.shape[1:]))


def main_compartments(problem: Problem) -> list[str]:
    """The infected compartments if the problem names them, and those that it puts a limit on."""
    spec = spec_of(problem)
    limited = limited_names(problem).values()
    return [n for n in spec.initial if not spec.infected or n in spec.infected or n in limited]


def controlled_flows(problem: Problem) -> list[str]:
    """The flows that a control drives, such as doses of vaccine, apart from new infections."""
    spec = spec_of(problem)
    others = {name: flow for name, flow in spec.flows.items() if not flow.infection}
    return [n for n, flow in others.items() if names_read(problem, [flow.rate]) & {*spec.controls}]


def compartment_panels(
    run: Trajectory, without: Trajectory | None, names: Sequence[str]
) -> list[Curves]:
    return [
        Curves(
            plain_label(run.problem, name),
            series_of(run, name, run.states[name]),
            series_of(without, name, without.states[name]) if without else None,
            limits=_limits(run, name),
        )
        for name in names
    ]


def control_panels(run: Trajectory) -> list[Curves]:
    panels = []
    scope = dynamics.parameter_scope(run.problem)
    for name, values in run.controls.items():
        bounds = np.unique(run.problem.controls[name]).tolist()
        levels = spec_of(run.problem).controls[name].levels
        panels.append(
            Curves(
                plain_label(run.problem, name),
                series_of(run, name, values),
                pool="mean",
                steps=True,
                limits=_limits(run, name),
                bounds=bounds if len(bounds) <= 8 else (),
                levels=np.unique(levels(scope)).tolist() if levels else (),
            )
        )
    return panels


def flow_panels(run: Trajectory, without: Trajectory | None, names: Sequence[str]) -> list[Curves]:
    ours = _along(run, _flows)
    theirs = _along(without, _flows) if without else {}
    return [
        Curves(
            plain_label(run.problem, name),
            series_of(run, name, ours[name]),
            series_of(without, name, theirs[name]) if without else None,
        )
        for name in names
    ]


def timetable_panels(run: Trajectory) -> list[Curves]:
    """The definitions through which decisions act over time, such as a lockdown's strength."""
    names = _decided_timetables(run.problem)
    values = _along(run, _timetables) if names else {}
    return [
        Curves(plain_label(run.problem, name), series_of(run, name, values[name]), pool="mean")
        for name in names
    ]


def _decided_timetables(problem: Problem) -> list[str]:
    spec = spec_of(problem)
    if not spec.decisions:
        return []
    reads = {name: names_read(problem, [formula]) for name, formula in spec.definitions.items()}
    moving = {*spec.initial, *spec.controls}
    return [
        name
        for name, read in reads.items()
        if "t" in read and read & {*spec.decisions} and not read & moving
    ]


def constraint_series(run: Trajectory, name: str) -> tuple[Series, Series]:
    """The value and the limit of a constraint that holds at all times."""
    value, limit = np.moveaxis(_along(run, _running_constraints)[name], 1, 0)
    return series_of(run, name, value), series_of(run, name, limit)


def _reproduction(run: Trajectory) -> Series:
    # Each time costs an eigenvalue problem, so a large model gets fewer of them.
    infected = infected_entries(spec_of(run.problem)).sum()
    stride = -(-len(run.ts) // max(_FEWEST_REPRODUCTIONS, int(2e9 / infected**3)))
    rows = np.unique([*np.argsort(run.ts, kind="stable")[::stride], np.argmax(run.ts)])
    ts, states, controls = jax.tree.map(
        lambda values: np.asarray(values)[rows], (run.ts, run.states, run.controls)
    )
    values = np.asarray(reproduction_along(run.problem, ts, states, controls))
    order = np.argsort(ts, kind="stable")
    return Series(ts[order], values[order])


def limited_names(problem: Problem) -> dict[str, str]:
    """The constraints that put a limit directly on one name, with that name."""
    return {
        key: side.value
        for key, constraint in spec_of(problem).constraints.items()
        if (tree := constraint.formula.tree)
        and not constraint.once
        and (side := tree.args[constraint.swapped]).kind == "name"
    }


def _limits(run: Trajectory, name: str) -> dict[str, Series]:
    keys = [key for key, limited in limited_names(run.problem).items() if limited == name]
    limits = {key: constraint_series(run, key)[1] for key in keys}
    own = {**run.states, **run.controls}[name].shape
    return {key: limit for key, limit in limits.items() if limit.values.shape == own}


def _flows(problem: Problem, scope: Scope) -> dict[str, Array]:
    return {name: scope[name] for name in spec_of(problem).flows}


def _running_constraints(problem: Problem, scope: Scope) -> dict[str, Array]:
    running = {name: each for name, each in spec_of(problem).constraints.items() if not each.once}
    return {name: jax.numpy.stack(functionals.sides(each, scope)) for name, each in running.items()}


def _timetables(problem: Problem, scope: Scope) -> dict[str, Array]:
    return {name: scope[name] for name in _decided_timetables(problem)}


def _along(run: Trajectory, evaluate: _Evaluate) -> dict[str, np.ndarray]:
    series = {**run.states, **run.controls}
    return jax.device_get(_evaluated(evaluate, run.problem, run.ts, series, _past(run)))


def _past(run: Trajectory) -> list[np.ndarray]:
    """The value of each lag at each time, read from the run itself."""
    problem = run.problem
    past = []
    history = dynamics.history(problem)
    for lag, delay in zip(spec_of(problem).lags, dynamics.delays(problem), strict=True):
        held = lag.name in run.controls
        known = series_of(run, lag.name, (run.controls if held else run.states)[lag.name])
        # Rounding must not put a time that is on a jump just before it.
        then = np.asarray(run.ts) - np.asarray(delay) + 1e-12 * known.ts[-1]
        if held:
            values = known.values[np.maximum(np.searchsorted(known.ts, then, "right") - 1, 0)]
        else:
            columns = [np.interp(then, known.ts, column) for column in known.columns]
            values = np.transpose(columns).reshape(known.values.shape)
        values[then < known.ts[0]] = np.nan
        values[then < 0] = history[lag.name]
        past.append(values)
    return past


@stored_jit
def _evaluated(
    evaluate: _Evaluate,
    problem: Problem,
    ts: Array,
    series: Mapping[str, Array],
    past: Sequence[Value],
) -> dict[str, Array]:
    def at(t: Array, values: Mapping[str, Array], lagged: Sequence[Value]) -> dict[str, Array]:
        lags = dict(zip(spec_of(problem).lags, lagged, strict=True))
        return evaluate(problem, dynamics.named_scope(problem, t, values, lags))

    return jax.vmap(at)(ts, series, past)
