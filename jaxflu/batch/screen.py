"""Find the scenarios whose values the problem would refuse, which tracing lets through."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..errors import InputError
from ..model import dynamics
from ..model.problem import Problem, spec_of
from ..model.schedule import Schedule
from .blocks import Worker, map_scenarios

_BLOCK = 256


def refusals(
    problem: Problem, values: Mapping[str, np.ndarray], schedule: Schedule, worker: Worker
) -> dict[int, str]:
    """The reason for each row that cannot be run."""
    sound = map_scenarios(
        _looks_sound, problem, values, schedule, worker=worker, lockstep=True, block=_BLOCK
    )
    reasons: dict[int, str] = {}
    for name, column in values.items():
        missing = np.isnan(column).reshape(len(column), -1).any(axis=1)
        reasons |= dict.fromkeys(np.flatnonzero(missing).tolist(), f"{name} is missing (NaN).")
    # The problem's own checks have the last word, and give the message.
    for row in set(np.flatnonzero(~sound).tolist()) - set(reasons):
        try:
            scenario = problem.set({name: column[row] for name, column in values.items()})
            schedule.require_within_bounds(scenario)
        except InputError as error:
            reasons[row] = str(error)
    return reasons


def _looks_sound(problem: Problem, schedule: Schedule) -> Bool[Array, ""]:
    spec, horizon = spec_of(problem), problem.horizon
    initial = dynamics.initial_state(problem)
    lower, upper, off = dynamics.control_box(problem)
    rates = dynamics.derivative(spec, dynamics.scope_at(problem, np.float64(0), initial, off))
    tests = [horizon > 0, lower <= upper, (initial >= 0) | ~dynamics.drained(spec)]
    tests += [jnp.isfinite(each) for each in (horizon, initial, off, rates)]
    tabled = schedule.equal | {name: table[1] for name, table in schedule.timetables.items()}
    for name, levels in tabled.items():
        least, most = problem.controls[name]
        tests.append((levels.min(axis=0) >= least) & (levels.max(axis=0) <= most))
    return jnp.all(jnp.array([jnp.all(test) for test in tests]))
