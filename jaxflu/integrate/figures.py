"""The figures of a trajectory: from its problem and its arrays to the panels that `plots` draws."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Array, ArrayLike
from matplotlib.figure import Figure

from ..analysis.effective import Trajectory, reproduction_along
from ..errors import InputError, unknown
from ..model import dynamics, functionals
from ..model.axes import PERIOD, Dims
from ..model.parser import is_internal
from ..model.problem import Problem, spec_of, value_of
from ..model.reproduction.structure import has_r0, infected_entries, lagged_names, names_read
from ..model.scope import Scope
from ..plots.runs import Overlay, plot_overlays
from ..plots.series import MOST_LINES, PERIODS, Groups, Series
from ..plots.style import plain_label, time_label
from ..plots.trajectory import Bars, Curves, Page, plot_heat_maps, plot_panels, plot_reproduction
from .courses import along, courses, reportable_names
from .rule_panels import stepping_panels, with_switches
from .tables import Quantity

KINDS = ("states", "controls", "flows", "heatmap", "reproduction", "rules")
# A decision with more entries gets a panel, not a place under the title.
MOST_LISTED = 4
_FEWEST_TIMES = 300
_FEWEST_REPRODUCTIONS = 27
# Beyond this many infected entries, the reproduction number is drawn only when asked for.
_MOST_INFECTED = 1000
_MOST_VALUES = 5_000_000


def plot_simulation(run: Trajectory, kind: str) -> Figure:
    require_kind(run.problem, kind, KINDS)
    return plot_run(kind, page_of(run), run, None)


def require_kind(problem: Problem, kind: str, kinds: Sequence[str]) -> None:
    if kind not in (known := [*kinds, *reportable_names(problem)]):
        raise unknown("kind of figure", kind, known)


def plot_run(kind: str, page: Page, run: Trajectory, without: Trajectory | None) -> Figure:
    """One of the `KINDS`, or one name. `without` is the course with the controls off."""
    problem = run.problem
    spec = spec_of(run.problem)
    # A name of the user's own has the word, which became a kind of figure later.
    is_name = kind not in KINDS or (kind == "rules" and kind in reportable_names(problem))
    if kind in run.controls and is_name:
        return plot_panels(page, [control_panels(run)[list(run.controls).index(kind)]])
    if is_name:
        panels = compartment_panels if kind in run.states else flow_panels
        return plot_panels(page, panels(run, without, [kind]))
    if kind == "reproduction":
        return plot_reproduction(
            page, _reproduction(run), _reproduction(without) if without else None
        )
    if kind == "rules":
        require_some(content := rule_panels(run), "rules")
        return plot_panels(headed(page, "Rules"), content, 2 if len(content) > 1 else None)
    if kind == "states":
        return plot_grid(page, "Compartments", compartment_panels(run, without, spec.compartments))
    if kind == "flows":
        return plot_grid(page, "Flows", flow_panels(run, without, list(spec.flows)))
    controls = control_panels(run)
    if kind == "controls":
        if any(each.series.crowded for each in controls):
            return plot_heat_maps(headed(page, "Controls"), controls, sliced=True)
        return plot_grid(page, "Controls", controls)
    for names in (main_compartments(problem), spec.compartments):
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
        "rules": spec.rules,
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
    start = float(dynamics.start_time(problem))
    regular = np.linspace(start, horizon, problem.intervals * per_interval + 1)
    # A time on either side of an event makes its jump upright.
    jumps = np.hstack([[], *dynamics.event_times(problem).values()])
    beside = np.add.outer(jumps, [-1e-9 * horizon, 1e-9 * horizon]).ravel()
    return np.sort(np.concatenate([regular, beside[(beside > start) & (beside < horizon)]]))


def page_of(run: Trajectory) -> Page:
    problem = run.problem
    values = {name: value for name, value in decided(problem).items() if value.size <= MOST_LISTED}
    listed = [f"{n} = {', '.join(f'{v:.4g}' for v in each.flat)}" for n, each in values.items()]
    spec = spec_of(problem)
    events = dynamics.event_times(problem)
    return Page(
        problem.title,
        time_label(problem),
        bool(run.converged),
        note=f"Decisions: {'; '.join(listed)}" if listed else "",
        marks={plain_label(problem, name): np.asarray(events[name]) for name in spec.movements},
        calendar=spec.calendar,
    )


def decided(problem: Problem) -> dict[str, np.ndarray]:
    """The present value of each decision that is not a module."""
    spec = spec_of(problem)
    return {n: np.asarray(value_of(problem, n)) for n in spec.decisions if n not in spec.trained}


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
    groups = _groups(problem, spec.dims(name, shape), shape)
    if spec.inferred.get(name, ())[:1] == (PERIOD,):
        return (groups[0]._replace(name=PERIODS), *groups[1:])
    return groups


def _groups(problem: Problem, dims: Dims, shape: tuple[int, ...]) -> tuple[Groups, ...]:
    axes = spec_of(problem).axes
    return tuple(
        Groups(axis, axes[axis]) if axis else Groups("entry", tuple(map(str, range(length))))
        for axis, length in zip(dims, shape, strict=True)
    )


def reported_series(
    problem: Problem, ts: np.ndarray, ends: np.ndarray | None, quantity: Quantity
) -> Series:
    """With `ends`, each value is a period's total, and the last is repeated at its end."""
    values = quantity.values
    groups = _groups(problem, quantity.dims, values.shape[1:])
    if ends is None:
        order = np.argsort(ts, kind="stable")
        return Series(ts[order], values[order], groups)
    return Series(np.append(ts, ends[-1]), np.concatenate([values, values[-1:]]), groups)


