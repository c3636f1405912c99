# ruff: noqa
# type: ignore
"""The largest value of a quantity, between a solver's steps too."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Float


def crest(
    start: Float[Array, "*shape"], middle: Float[Array, "*shape"], end: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The top, within one step, of the parabola through three equally spaced values."""
    slope, bend = (end - start) / 2, 2 * middle - start - end
    interior = bend > jnp.abs(slope)
    top = middle + slope**2 / (2 * jnp.where(interior, bend, 1.0))
    return jnp.where(interior, top, jnp.maximum(start, end))


def midpoint(y0: Array, y1: Array, k0: Array, k1: Array) -> Array:
    """The middle of a step by Hermite's cubic, from its ends and their slopes times its length."""
    return (y0 + y1) / 2 + (k0 - k1) / 8


class PeakTracker(diffrax.AbstractWrappedSolver):
    """A solver that also keeps, in its state, the maximum of `watch(t, y, args)` so far."""

    solver: diffrax.AbstractSolver  # type: ignore[misc]
    watch: Callable[[Any, Any, Any], Array]

    @property
    def term_structure(self) -> Any:  # type: ignore[override]
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:  # type: ignore[override]
        return self.solver.interpolation_cls

    @property
    def root_finder(self) -> Any:
        # Diffrax looks here to give an implicit solver its tolerances.
        return self.solver.root_finder  # type: ignore[attr-defined]

    def order(self, terms: Any) -> int | None:
        return self.solver.order(terms)

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> tuple[Any, Array]:
        return self.solver.init(terms, t0, t1, y0, args), self.watch(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, ...]:
        inner, highest = solver_state
        y1, error, dense, inner, result = self.solver.step(
            terms, t0, t1, y0, args, inner, made_jump
        )
        half = (t0 + t1) / 2
        middle = self.interpolation_cls(t0=t0, t1=t1, **dense).evaluate(half)
        samples = (self.watch(t, y, args) for t, y in ((t0, y0), (half, middle), (t1, y1)))
        return y1, error, dense, (inner, jnp.maximum(highest, crest(*samples))), result
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..errors import InputError, located
from ..model import dynamics, functionals, switches
from ..model.build import interval_count, numeric
from ..model.formula import Formula
from ..model.problem import Problem, require_problem, spec_of
from ..model.schedule import Schedule, require_within_bounds
from ..model.scope import Scope
from . import grid
from .simulation import Simulation, first_negative, warn_unless_converged
from .solvers import UnrolledTsit5

_MAX_STEPS_A_SEGMENT = 20_000


def absolute_tolerance(initial: Float[Array, " n"], tolerance: ArrayLike) -> Float[Array, ""]:
    """Far below the smallest compartment: a few cases can grow into an epidemic."""
    sizes = jnp.abs(jax.lax.stop_gradient(initial))
    return jnp.min(jnp.where(sizes > 0, sizes, 1.0), axis=0) * 1e-4 * tolerance


def integrate_segments(
    problem: Problem,
    schedule: Schedule,
    edges: Float[Array, " edges"],
    formulas: Sequence[Formula],
    *,
    solver: diffrax.AbstractSolver,
    tolerance: ArrayLike | None,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> tuple[Float[Array, "edges n+q"], Float[Array, " r+2n"]]:
    """Integrate from edge to edge, adaptively, or in single steps if `tolerance` is None.

    Returns the compartments and the formulas' integrals at each edge, NaN after a failure; then
    the maxima of the formulas' peaks, of the compartments, and of their negatives.
    """
    spec, size = spec_of(problem), spec_of(problem).state_layout.size

    # Each segment is mapped to [0, 1], which makes the edges differentiable.
    def scope(fraction: Any, y: Array, segment: Any) -> Scope:
        start, end, held = segment
        t = grid.inside(start + fraction * (end - start), start, end)
        return dynamics.scope_at(problem, t, y, schedule.at(problem, t, held))

    def field(fraction: Any, y: Array, segment: Any) -> Array:
        now = scope(fraction, y, segment)
        rates = [dynamics.derivative(spec, now), functionals.operands(formulas, now, "integral")]
        return (segment[1] - segment[0]) * jnp.concatenate(rates)

    def watch(fraction: Any, y: Array, segment: Any) -> Array:
        peaks = functionals.operands(formulas, scope(fraction, y, segment), "peak")
        return jnp.concatenate([peaks, y[:size], -y[:size]])

    initial = jnp.asarray(dynamics.initial_state(problem))
    controller: Any = diffrax.ConstantStepSize()
    if tolerance is not None:
        tolerance = jnp.maximum(tolerance, 20 * jnp.finfo(initial.dtype).eps)
        controller = diffrax.PIDController(tolerance, absolute_tolerance(initial, tolerance))

    def cross(y: Array, segment: Any) -> tuple[Array, Any]:
        run = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            PeakTracker(solver, watch),
            0.0,
            jnp.where(jnp.isfinite(y).all(), 1.0, 0.0),
            1.0,
            y,
            segment,
            saveat=diffrax.SaveAt(t1=True, solver_state=True),
            stepsize_controller=controller,
            adjoint=adjoint or diffrax.RecursiveCheckpointAdjoint(checkpoints=12),
            max_steps=1 if tolerance is None else _MAX_STEPS_A_SEGMENT,
            throw=False,
        )
        y = jnp.where(run.result == diffrax.RESULTS.successful, run.ys[0], jnp.nan)
        return y, (y, run.solver_state[1])

    middles = (edges[:-1] + edges[1:]) / 2
    before = grid.inside(middles, edges[:-1], edges[1:])
    held = jax.vmap(lambda t, before: schedule.held(problem, t, before))(middles, before)
    first = scope(0.0, initial, (edges[0], edges[1], held[0]))
    y0 = jnp.concatenate(
        [initial, jnp.zeros(len(functionals.operands(formulas, first, "integral")))]
    )
    _, (ys, maxima) = jax.lax.scan(cross, y0, (edges[:-1], edges[1:], held))
    return jnp.concatenate([y0[None], ys]), jnp.nanmax(maxima, axis=0)


