"""What the model predicts for each row of the data."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..integrate import grid
from ..integrate.simulate import integrate_segments
from ..integrate.solvers import UnrolledTsit5, advance
from ..model import dynamics, functionals
from ..model.formula import Formula
from ..model.problem import Problem, spec_of
from ..model.schedule import Schedule
from ..model.spec import Layout
from ..model.switches import switch_times
from .lanes import in_lanes

_PADDING = 8
_FEWEST_SEGMENTS = 12
_MOST_SEGMENTS = 500
_ADAPTIVE_TOLERANCE = 1e-11


class Timetable(NamedTuple):
    """The times at which segments of the integration meet, and those that bound each row."""

    edges: Float[np.ndarray, " edges"]
    begins: Int[np.ndarray, " padded"]
    ends: Int[np.ndarray, " padded"]

    @classmethod
    def of(
        cls, problem: Problem, schedule: Schedule, time: np.ndarray, period: np.ndarray
    ) -> "Timetable":
        begins = np.maximum(time - period, 0.0)
        jumps = list(schedule.jumps)
        if any(len(table) > 1 for table in schedule.equal.values()):
            jumps.append(grid.nodes(problem))
        last = time.max()
        fixed = np.unique(np.clip(np.concatenate([[0.0], begins, time, *jumps]), 0, last))
        # Every segment gets the same number of steps, so a gap in the data is cut into several.
        longest = np.clip(np.median(period), last / _MOST_SEGMENTS, last / _FEWEST_SEGMENTS)
        pieces = [
            np.linspace(start, end, 1 + max(1, math.ceil((end - start) / longest - 0.2)))[1:]
            for start, end in zip(fixed, fixed[1:], strict=False)
        ]
        edges = np.concatenate([[0.0], *pieces])
        arrays = edges, np.searchsorted(edges, begins), np.searchsorted(edges, time)
        # Series of nearly the same length then share one compilation.
        return cls(*(np.pad(array, (0, -len(array) % _PADDING), "edge") for array in arrays))


class ObservedModel(NamedTuple):
    """The means of the observed series, as a function of the values in `[estimate]`."""

    problem: Problem
    schedule: Schedule
    timetable: Timetable
    layout: Layout

    def __call__(
        self, values: Float[Array, " p"], substeps: ArrayLike | None
    ) -> Float[Array, "series padded"]:
        problem = self.problem.set(self.layout.unpack(values))
        return _predicted_means(problem, self.schedule, self.timetable, substeps)

    def at(
        self, values: Float[np.ndarray, "n p"], substeps: int
    ) -> Float[np.ndarray, "n series padded"]:
        """The means at many points."""
        steps = np.asarray(substeps)
        return in_lanes(lambda chunk: _at(self, chunk, steps), values[:, : self.layout.size])[0]

    def linearised(
        self, values: Float[np.ndarray, "n size"], substeps: int, rows: int
    ) -> tuple[Float[np.ndarray, "n series rows"], Float[np.ndarray, "n series rows size"]]:
        """The means at many points, and their derivatives."""
        steps = np.asarray(substeps)
        slopes, means = in_lanes(lambda chunk: _linearised(self, chunk, steps), values)
        return means[:, :, :rows], slopes[:, :, :rows]

    def adaptive(
        self, values: Float[np.ndarray, " p"], rows: int
    ) -> Float[np.ndarray, "series rows"]:
        return np.asarray(_adaptive(self, values[: self.layout.size]))[:, :rows]


@eqx.filter_jit
def _at(model: ObservedModel, values: Array, substeps: Array) -> tuple[Array]:
    return (jax.vmap(lambda each: model(each, substeps))(values),)


@eqx.filter_jit
def _linearised(model: ObservedModel, values: Any, substeps: Any) -> tuple[Array, Array]:
    return jax.vmap(jax.jacfwd(lambda each: (model(each, substeps),) * 2, has_aux=True))(values)


@eqx.filter_jit
def _adaptive(model: ObservedModel, values: Any) -> Array:
    return model(values, None)


def _predicted_means(
    problem: Problem, schedule: Schedule, timetable: Timetable, substeps: ArrayLike | None
) -> Float[Array, "series padded"]:
    """The mean of each observed series, with `substeps` steps a segment, or adaptive ones.

    A traced `substeps` lets one compilation serve every step size, but only in forward mode.
    """
    spec, size = spec_of(problem), spec_of(problem).state_layout.size
    formulas = [observation.mean for observation in spec.observe.values()]
    edges, begins, ends = map(jnp.asarray, (timetable.edges, timetable.begins, timetable.ends))
    times = edges[ends]
    if jumps := switch_times(problem):
        # These may be estimated, so their place among the edges is not known beforehand.
        edges = jnp.concatenate([edges, jnp.clip(jnp.stack(jumps), 0.0, edges[-1])])
        order = jnp.argsort(edges)
        places = jnp.argsort(order)
        edges, begins, ends = edges[order], places[begins], places[ends]
    if substeps is None:
        ys, _ = integrate_segments(
            problem,
            schedule,
            edges,
            formulas,
            solver=UnrolledTsit5(),
            tolerance=_ADAPTIVE_TOLERANCE,
        )
    else:
        ys = _in_equal_steps(problem, schedule, edges, formulas, substeps)

    def row(t: Array, begin: Array, end: Array) -> Array:
        control = schedule.at(problem, t, schedule.held(problem, t))
        scope = dynamics.scope_at(problem, t, end, control)
        totals = functionals.totalled(scope, end[size:] - begin[size:])
        return jnp.concatenate([jnp.ravel(jnp.asarray(each(totals), float)) for each in formulas])

    means = jax.vmap(row, out_axes=1)(times, ys[begins], ys[ends])
    impossible = (ys[0, :size] < 0) & dynamics.drained(spec)
    return jnp.where(impossible.any(), jnp.nan, means)


def _in_equal_steps(
    problem: Problem, schedule: Schedule, edges: Array, formulas: Sequence[Formula], substeps: Any
) -> Float[Array, "edges n+q"]:
    """The compartments and the formulas' integrals at each edge."""
    spec = spec_of(problem)

    # Compartments stay separate arrays, so that under vmap each is one run of adjacent lanes.
    def field(t: Any, y: Any, start: Any, end: Any, held: Any) -> Any:
        t = grid.inside(t, start, end)
        states = dict(zip(spec.initial, y[0], strict=True))
        controls = spec.control_layout.unpack(schedule.at(problem, t, held))
        scope = dynamics.named_scope(problem, t, states | controls)
        rates = dynamics.rates_of_change(spec, scope)
        return list(rates.values()), functionals.operand_list(formulas, scope, "integral")

    def flat(y: Any) -> Array:
        return jnp.concatenate([jnp.reshape(leaf, -1) for leaf in jax.tree.leaves(y)])

    def cross(y: Any, segment: Any) -> tuple[Any, Array]:
        start, h = segment[0], (segment[1] - segment[0]) / substeps

        def step(index: Any, y: Any) -> Any:
            t0 = start + index * h
            return advance(UnrolledTsit5(), lambda t, y: field(t, y, *segment), t0, t0 + h, y)[0]

        y = jax.lax.fori_loop(0, substeps, step, y)
        return y, flat(y)

    held = jax.vmap(lambda t: schedule.held(problem, t))((edges[:-1] + edges[1:]) / 2)
    states = [jnp.asarray(value, float) for value in problem.initial.values()]
    integrands = field(edges[0], (states, []), edges[0], edges[1], held[0])[1]
    y0 = states, [jnp.zeros(np.shape(each)) for each in integrands]
    _, ys = jax.lax.scan(cross, y0, (edges[:-1], edges[1:], held))
    return jnp.concatenate([flat(y0)[None], ys])
