"""What to try when a solve fails: more steps, or another method."""

import math

import numpy as np

from ..model.problem import Problem, spec_of
from .plan import Plan
from .planner import revised
from .solution import INTEGRATION_TOLERANCE, Code, Solved
from .steps.stiffness import with_explicit_steps, with_stable_steps, with_steps_for_the_way
from .transcription.program import Unknown
from .transcription.resolution import most_substeps

# With a smaller error of integration than this, a solve has come near the true optimum.
_SMALL_ERROR = 0.1
# A limit that still escapes between this many steps will not be caught by more.
_MOST_STEPS_FOR_LIMITS = 10_000
# Nor will more implicit steps than this mend what is not a matter of stability.
_MOST_IMPLICIT_STEPS = 40_000


def next_plan(plan: Plan, problem: Problem, solved: Solved) -> Plan | None:
    """The plan to try after this one has failed, or None."""
    solution = solved.solution
    code = Code(int(solution._code))
    substeps = plan.numerics.resolution.substeps
    if code == Code.CROWDED:
        return revised(plan, problem, spare=max(int(solved.spare), plan.findings.spare + 1))
    # A derivative may be missing only at a bound, which the interior-point method keeps away from.
    if code in (Code.NOT_OPTIMAL, Code.NO_DERIVATIVE):
        method = plan.numerics.method.name
        other = revised(plan, problem, stalled=(*plan.findings.stalled, method))
        return None if other.numerics.method.name == method else other
    needs_steps = code in (Code.NOT_FINITE, Code.INACCURATE, Code.CONSTRAINT_ESCAPES)
    if plan.request.substeps or not needs_steps:
        return None
    if code == Code.NOT_FINITE and (stable := with_stable_steps(plan, problem)) is not plan:
        return stable
    integrator = plan.numerics.resolution.integrator
    factor = 8
    if code == Code.CONSTRAINT_ESCAPES:
        factor = 4
        if substeps * problem.intervals > _MOST_STEPS_FOR_LIMITS:
            return None
    elif (error := float(solution.checks["integration"])) < _SMALL_ERROR:
        factor = 2 ** math.ceil(math.log2(2 * error / INTEGRATION_TOLERANCE) / integrator.order)
    elif (stable := with_steps_for_the_way(plan, problem, solved.unknown)) is not plan:
        return stable
    finer = min(substeps * factor, most_substeps(problem))
    if (explicit := with_explicit_steps(plan, problem, solved.unknown, finer)) is not plan:
        return explicit
    if integrator.is_stiff:
        finer = min(finer, _MOST_IMPLICIT_STEPS // problem.intervals)
    return revised(plan, problem, substeps=finer) if finer >= 2 * substeps else None


def is_refined_in_vain(coarser: Solved, finer: Solved) -> bool:
    """Whether more steps have left a small error of integration as it was. It then has another
    cause, such as a limit on a number too small for any run to resolve."""
    before, after = (each.solution for each in (coarser, finer))
    if not int(before._code) == int(after._code) == Code.INACCURATE:
        return False
    error = float(before.checks["integration"])
    is_lost = not float(after.checks["optimality"]) < 1
    # One that has grown by far shows steps that are unstable, which more would mend.
    is_as_before = error / 2 < float(after.checks["integration"]) < 10 * error
    return is_lost and error < _SMALL_ERROR and is_as_before


def worth_resuming(solved: Solved) -> bool:
    """Whether a solve that failed has come near enough for the next to start where it ended."""
    solution = solved.solution
    is_nearly_right = int(solution._code) in (Code.INACCURATE, Code.CONSTRAINT_ESCAPES)
    return is_nearly_right and float(solution.checks["integration"]) < _SMALL_ERROR


def as_guess(problem: Problem, z: Unknown) -> Unknown:
    """The unknown on the host, without the decisions that lowerings added."""
    controls, decisions = map(np.asarray, z)
    return Unknown(controls, decisions[..., : spec_of(problem).decision_layout.size])  # type: ignore[arg-type]
