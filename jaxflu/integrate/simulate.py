"""Integrate a model under given controls."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike

from ..errors import InputError, located, warn
from ..model import dynamics
from ..model.arrays import Value
from ..model.base import replaced
from ..model.build import interval_count, numeric
from ..model.dates import counted_by
from ..model.problem import Problem, require_problem, spec_of
from ..model.rules.feedback import without_rules
from ..model.schedule import Schedule, require_within_bounds
from ..runtime.backend import Computation, Feature, Workload, with_static_leaves
from ..runtime.choice import Preference, choose_backend, preference, with_fallback
from ..runtime.compat import is_traced, is_transforming
from ..runtime.effort import effort_for
from ..runtime.execution import Execution
from .runs import Integration, run
from .simulation import (
    Fault,
    Simulation,
    for_users,
    from_the_start,
    refuse_rule_fault,
    warn_unless_converged,
    with_schedule,
)
from .stochastic.options import refuse_with_runs, sampling_of
from .stochastic.simulate import policy_of, simulate_runs
from .strides import longest_stride
from .switching import SPARE_ROUNDS, spare_rounds

if TYPE_CHECKING:
    import diffrax

# How much finer the mesh may become, to resolve a delay.
_FINEST = 64
# With no more than this, a run takes milliseconds however it is compiled.
_FEW_COMPARTMENTS = 30
DEFAULT_TOLERANCE = 1e-9


def simulate(
    problem: Problem,
    controls: Mapping[str, object] | None = None,
    *,
    ts: ArrayLike | Sequence[float] | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    substeps: int | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    adjoint: "diffrax.AbstractAdjoint | None" = None,
    backend: str = "auto",
    runs: int | None = None,
    seed: ArrayLike | None = None,
    leap: float | None = None,
) -> Simulation:
    """Integrate the model from t = 0 to its horizon.

    - `controls`: by name, a number, one value for each interval, a pair `(times, values)` or a
      function of `t`. Controls that are not named follow their rules, or else are off.
    - `ts`: the times to report; by default the ends of the intervals.
    - `solver`: a Diffrax solver of one step at a time; by default Tsit5.
    - `substeps`: take this many equal steps an interval, with no error control. A solver without
      an error estimate takes one unless told otherwise. The result is then checked against an
      adaptive run, and does not count as converged if it is off by more than 0.1%.
    - `tolerance`: the relative error allowed in each adaptive step.
    - `adjoint`: how Diffrax differentiates; pass `diffrax.ForwardMode()` for `jax.jacfwd`.
    - `backend`: "jax", which "auto" chooses, or "native" for a small model that is run often.
    - `runs`: make so many runs by chance, in which each flow moves one individual at its rate.
      Each result gains a first axis of runs, and `ts=[]` keeps only the outcomes. `problem` may
      then be a Solution, whose policy is tried.
    - `seed`: the same seed gives the same runs. By default it is 0.
    - `leap`: the share by which a rate may change in a leap over large counts; by default 0.1.
      With 0 every jump is exact.
    """
    if sampling := sampling_of(runs, seed, leap, backend):
        own_tolerance = None if tolerance == DEFAULT_TOLERANCE else tolerance
        refuse_with_runs(solver=solver, substeps=substeps, tolerance=own_tolerance, adjoint=adjoint)
        problem, schedule = policy_of(problem, controls)
        if ts is not None:
            ts = _checked_times(problem, ts) if np.size(ts) else np.zeros(0)
        return simulate_runs(problem, schedule, sampling, ts)
    require_problem(problem)
    if not isinstance(tolerance, float) or not 0 < tolerance < 1:
        raise InputError(f"got {tolerance!r}", "Give a number between 0 and 1.", "tolerance")
    schedule = Schedule.of(problem, controls)
    schedule.require_within_bounds(problem)
    _warn_of_sampled_rules(problem, schedule)
    how = checked_integration(solver, substeps, adjoint)
    times = None if ts is None else _checked_times(problem, ts)
    result = with_fallback(
        preference(backend),
        lambda wanted: _refined(wanted, how, problem, schedule, times, tolerance),
    )
    require_within_bounds(problem, {name: result.controls[name] for name in schedule.functions})
    if not is_traced(result._fault):
        if np.asarray(result._fault) == Fault.OVERDRAWN.value:
            cause, _, remedy = result._overdrawn_message().partition(". ")
            raise InputError(cause, remedy, "events")
        refuse_rule_fault(result)
    warn_unless_converged(result)
    return for_users(with_schedule(from_the_start(result) if ts is None else result, schedule))


def _warn_of_sampled_rules(problem: Problem, schedule: Schedule) -> None:
    """A result's own controls, given again, have a rule's values only at the nodes."""
    for name in spec_of(problem).rules.keys() & schedule.equal.keys():
        if len(schedule.equal[name]) > 1:
            message = (
                f"The values given for {name} replace its rule. To follow it, leave {name} out."
            )
            warn(message, stacklevel=3)


def simulate_unchecked(
    problem: Problem, controls: Mapping[str, object], ts: ArrayLike | None = None
) -> Simulation:
    """Simulate a solution's controls, whose `off` may lie outside the bounds. It never warns."""
    schedule = Schedule.of(problem, controls)
    run = _refined(Preference(), Integration(), problem, schedule, ts, DEFAULT_TOLERANCE)
    return for_users(run)