def plot_reports(
    runs: Mapping[str, Trajectory], series: Mapping[str, Mapping[str, Series]], per: float | None
) -> Figure:
    """For each run, the `series` of the same names. `per` is the length of any periods."""
    run, *others = runs.values()
    problem = run.problem
    spec = spec_of(problem)
    first = next(iter(series.values()))
    unit = spec.time_unit or ("days" if spec.calendar else "units of time")
    period = f"total per {per:g} {unit}" if per else ""
    titles = {name: ", ".join(filter(None, [plain_label(problem, name), period])) for name in first}
    steps = {name: bool(per) or name in spec.controls for name in first}
    if not others:
        pools = {name: "mean" if name in spec.controls else "total" for name in first}
        panels = [Curves(titles[n], s, pool=pools[n], steps=steps[n]) for n, s in first.items()]  # type: ignore[arg-type]
        return plot_panels(page_of(run), panels)
    if any(spec_of(each.problem).calendar != spec.calendar for each in others):
        raise InputError("the runs have different start dates", "Give them the same start_date.")
    overlays = []
    for name, own in first.items():
        if any(each[name].groups != own.groups for each in series.values()):
            raise InputError(f"{name} has other groups in some of the runs", "Leave out by.")
        for index, labels in enumerate(itertools.product(*(each.labels for each in own.groups))):
            lines = {k: Series(s[name].ts, s[name].columns[index]) for k, s in series.items()}
            is_mean = name in spec.controls and spec.control_layout.shape(name)
            subtitle = ", ".join(labels) or ("mean over the groups" if is_mean else "")
            overlays.append(Overlay(titles[name], subtitle, lines, steps[name]))
    page = Page(
        problem.title,
        time_label(problem),
        converged=all(bool(each.converged) for each in runs.values()),
        calendar=spec.calendar,
    )
    return plot_overlays(page, list(series), overlays)


def series_of(run: Trajectory, name: str, values: ArrayLike) -> Series:
    order = np.argsort(np.asarray(run.ts), kind="stable")
    ts = np.asarray(run.ts)[order]
    values = np.asarray(values)[order]
    return Series(ts, values, groups_of(run.problem, name, values.shape[1:]))


def main_compartments(problem: Problem) -> list[str]:
    """The infected compartments if the problem names them, and those that a limit reads."""
    spec = spec_of(problem)
    limited = names_read(problem, [each.formula for each in spec.constraints.values()])
    wanted = {*(spec.infected or spec.compartments), *limited}
    return [name for name in spec.compartments if name in wanted]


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
                with_switches(run, name, series_of(run, name, values)),
                pool="mean",
                steps=name not in spec_of(run.problem).feedback_rules,
                limits=_limits(run, name),
                bounds=bounds if len(bounds) <= 8 else (),
                levels=np.unique(levels(scope)).tolist() if levels else (),
            )
        )
    return panels


def rule_panels(run: Trajectory) -> list[Curves]:
    """For each rule, what it watches or the compartments that it reads, and then its control."""
    spec = spec_of(run.problem)
    controls = dict(zip(run.controls, control_panels(run), strict=True))
    panels: list[Curves] = []
    for name in spec.stepping_rules:
        panels += stepping_panels(run, name, controls[name].series)
    for name, formula in spec.feedback_rules.items():
        read = [each for each in spec.compartments if each in names_read(run.problem, [formula])]
        panels += compartment_panels(run, None, read or main_compartments(run.problem))
        panels.append(controls[name])
    return panels


def flow_panels(run: Trajectory, without: Trajectory | None, names: Sequence[str]) -> list[Curves]:
    """Of flows, or of definitions."""
    ours = courses(run, names)
    theirs = courses(without, names) if without else {}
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
    values = courses(run, names) if names else {}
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
        if not is_internal(name) and "t" in read and read & {*spec.decisions} and not read & moving
    ]


def constraint_series(run: Trajectory, name: str) -> tuple[Series, Series]:
    """The value and the limit of a constraint that holds at all times."""
    value, limit = np.moveaxis(along(run, _running_constraints)[name], 1, 0)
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


def _running_constraints(problem: Problem, scope: Scope) -> dict[str, Array]:
    running = {name: each for name, each in spec_of(problem).constraints.items() if not each.once}
    return {name: jax.numpy.stack(functionals.sides(each, scope)) for name, each in running.items()}
