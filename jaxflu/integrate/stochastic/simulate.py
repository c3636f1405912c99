"""`simulate` with `runs`."""

from collections.abc import Mapping

from jaxtyping import ArrayLike

from ...errors import InputError, warn
from ...model.problem import Problem
from ...model.schedule import Schedule, require_within_bounds
from ...runtime.compat import is_traced
from ..simulation import warn_unless_converged
from .result import StochasticSimulation
from .sampling import Sampling, sample
from .support import check_counts, require_jump_process


def simulate_runs(
    problem: Problem, schedule: Schedule, sampling: Sampling, ts: ArrayLike | None
) -> StochasticSimulation:
    """The runs, after every check. What goes wrong in them is refused, or given as a warning."""
    require_jump_process(problem)
    check_counts(problem)
    result = sample(problem, schedule, sampling, ts)
    require_within_bounds(problem, {name: result.controls[name][0] for name in schedule.functions})
    if error := result._bad_rate():
        raise error
    warn_unless_converged(result, stacklevel=4)
    if not is_traced(result._short_runs) and result._short_runs:
        warn(
            f"In {result._short_runs:,} of {result.runs:,} runs an event found fewer than it was "
            "to move, and moved those that there were.",
            stacklevel=3,
        )
    return result


def refuse_with_runs(options: Mapping[str, bool], remedy: str = "Leave one of them out.") -> None:
    """Refuse the first of these options that is given."""
    for name, is_given in options.items():
        if is_given:
            raise InputError(f"runs cannot be combined with {name}", remedy)