def checked_integration(
    solver: "diffrax.AbstractSolver | None",
    substeps: int | None = None,
    adjoint: "diffrax.AbstractAdjoint | None" = None,
) -> Integration:
    """How to integrate with these options of `simulate`, which are refused if they cannot work."""
    if solver is not None or adjoint is not None:
        # Diffrax is slow to import, and a stored program does not need it.
        from . import solvers

        solvers.require_stepwise_adjoint(adjoint)
        if solver is not None and not solvers.is_adaptive(solvers.require_one_step_solver(solver)):
            substeps = 1 if substeps is None else substeps
    with located("substeps"):
        substeps = None if substeps is None else interval_count(substeps)
    return Integration(solver=solver, substeps=substeps, adjoint=adjoint)


def workload_of(how: Integration, problem: Problem, schedule: Schedule) -> Workload:
    """What the choice of a backend needs to know of a simulation."""
    spec = spec_of(problem)
    present = {
        Feature.TRACED: is_transforming(),
        Feature.DELAYS: spec.lags,
        Feature.TIMETABLES: spec.events or schedule.functions or schedule.jumps,
        Feature.RULES: spec.stepping_rules.keys() - schedule.names,
        Feature.DIFFRAX: how.solver or how.substeps or how.adjoint,
    }
    features = tuple(feature for feature, applies in present.items() if applies)
    return Workload(width=spec.width, intervals=spec.intervals, features=features)


def _checked_times(problem: Problem, ts: ArrayLike | Sequence[float]) -> Value:
    with located("ts"), counted_by(spec_of(problem).calendar):
        times = numeric(ts)
        horizon = problem.horizon
        start = dynamics.start_time(problem)
        known = not is_traced(times, horizon, start)
        if times.ndim != 1 or (
            known and (times.min() < start or times.max() > horizon * (1 + 1e-12))
        ):
            raise InputError(
                f"expected a list of times from {start if known else 0:g} to the horizon",
                "To run for longer, use problem.set(horizon=...).",
            )
    return times


def with_spare_rounds(how: Integration, problem: Problem) -> Integration:
    """With room for the reviews of the problem's rules, whose number a program cannot see."""
    return how._replace(spare=spare_rounds(problem)) if spec_of(problem).stepping_rules else how


def finer_for(how: Integration, fault: Fault) -> Integration | None:
    """The same with a finer mesh or more room for switches, if that could mend the fault."""
    if fault == Fault.DELAY_UNRESOLVED and how.refinement < _FINEST:
        return how._replace(refinement=8 * how.refinement)
    if fault == Fault.MANY_SWITCHES and how.spare in SPARE_ROUNDS[:-1]:
        return how._replace(spare=SPARE_ROUNDS[SPARE_ROUNDS.index(how.spare) + 1])
    return None


def _refined(
    wanted: Preference,
    how: Integration,
    problem: Problem,
    schedule: Schedule,
    ts: ArrayLike | None,
    tolerance: float,
) -> Simulation:
    """Simulate on a mesh that is made finer until it resolves the delays and the switches."""
    problem = without_rules(problem, schedule.names)
    backend, reason = choose_backend(wanted, workload_of(how, problem, schedule), is_repeated=False)
    how = how._replace(uses_diffrax=backend.runs_diffrax, differentiable=is_transforming())
    how = how._replace(stride=longest_stride(tolerance) if how.differentiable else 1)
    compartments = spec_of(problem).state_layout.size
    effort = effort_for(compartments, is_instant=compartments <= _FEW_COMPARTMENTS)
    how = with_spare_rounds(how, problem)
    while True:
        arguments = (how, problem, schedule, ts)
        program, arrays = with_static_leaves(Computation(run), arguments)
        result = backend.compile_for_host(program, (*arrays, np.asarray(tolerance)), effort)()
        if is_traced(result._fault) or not (finer := finer_for(how, Fault(int(result._fault)))):
            break
        how = finer
    execution = Execution(backend=backend.name, integrator=str(how), reason=reason)
    return replaced(result, problem=problem, _execution=execution)
