"""The problem as it stands at some time of a run."""

import numpy as np

from ..errors import InputError, located, shorten
from ..model import dynamics
from ..model.base import origin_of, replaced, restructured
from ..model.build import numeric
from ..model.dates import counted_by
from ..model.origin import NODE_SLACK
from ..model.problem import Problem, spec_of
from ..model.schedule import Schedule
from ..model.spec import Layout
from ..runtime.compat import is_traced
from .reporting import require_run
from .simulation import AbstractTrajectory, given_controls
from .standing import Case, follow


def remainder(run: AbstractTrajectory, t: object) -> Problem:
    """See `AbstractTrajectory.remainder`."""
    if is_traced(run, t):
        raise InputError(
            "remainder cannot run under jit, vmap or grad",
            "Take it outside. The problem that it gives can be passed in.",
        )
    require_run(run)
    problem = without_decisions(run.problem)
    if spec_of(problem).rules:
        raise InputError(
            "remainder cannot be combined with [rules], whose levels and holds it does not keep",
            "Simulate the problem without its rules, under the controls that they gave.",
        )
    with located("remainder"):
        time = _checked_time(problem, t)
    controls, are_exact = given_controls(run)
    if not are_exact:
        raise InputError(
            "the run's controls between its times are not known",
            "Pass the result of simulate as it came, not through jit, vmap or a file.",
        )
    controls = {n: np.asarray(u) if hasattr(u, "dtype") else u for n, u in controls.items()}
    standing = follow(problem, Case(Schedule.of(problem, controls), values={}), time)
    if not standing.run.converged:
        cause = replaced(standing.run, problem=problem).status.removeprefix("not converged: ")
        raise InputError(f"the run cannot be trusted as far as t = {time:g}: {cause}")
    return replaced(problem, _origin=standing.origin)


def without_decisions(problem: Problem) -> Problem:
    """The problem in which the decisions are plain values, as they are once made."""
    if not spec_of(problem).decisions:
        return problem
    return restructured(problem, decisions={}, decision_layout=Layout())


def _checked_time(problem: Problem, t: object) -> float:
    """The time as a number, and exactly on a node if only rounding keeps it from one."""
    with counted_by(spec_of(problem).calendar):
        time = numeric(t)
    start = float(dynamics.start_time(problem))
    horizon = float(problem.horizon)
    length = float(dynamics.interval_length(problem))
    if time.ndim or not start - NODE_SLACK * length <= time < horizon - NODE_SLACK * length:
        raise InputError(
            f"got {shorten(t)}", f"Give one time from {start:g} to before the horizon, {horizon:g}."
        )
    origin = origin_of(problem)
    first = 0.0 if origin is None else float(origin.first_node)
    place = (float(time) - first) / length
    is_on_node = abs(place - round(place)) <= NODE_SLACK
    node = first + (horizon - first) * round(place) / problem.intervals
    return max(node if is_on_node else float(time), start)
