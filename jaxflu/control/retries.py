"""How many steps to try first, and what to try when a solve fails: more, or another method."""

import math
from collections.abc import Callable

import jax
import numpy as np

from ..effort import compiled_for
from ..integrate.mesh import fewest_substeps
from ..model.problem import Problem, spec_of
from . import timing
from .execution.memory import require_room
from .execution.programs import call
from .execution.size import is_large, needs_gradients
from .execution.stepwise import solve_once
from .options import MAX_STEPS, Inputs, Plan
from .solution import BETWEEN_NODES_TOLERANCE, INTEGRATION_TOLERANCE, Code, Solved
from .transcription.program import Unknown

# Automatic refinement stops at this many steps times compartments.
_MAX_REFINED_ENTRIES = 4_000_000
# A method that has met a kink would spend all its iterations there.
_ITERATIONS_BEFORE_CELLS = 50
# RK4 is stable for a step of up to 2.8 times the time scale of the fastest rate, and damps it well
# up to this many. The rest leaves room for that rate to rise.
_STABLE, _WELL_DAMPED = 2.9, 2.0


def with_stable_steps(plan: Plan, problem: Problem) -> Plan:
    """With enough steps for the model's rates at its start, if the plan's own would be unstable.

    Asking takes a fraction of the time that compiling a solve with too few steps would.
    """
    # It would be no guide to another solver.
    if plan.solver is not None or plan.risk is not None:
        return plan
    substeps = plan.substeps or fewest_substeps(problem)
    with compiled_for("once"):
        rate = float(call("stiffness.fastest_rate", Plan(), problem))
        if not _STABLE * substeps < rate < _WELL_DAMPED * _most_substeps(problem):
            return plan
        if not call("stiffness.blows_up", plan, problem):
            return plan
    # Few different counts, so that problems that are alike share a program.
    wanted = substeps * 2 ** math.ceil(math.log2(rate / substeps / _WELL_DAMPED))
    return plan._replace(substeps=min(wanted, _most_substeps(problem)), stiff=True)


def _most_substeps(problem: Problem) -> int:
    steps = min(MAX_STEPS // 4, _MAX_REFINED_ENTRIES // spec_of(problem).state_layout.size)
    return steps // problem.intervals


def with_fewest_steps(plan: Plan, problem: Problem, inputs: Inputs) -> Plan:
    """A large problem begins with only as many steps as trial runs say that it needs."""
    spec, usual = spec_of(problem), fewest_substeps(problem)
    plain = not (plan.spare or plan.risk or spec.lags or spec.decisions or spec.optimises_peak)
    if plan.substeps or usual == 1 or not (plain and is_large(plan, problem)):
        return plan
    require_room(plan, problem)
    strides = np.unique(np.geomspace(1, usual, 6).round().astype(int))
    with compiled_for("briefly"):
        error, between = jax.device_get(call("trial_steps.errors", plan, problem, inputs, strides))
    fine = (error < INTEGRATION_TOLERANCE / 4) & (between < BETWEEN_NODES_TOLERANCE / 4)
    stride = int(strides[fine].max(initial=1))
    return plan._replace(substeps=math.ceil(usual / stride)) if stride > 1 else plan


def solve_with_retries(
    asked: Plan, plan: Plan, problem: Problem, inputs: Inputs, begun: Solved | None = None
) -> tuple[Plan, Solved]:
    """Solve from one guess, and again for as long as that could help. `asked` is what the user
    fixed, and the plan that is returned is the last one used. `begun` is the first attempt, if
    that has been made."""

    def solve(inputs: Inputs) -> Solved:
        return solve_once(plan._replace(starts=None), problem, inputs)

    while True:
        if begun is not None:
            solved, begun = begun, None
        elif timing.may_have_kinks(plan, problem) and inputs.max_iterations < 0:
            solved = _across_kinks(solve, plan, problem, inputs)
        else:
            solved = solve(inputs)
        if int(solved.solution._code) == Code.CONVERGED:
            return plan, solved
        retry = next_plan(asked, plan, problem, solved)
        if retry is None or (retry.method != plan.method and inputs.max_iterations >= 0):
            return plan, solved
        plan = retry
        if worth_resuming(solved):
            inputs = inputs._replace(guess=as_guess(problem, solved.unknown))


def _across_kinks(
    solve: Callable[[Inputs], Solved], plan: Plan, problem: Problem, inputs: Inputs
) -> Solved:
    brief = solve(inputs._replace(max_iterations=np.asarray(_ITERATIONS_BEFORE_CELLS)))
    if brief.solution.converged or int(brief.solution._code) in (Code.CROWDED, Code.NOT_FINITE):
        return brief
    return timing.search_cells(solve, plan, problem, inputs, brief.unknown) or solve(inputs)


def as_guess(problem: Problem, z: Unknown) -> Unknown:
    controls, decisions = map(np.asarray, z)
    return Unknown(controls, decisions[..., : spec_of(problem).decision_layout.size])  # type: ignore[arg-type]


def worth_resuming(solved: Solved) -> np.ndarray:
    """Whether the last unknown is near enough to start again from."""
    code, error = (
        np.asarray(solved.solution._code),
        np.asarray(solved.solution.checks["integration"]),
    )
    return np.isin(code, (Code.INACCURATE, Code.CONSTRAINT_ESCAPES)) & (error < 0.1)


def next_plan(asked: Plan, plan: Plan, problem: Problem, solved: Solved) -> Plan | None:
    """What to try after `solved` failed, or None."""
    solution = solved.solution
    code, substeps = Code(int(solution._code)), int(solution.substeps)
    if code == Code.CROWDED:
        return plan._replace(spare=max(int(solved.spare), (plan.spare or 0) + 1))
    other = plan._replace(method="gradient" if needs_gradients(plan, problem) else "direct")
    swept = solution.method == "pontryagin" and asked.method == "auto"
    if code == Code.NOT_OPTIMAL and swept:
        return other
    if code == Code.NO_DERIVATIVE:
        # Perhaps only at a bound, which the direct method keeps away from.
        return other if swept else None
    if asked.substeps or code not in (Code.NOT_FINITE, Code.INACCURATE, Code.CONSTRAINT_ESCAPES):
        return None
    if code == Code.NOT_FINITE and (stable := with_stable_steps(plan, problem)) != plan:
        return stable
    factor = 8
    if code == Code.CONSTRAINT_ESCAPES:
        factor = 4
        if substeps * problem.intervals > 10_000:
            return None
    elif (error := float(solution.checks["integration"])) < 0.1:
        factor = 2 ** math.ceil(math.log2(2 * error / INTEGRATION_TOLERANCE) / _order(plan))
    finer = min(substeps * factor, _most_substeps(problem))
    return plan._replace(substeps=finer, stiff=False) if finer >= 2 * substeps else None


def _order(plan: Plan) -> int:
    return 4 if plan.solver is None else plan.solver.order(None) or 1
