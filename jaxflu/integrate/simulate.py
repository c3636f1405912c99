"""Integrate a model under given controls."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from .._compat import is_traced, is_transforming
from ..cache import stored_call
from ..effort import Size, options_for
from ..errors import InputError, located
from ..model.arrays import Value
from ..model.build import interval_count, numeric
from ..model.problem import Problem, require_problem, spec_of
from ..model.schedule import Schedule, require_within_bounds
from .simulation import Fault, Simulation, warn_unless_converged, with_problem

if TYPE_CHECKING:
    import diffrax

# How much finer the mesh may become, in turn, to resolve a delay.
_REFINEMENTS = (1, 8, 64)


def simulate(
    problem: Problem,
    controls: Mapping[str, object] | None = None,
    *,
    ts: ArrayLike | Sequence[float] | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    substeps: int | None = None,
    tolerance: float = 1e-9,
    adjoint: "diffrax.AbstractAdjoint | None" = None,
) -> Simulation:
    """Integrate the model from t = 0 to its horizon.

    - `controls`: by name, a number, one value for each interval, a pair `(times, values)` or a
      function of `t`. Controls that are not named are off.
    - `ts`: the times to report; by default the ends of the intervals.
    - `solver`: a Diffrax solver of one step at a time; by default Tsit5.
    - `substeps`: take this many equal steps an interval, with no error control. A solver without
      an error estimate takes one unless told otherwise. The result is then checked against an
      adaptive run, and does not count as converged if it is off by more than 0.1%.
    - `tolerance`: the relative error allowed in each adaptive step.
    - `adjoint`: how Diffrax differentiates; pass `diffrax.ForwardMode()` for `jax.jacfwd`.
    """
    require_problem(problem)
    if not isinstance(tolerance, float) or not 0 < tolerance < 1:
        raise InputError(f"got {tolerance!r}", "Give a number between 0 and 1.", "tolerance")
    schedule = Schedule.of(problem, controls)
    schedule.require_within_bounds(problem)
    if solver is not None or adjoint is not None:
        # Diffrax is slow to import, and a stored program does not need it.
        from . import solvers

        solvers.require_stepwise_adjoint(adjoint)
        if solver is not None and not solvers.is_adaptive(solvers.require_one_step_solver(solver)):
            substeps = 1 if substeps is None else substeps
    with located("substeps"):
        substeps = None if substeps is None else interval_count(substeps)
    times = None if ts is None else _checked_times(problem, ts)
    result = _refined(problem, schedule, times, tolerance, solver, substeps, adjoint)
    require_within_bounds(problem, {name: result.controls[name] for name in schedule.functions})
    if not is_traced(result._fault) and result._fault == Fault.OVERDRAWN:
        cause, _, remedy = result._overdrawn_message().partition(". ")
        raise InputError(cause, remedy, "events")
    warn_unless_converged(result)
    return result


def simulate_unchecked(
    problem: Problem, controls: Mapping[str, object], ts: ArrayLike | None = None
) -> Simulation:
    """For a solution's own controls, whose `off` may lie outside the bounds. It never warns."""
    return _refined(problem, Schedule.of(problem, controls), ts, 1e-9)


def _checked_times(problem: Problem, ts: ArrayLike | Sequence[float]) -> Value:
    with located("ts"):
        times, horizon = numeric(ts), problem.horizon
        known = not is_traced(times, horizon)
        if times.ndim != 1 or (known and (times.min() < 0 or times.max() > horizon * (1 + 1e-12))):
            raise InputError(
                "expected a list of times from 0 to the horizon",
                "To run for longer, use problem.set(horizon=...).",
            )
    return times


def _refined(
    problem: Problem,
    schedule: Schedule,
    ts: ArrayLike | None,
    tolerance: float,
    solver: "diffrax.AbstractSolver | None" = None,
    substeps: int | None = None,
    adjoint: "diffrax.AbstractAdjoint | None" = None,
) -> Simulation:
    arguments = (problem, schedule, ts, np.asarray(tolerance))
    for refinement in _REFINEMENTS:
        if is_transforming() or solver is not None or substeps or schedule.functions:
            result = _program(refinement, is_transforming(), solver, substeps, adjoint)(*arguments)
        else:
            build = functools.partial(_light_program, refinement)
            result = stored_call(
                ("simulate", refinement), build, *arguments, options=options_for(_size(problem))
            )
        if is_traced(result._fault) or result._fault != Fault.DELAY_UNRESOLVED:
            break
    return with_problem(result, problem)


def _size(problem: Problem) -> Size:
    compartments = spec_of(problem).state_layout.size
    return "small" if compartments <= 30 else "middling" if compartments <= 200 else "large"


def _program(
    refinement: int,
    differentiable: bool,
    solver: "diffrax.AbstractSolver | None",
    substeps: int | None,
    adjoint: "diffrax.AbstractAdjoint | None",
) -> Callable[..., Simulation]:
    from .runs import Integration, run

    how = Integration(solver, substeps, adjoint, differentiable, refinement=refinement)
    return functools.partial(eqx.filter_jit(run), how)


def _light_program(refinement: int) -> Callable[..., Simulation]:
    from .runs import Integration, run

    return functools.partial(run, Integration(differentiable=False, refinement=refinement))
