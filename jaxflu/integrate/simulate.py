"""Integrate a model under given controls."""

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
from .peaks import PeakTracker
from .simulation import Simulation, first_negative, warn_unless_converged
from .solvers import UnrolledTsit5

_MAX_STEPS_A_SEGMENT = 20_000


def simulate(
    problem: Problem,
    controls: Mapping[str, Any] | None = None,
    *,
    ts: ArrayLike | Sequence[float] | None = None,
    solver: diffrax.AbstractSolver | None = None,
    substeps: int | None = None,
    tolerance: float = 1e-9,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> Simulation:
    """Integrate the model from t = 0 to its horizon.

    - `controls`: by name, a number, one value for each interval, a pair `(times, values)` or a
      function of `t`. Controls that are not named are off.
    - `ts`: the times to report; by default the ends of the intervals.
    - `solver`: any Diffrax solver; by default Tsit5.
    - `substeps`: take this many equal steps an interval, with no error control. A solver without
      an error estimate takes one unless told otherwise.
    - `tolerance`: the relative error allowed in each adaptive step.
    - `adjoint`: how Diffrax differentiates; pass `diffrax.ForwardMode()` for `jax.jacfwd`.
    """
    require_problem(problem)
    if not isinstance(tolerance, float) or not 0 < tolerance < 1:
        raise InputError(f"got {tolerance!r}", "Give a number between 0 and 1.", "tolerance")
    schedule = Schedule.of(problem, controls)
    schedule.require_within_bounds(problem)
    solver = UnrolledTsit5() if solver is None else solver
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError("solver is not a Diffrax solver", "Write solver=diffrax.Dopri5(), say.")
    if substeps is not None or not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        with located("substeps"):
            substeps = interval_count(1 if substeps is None else substeps)
    times = None if ts is None else _checked_times(problem, ts)
    result = _simulate(problem, schedule, times, solver, substeps, np.asarray(tolerance), adjoint)
    require_within_bounds(problem, {name: result.controls[name] for name in schedule.functions})
    warn_unless_converged(result)
    return result


def simulate_unchecked(problem: Problem, controls: Mapping[str, Any], ts: Any) -> Simulation:
    """For a solution's own controls, whose `off` may lie outside the bounds. It never warns."""
    schedule = Schedule.of(problem, controls)
    return _simulate(problem, schedule, ts, UnrolledTsit5(), None, np.asarray(1e-9), None)


def _checked_times(problem: Problem, ts: Any) -> Any:
    with located("ts"):
        times, horizon = numeric(ts), problem.horizon
        known = not any(isinstance(each, jax.core.Tracer) for each in (times, horizon))
        if times.ndim != 1 or (known and (times.min() < 0 or times.max() > horizon * (1 + 1e-12))):
            raise InputError(
                "expected a list of times from 0 to the horizon",
                "To run for longer, use problem.set(horizon=...).",
            )
    return times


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


def result_formulas(problem: Problem) -> list[Formula]:
    spec = spec_of(problem)
    return [*([spec.objective] if spec.objective else []), *spec.outcomes.values()]


@eqx.filter_jit
def _simulate(
    problem: Problem,
    schedule: Schedule,
    ts: Array | None,
    solver: diffrax.AbstractSolver,
    substeps: int | None,
    tolerance: ArrayLike,
    adjoint: diffrax.AbstractAdjoint | None,
) -> Simulation:
    spec, size, horizon = spec_of(problem), spec_of(problem).state_layout.size, problem.horizon
    per_interval = substeps or grid.fewest_substeps(problem)
    regular = grid.nodes(problem, problem.intervals * per_interval)
    plain = regular if ts is None else jnp.concatenate([regular, ts])
    jumps = [*schedule.jumps, *(jnp.reshape(time, 1) for time in switches.switch_times(problem))]
    times = jnp.concatenate([plain, *jumps])
    times = jnp.where(times < 0, 0.0, jnp.where(times > horizon, horizon, times))
    # A jump goes after any time that it all but equals: the sliver between them is evaluated
    # before the jump, and gives the jump's time its derivative.
    slack = 500 * jnp.finfo(times.dtype).eps * (np.arange(len(times)) >= len(plain))
    order = jnp.argsort(times * (1 + slack))
    formulas = result_formulas(problem)
    ys, maxima = integrate_segments(
        problem,
        schedule,
        grid.with_unlocated_jumps(problem, times[order]),
        formulas,
        solver=solver,
        tolerance=None if substeps else tolerance,
        adjoint=adjoint,
    )
    wanted = np.arange(0, len(regular), per_interval)
    if ts is not None:
        wanted = len(regular) + np.arange(len(ts))
    states = ys[jnp.argsort(order)[wanted], :size]

    def control(t: Array) -> Array:
        return schedule.at(problem, t, schedule.held(problem, t))

    peaks, highest, depths = jnp.split(maxima, [len(maxima) - 2 * size, len(maxima) - size])
    end = dynamics.scope_at(problem, horizon, ys[-1], control(horizon))
    totals = functionals.totalled(end, ys[-1, size:], peaks)
    values = [jnp.asarray(formula(totals)) for formula in formulas]
    objective = values.pop(0) if spec.objective else None
    negative = first_negative(-depths, highest, dynamics.drained(spec))
    return Simulation(
        problem=problem,
        ts=times[wanted],
        states=spec.state_layout.unpack(states),
        controls=spec.control_layout.unpack(jax.vmap(control)(times[wanted])),
        objective=objective,
        outcomes=OrderedDict(zip(spec.outcomes, values, strict=True)),
        converged=jnp.isfinite(ys[-1]).all() & (negative < 0),
        _negative=negative,
    )
