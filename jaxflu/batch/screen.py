"""Find the scenarios whose values the problem would refuse, which tracing lets through.

`Problem.set` has the last word and gives the message, but takes longer than a simulation. So a
compiled test first picks out the rows that it needs to see.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from ..errors import InputError
from ..model import dynamics
from ..model.arrays import Value
from ..model.checks.results import evaluate_results
from ..model.problem import Problem, spec_of
from ..model.rules import stepping
from ..model.schedule import Schedule
from ..model.scope import Scope
from ..runtime.choice import general_backend
from ..runtime.rows import raise_if_cancelled
from .blocks import block_size, map_scenarios
from .chunk import Values


def refusals(
    problem: Problem, values: Values, schedule: Schedule, *, solving: bool
) -> dict[int, str]:
    """The reason for each row that cannot be run."""
    spec = spec_of(problem)
    count = len(next(iter(values.values())))
    restricted = any(each.rate or each.levels for each in spec.controls.values())
    if solving and (spec.rules or restricted or spec.decisions or spec.optimises_peak):
        # These have checks of their own, which cost little beside such a solve.
        doubted = set(range(count))
    else:
        size = block_size(problem, 256)
        sound, happening = map_scenarios(
            general_backend(), _tests, problem, values, schedule, block=size
        )
        # One row is enough for the warning that an event falls outside the horizon.
        doubted = {*np.flatnonzero(~sound).tolist(), *np.flatnonzero(sound & ~happening)[:1]}
    reasons: dict[int, str] = {}
    for name, column in values.items():
        missing = np.isnan(column).reshape(count, -1).any(axis=1)
        reasons |= dict.fromkeys(np.flatnonzero(missing).tolist(), f"{name} is missing (NaN).")
    for row in sorted(doubted - reasons.keys()):
        raise_if_cancelled()
        try:
            scenario = problem.set({name: column[row] for name, column in values.items()})
            schedule.require_within_bounds(scenario)
            pairs = zip(spec_of(scenario).periods, spec.periods, strict=True)
            if any(own.number > shared.number for own, shared in pairs):
                raise InputError(
                    "per(...) has more periods here than in the problem that is swept",
                    "Give that problem the longest horizon and the shortest period of all.",
                )
        except InputError as error:
            reasons[row] = str(error)
    return reasons


class _TableTimes(Scope):
    """A scope that notes the times of each table that a formula looks up."""

    def __init__(self, scope: Scope) -> None:
        super().__init__(scope.values, scope.formulas, grouping=scope.grouping, events=scope.events)
        self.times: list[Array] = []

    def table(self, kind: str, t: ArrayLike, times: ArrayLike, values: ArrayLike) -> Value:
        self.times.append(jnp.asarray(times))
        return super().table(kind, t, times, values)


def _tests(problem: Problem, schedule: Schedule) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether the numbers look sound, and whether every event happens."""
    spec = spec_of(problem)
    horizon = problem.horizon
    initial = dynamics.initial_state(problem)
    lower, upper, off = dynamics.control_box(problem)
    scope = _TableTimes(dynamics.scope_at(problem, np.float64(0), initial, off))
    events = dynamics.event_times(problem).values()
    delays = dynamics.delays(problem)
    numbers = [horizon, initial, off, dynamics.derivative(spec, scope), *events, *delays]
    numbers += [*dynamics.history(problem).values()]
    numbers += [event.amount(scope) for event in spec.events.values()]
    if spec.has_tables:
        evaluate_results(spec, scope)
    tests: list[ArrayLike] = [horizon > 0, lower <= upper, (initial >= 0) | ~dynamics.drained(spec)]
    tests += [jnp.isfinite(each) for each in (*numbers, *scope.times)]
    tests += [delay >= 0 for delay in delays] + [jnp.diff(times) > 0 for times in scope.times]
    for name in spec.stepping_rules:
        values, review, hold = stepping.settings_of(problem, name)
        tests += [values == stepping.values_of(problem, name), hold >= 0]
        tests += [] if review is None else [review > 0]
    tabled = schedule.equal | {name: table[1] for name, table in schedule.timetables.items()}
    for name, levels in tabled.items():
        least, most = problem.controls[name]
        tests.append((levels.min(axis=0) >= least) & (levels.max(axis=0) <= most))
    happening = [(times >= 0) & (times <= horizon) for times in events]
    return _all(tests), _all(happening)


def _all(tests: Sequence[ArrayLike]) -> Bool[Array, ""]:
    return jnp.all(jnp.array([jnp.all(test) for test in tests], bool))
