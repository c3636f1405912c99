"""Refuse a solve that would not fit in memory, before any of it is compiled."""

from ..errors import InputError
from ..model.problem import Problem, spec_of
from ..runtime.resources import usable_bytes
from .linear.interface import LinearSolverKind
from .methods.interior import InteriorPoint
from .methods.pontryagin import Pontryagin
from .plan import Plan

# The counts are of arrays held at once, from the peak memory of solves with 1,000 to 50,000
# compartments, rounded up. The first is for JAX and its compiler.
_FIXED_BYTES = 600_000_000
_TRAJECTORIES = 16
_VECTORS = 120
_SQUARES = 4


def _steps(plan: Plan, problem: Problem) -> int:
    resolution = plan.numerics.resolution
    return problem.intervals * (resolution.substeps + resolution.spare)


def needed_bytes(plan: Plan, problem: Problem) -> tuple[int, int]:
    """The memory for the states along the steps, and that for the method's matrices."""
    spec = spec_of(problem)
    method = plan.numerics.method
    copies = plan.request.scenario_count
    controls = spec.intervals * spec.control_layout.size
    unknowns = controls + spec.decision_layout.size
    values = _TRAJECTORIES * copies * _steps(plan, problem) * spec.width + _VECTORS * unknowns
    squares = 0
    if isinstance(method, Pontryagin):
        squares = copies * controls * spec.width
    elif isinstance(method, InteriorPoint):
        is_dense = method.linear_solver is LinearSolverKind.DENSE
        squares = unknowns**2 if is_dense else spec.intervals * spec.width**2
    return _FIXED_BYTES + 8 * values, 8 * _SQUARES * squares


def require_room(plan: Plan, problem: Problem) -> None:
    """Raise `InputError` if the plan needs more memory than this process may use."""
    copies = plan.request.scenario_count
    trajectories, matrices = needed_bytes(plan, problem)
    # Asking the system takes longer than a small solve does.
    if trajectories + matrices < 1.1 * _FIXED_BYTES or trajectories + matrices <= (
        usable := usable_bytes()
    ):
        return
    spec = spec_of(problem)
    compartments = spec.state_layout.size
    controls = spec.control_layout.size
    if trajectories <= usable:
        cause = (
            f'method="{plan.numerics.method.name}" forms matrices over its {compartments:,} '
            f"compartments and {controls:,} controls on {problem.intervals:,} intervals"
        )
        remedy = f'Use method="gradient", which needs about {trajectories / 1e9:.1f} GB.'
    else:
        cause = (
            f"it keeps {compartments:,} compartments and {controls:,} controls at each of "
            f"{_steps(plan, problem):,} steps" + f" in {copies:,} scenarios" * (copies > 1)
        )
        remedy = f"Use fewer intervals, substeps{', scenarios' * (copies > 1)} or groups."
    raise InputError(
        f"this solve needs about {(trajectories + matrices) / 1e9:,.1f} GB of memory, and this "
        f"process may use {usable / 1e9:,.1f} GB: {cause}",
        remedy,
    )
