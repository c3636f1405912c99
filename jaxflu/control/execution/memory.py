"""Refuse a solve that would not fit in memory, before any of it is compiled."""

from ...errors import InputError
from ...model.problem import Problem, spec_of
from ...resources import usable_bytes
from ..options import Plan
from . import size

# The counts are of arrays held at once, from the peak memory of solves with 1,000 to 50,000
# compartments, rounded up. The first is for JAX and its compiler.
_FIXED_BYTES = 600_000_000
_COURSES = 16
_VECTORS = 120
_SQUARES = 4


def needed_bytes(plan: Plan, problem: Problem, copies: int = 1) -> tuple[int, int]:
    """For the states along the steps, in so many scenarios; and for the method's matrices."""
    spec, width = spec_of(problem), size.width(problem)
    values = _COURSES * copies * size.steps(plan, problem) * width
    values += _VECTORS * size.unknowns(problem)
    squares = 0
    if plan.method == "pontryagin":
        squares = problem.intervals * copies * spec.control_layout.size * width
    elif plan.method == "direct" and plan.optimizer is None:
        staged = size.has_stages(problem) and copies == 1
        squares = problem.intervals * width**2 if staged else size.unknowns(problem) ** 2
    return _FIXED_BYTES + 8 * values, 8 * _SQUARES * squares


def require_room(plan: Plan, problem: Problem, copies: int = 1) -> None:
    courses, matrices = needed_bytes(plan, problem, copies)
    # Asking the system takes longer than a small solve does.
    if courses + matrices < 1.1 * _FIXED_BYTES or courses + matrices <= (usable := usable_bytes()):
        return
    spec = spec_of(problem)
    compartments, controls = spec.state_layout.size, spec.control_layout.size
    if courses <= usable:
        cause = (
            f'method="{plan.method}" forms matrices over its {compartments:,} compartments and '
            f"{controls:,} controls on {problem.intervals:,} intervals"
        )
        remedy = f'Use method="gradient", which needs about {courses / 1e9:.1f} GB.'
    else:
        cause = (
            f"it keeps {compartments:,} compartments and {controls:,} controls at each of "
            f"{size.steps(plan, problem):,} steps" + f" in {copies:,} scenarios" * (copies > 1)
        )
        remedy = f"Use fewer intervals, substeps{', scenarios' * (copies > 1)} or groups."
    raise InputError(
        f"this solve needs about {(courses + matrices) / 1e9:,.1f} GB of memory, and this process "
        f"may use {usable / 1e9:,.1f} GB: {cause}",
        remedy,
    )
