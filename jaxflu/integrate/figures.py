"""The figures of a trajectory: from its problem and its arrays to the panels that `plots` draws."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike
from matplotlib.figure import Figure

from ..analysis.effective import Trajectory, reproduction_along
from ..analysis.structure import has_r0, infected_entries, names_read
from ..errors import InputError, unknown
from ..model import dynamics, functionals
from ..model.problem import Problem, spec_of
from ..model.scope import Scope
from ..plots.series import MOST_LINES, Groups, Series
from ..plots.style import plain_label, time_label
from ..plots.trajectory import Bars, Curves, Page, plot_heat_maps, plot_panels, plot_reproduction

KINDS = ("states", "controls", "flows", "heatmap", "reproduction")
_FEWEST_TIMES = 300
_FEWEST_REPRODUCTIONS = 40
# Beyond this many infected entries, the reproduction number is drawn only when asked for.
_MOST_INFECTED = 1000
_MOST_VALUES = 5_000_000


def plot_simulation(run: Trajectory, kind: str) -> Figure:
    if kind not in KINDS:
        raise unknown("kind of figure", kind, KINDS)
    return plot_run(kind, page_of(run), run, None)


def plot_run(kind: str, page: Page, run: Trajectory, without: Trajectory | None) -> Figure:
    """One of the `KINDS`. `without` is the course with the controls off, to compare with."""
    problem, spec = run.problem, spec_of(run.problem)
    if kind == "reproduction":
        return plot_reproduction(page, _reproduction(run), without and _reproduction(without))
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
        "reproduction": has_r0(spec) and infected_entries(spec).sum() <= _MOST_INFECTED,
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
    return np.linspace(0, float(problem.horizon), problem.intervals * per_interval + 1)


def page_of(run: Trajectory) -> Page:
    return Page(run.problem.title, time_label(run.problem), bool(run.converged))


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
    ts, values = np.asarray(run.ts)[order], np.asarray(values)[order]
    return Series(ts, values, groups_of(run.problem, name, values.shape[1:]))


def main_compartments(problem: Problem) -> list[str]:
    """The infected compartments if the problem names them, and those that it puts a limit on."""
    spec = spec_of(problem)
    limited = _limited(problem).values()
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
            without and series_of(without, name, without.states[name]),
            limits=_limits(run, name),
        )
        for name in names
    ]


def control_panels(run: Trajectory) -> list[Curves]:
    panels = []
    for name, values in run.controls.items():
        bounds = np.unique(run.problem.controls[name]).tolist()
        panels.append(
            Curves(
                plain_label(run.problem, name),
                series_of(run, name, values),
                pool="mean",
                steps=True,
                limits=_limits(run, name),
                bounds=bounds if len(bounds) <= 8 else (),
            )
        )
    return panels


def flow_panels(run: Trajectory, without: Trajectory | None, names: Sequence[str]) -> list[Curves]:
    ours, theirs = _along(run, _flows), _along(without, _flows) if without else {}
    return [
        Curves(
            plain_label(run.problem, name),
            series_of(run, name, ours[name]),
            without and series_of(without, name, theirs[name]),
        )
        for name in names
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


def _limited(problem: Problem) -> dict[str, str]:
    """The constraints that put a limit directly on one name, with that name."""
    return {
        key: side.value
        for key, constraint in spec_of(problem).constraints.items()
        if (tree := constraint.formula.tree)
        and not constraint.once
        and (side := tree.args[constraint.swapped]).kind == "name"
    }


def _limits(run: Trajectory, name: str) -> dict[str, Series]:
    keys = [key for key, limited in _limited(run.problem).items() if limited == name]
    limits = {key: constraint_series(run, key)[1] for key in keys}
    own = {**run.states, **run.controls}[name].shape
    return {key: limit for key, limit in limits.items() if limit.values.shape == own}


def _flows(problem: Problem, scope: Scope) -> dict[str, Array]:
    return {name: scope[name] for name in spec_of(problem).flows}


def _running_constraints(problem: Problem, scope: Scope) -> dict[str, Array]:
    running = {name: each for name, each in spec_of(problem).constraints.items() if not each.once}
    return {name: jax.numpy.stack(functionals.sides(each, scope)) for name, each in running.items()}


def _along(
    run: Trajectory, evaluate: Callable[[Problem, Scope], dict[str, Array]]
) -> dict[str, np.ndarray]:
    return jax.device_get(_evaluated(evaluate, run.problem, run.ts, {**run.states, **run.controls}))


@eqx.filter_jit
def _evaluated(
    evaluate: Callable[[Problem, Scope], dict[str, Array]],
    problem: Problem,
    ts: Array,
    series: Mapping[str, Array],
) -> dict[str, Array]:
    def at(t: Array, values: Mapping[str, Array]) -> dict[str, Array]:
        return evaluate(problem, dynamics.named_scope(problem, t, values))

    return jax.vmap(at)(ts, series)
