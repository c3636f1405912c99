"""What the size of a problem decides: its method, and how that is run."""

from ...effort import Size
from ...integrate.mesh import fewest_substeps
from ...model.problem import Problem, spec_of
from ...native import LONG, WIDEST_MODEL
from ..options import Plan

# A Newton step costs the cube of the width. Beyond this, gradients alone are sooner done.
_WIDEST_FOR_NEWTON = 32
# With lags there are no stages, and it costs the cube of all the unknowns.
_MOST_DENSE_UNKNOWNS = 100
# The sweep forms the Hessian in the controls on every interval.
_MOST_SWEPT_CONTROLS = 100
# Beyond these, one solve takes seconds.
_LARGE_WIDTH = 200
_MANY_VALUES = 300_000
_FEW_VALUES = 50_000
_WIDEST_SOON_COMPILED = 11


def width(problem: Problem) -> int:
    return spec_of(problem).width


def steps(plan: Plan, problem: Problem) -> int:
    return spec_of(problem).intervals * (
        (plan.substeps or fewest_substeps(problem)) + (plan.spare or 0)
    )


def values(plan: Plan, problem: Problem) -> int:
    """The numbers that one pass through the horizon holds."""
    return width(problem) * steps(plan, problem)


def unknowns(problem: Problem) -> int:
    spec = spec_of(problem)
    return problem.intervals * spec.control_layout.size + spec.decision_layout.size


def has_stages(problem: Problem) -> bool:
    """Whether a Newton system can be solved one interval at a time."""
    spec = spec_of(problem)
    return bool(spec.controls) and not spec.lags


def needs_gradients(plan: Plan, problem: Problem) -> bool:
    """Whether the interior-point method would be slower than the gradient method."""
    if has_stages(problem):
        return width(problem) > _WIDEST_FOR_NEWTON
    return unknowns(problem) > _MOST_DENSE_UNKNOWNS


def suits_sweep(problem: Problem) -> bool:
    return spec_of(problem).control_layout.size <= _MOST_SWEPT_CONTROLS


def is_large(plan: Plan, problem: Problem) -> bool:
    """Whether a search for other optima would cost too much to be made unasked."""
    forced = plan.method == "direct" and plan.optimizer is None
    return width(problem) > _LARGE_WIDTH or bool(forced and needs_gradients(plan, problem))


def is_slow(plan: Plan, problem: Problem) -> bool:
    """Whether one solve is likely to take seconds once it is compiled."""
    return is_large(plan, problem) or values(plan, problem) > _MANY_VALUES


def suits_native_code(plan: Plan, problem: Problem) -> bool:
    """Whether a solve is one program, which is small enough to write out entry by entry."""
    spec = spec_of(problem)
    plain = not (spec.decisions or spec.has_levels or spec.lags or plan.risk)
    # The compiler loops along time, and so must be able to tell that axis by its length.
    narrow = width(problem) <= WIDEST_MODEL and spec.intervals >= LONG
    return plain and narrow and _by_sweep_or_newton(plan) and not is_slow(plan, problem)


def is_instant(plan: Plan, problem: Problem) -> bool:
    """Whether one solve is likely to take under a millisecond once it is compiled."""
    free = not (spec_of(problem).constraints or plan.method == "direct")
    return free and suits_native_code(plan, problem) and size_of(plan, problem) == "small"


def is_narrow(method: str, problem: Problem) -> bool:
    """Whether native code is tried first, with the default steps."""
    return suits_native_code(Plan(method), problem) and compiles_soon(problem)


def compiles_soon(problem: Problem) -> bool:
    """Whether an attempt with too few steps would waste only seconds."""
    return width(problem) <= _WIDEST_SOON_COMPILED


def _by_sweep_or_newton(plan: Plan) -> bool:
    return plan.method in ("auto", "pontryagin", "direct") and plan.optimizer is None


def size_of(plan: Plan, problem: Problem) -> Size:
    if width(problem) > _LARGE_WIDTH:
        return "large"
    repeated = plan.risk is not None or spec_of(problem).has_levels or (plan.starts or 0) > 16
    small = width(problem) ** 2 * steps(plan, problem) <= _FEW_VALUES
    instant = (
        small and _by_sweep_or_newton(plan) and not (repeated or needs_gradients(plan, problem))
    )
    return "small" if instant else "middling"
