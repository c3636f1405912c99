"""`simulate` with `runs`."""

from collections.abc import Mapping

from jaxtyping import ArrayLike

from ...errors import warn
from ...model.problem import Problem, require_problem, spec_of
from ...model.rules.feedback import without_rules
from ...model.schedule import Schedule, require_within_bounds
from ...runtime.compat import is_traced
from ..simulation import AbstractTrajectory, given_controls, warn_unless_converged
from .options import Sampling
from .result import StochasticSimulation
from .sampling import require_room_for, sample
from .support import check_counts, require_jump_process


def simulate_runs(
    problem: Problem, schedule: Schedule, sampling: Sampling, ts: ArrayLike | None
) -> StochasticSimulation:
    """The runs, after every check. What goes wrong in them is refused, or given as a warning."""
    require_jump_process(problem)
    check_counts(problem)
    require_room_for(problem, sampling.runs, ts)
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


def policy_of(
    given: Problem | AbstractTrajectory, controls: Mapping[str, object] | None
) -> tuple[Problem, Schedule]:
    """The problem and the schedule of `controls`; or those that a solution followed."""
    problem = given.problem if isinstance(given, AbstractTrajectory) else given
    require_problem(problem)
    schedule = Schedule.of(problem, controls)
    schedule.require_within_bounds(problem)
    named = schedule.names
    if isinstance(given, AbstractTrajectory):
        given._require_single()
        followed = given_controls(given)[0]
        own = {name: u for name, u in followed.items() if name not in spec_of(problem).rules}
        schedule = Schedule.of(problem, {**own, **(controls or {})})
    return without_rules(problem, named), schedule
