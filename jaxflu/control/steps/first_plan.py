"""The plan for a first solve, with the steps that the problem's own numbers call for."""

import functools

import jax

from ...integrate.mesh import Demand
from ...integrate.system import Operands, System
from ...model.problem import Problem, spec_of
from ...runtime.compat import is_traced
from ...runtime.effort import Effort
from ...runtime.jit import stored_jit
from ..memory import require_room
from ..options import Inputs
from ..plan import Findings, Plan, Request
from ..planner import plan_for, revised
from ..transcription.resolution import jumps_by_interval, mesh_by_interval
from .stiffness import seems_fast, with_stable_steps
from .trials import with_tried_steps

# Spare steps that would serve only derivatives stop here.
_MOST_OPTIONAL_STEPS = 8


def first_plan(
    request: Request, problem: Problem, inputs: Inputs, findings: Findings | None = None
) -> Plan:
    """The plan to begin with, from any `findings` of a solve that was much the same. One that would
    not fit in memory is refused."""
    if findings is not None:
        return plan_for(request, problem, findings)
    spec = spec_of(problem)
    plan = plan_for(request, problem)
    if spec.events or spec.lags or spec.may_read_time:
        plan = _with_spare_steps(plan, problem)
    if plan.probes_rates or seems_fast(plan, problem):
        plan = with_stable_steps(plan, problem)
    require_room(plan, problem)
    return (
        with_tried_steps(plan, problem, inputs._replace(multipliers=None))
        if plan.tries_steps
        else plan
    )


def with_room_for_derivatives(plan: Plan, problem: Problem, wanted: int) -> Plan:
    """The plan with a step for each jump, if decisions have since brought more of them together."""
    is_short = plan.findings.spare < wanted <= max(_MOST_OPTIONAL_STEPS, 2 * plan.findings.spare)
    return revised(plan, problem, spare=wanted) if is_short else plan


def _with_spare_steps(plan: Plan, problem: Problem) -> Plan:
    """The plan with room in each interval for its jumps: counted if the numbers are known, and
    otherwise guessed."""
    spec = spec_of(problem)
    resolution = plan.numerics.resolution
    demand = _count_jumps(resolution.substeps, problem)
    if is_traced(demand):
        times = jax.eval_shape(functools.partial(_jump_times, resolution.substeps), problem)
        possible = len(times)
        spare = max(2 + 2 * bool(spec.events), resolution.substeps // 2)
    else:
        needed, wanted, possible = map(int, demand)
        spare = max(needed, min(wanted, _MOST_OPTIONAL_STEPS)) if resolution.moving else needed
        # Decisions can bring two jumps together.
        spare = max(spare, 2 + bool(spec.events)) if spec.decisions and wanted else spare
    return revised(plan, problem, spare=min(spare, possible), jumps=possible)


@functools.partial(stored_jit, effort=Effort.LOOPS)
def _count_jumps(substeps: int, problem: Problem) -> Demand:
    return mesh_by_interval(System.of(problem, Operands(())), substeps, 0, True)[1]


def _jump_times(substeps: int, problem: Problem) -> jax.Array:
    return jumps_by_interval(System.of(problem, Operands(())), substeps)[1].times
