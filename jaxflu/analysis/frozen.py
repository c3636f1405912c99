"""What the analyses ask of a model: constant controls, plain numbers, and no clock."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from jaxtyping import ArrayLike, PyTree

from ..errors import InputError, warn
from ..model.problem import Problem, require_problem, spec_of
from ..model.reproduction.structure import names_read
from ..model.schedule import Schedule
from ..runtime.compat import is_traced

# A constant value for each of some controls. The command line gives it as text.
Constants: TypeAlias = Mapping[str, ArrayLike | str | Sequence[float] | Sequence[Sequence[float]]]


def constant_controls(problem: Problem, controls: Constants | None) -> Schedule:
    """The user's controls, checked to be constants within their bounds."""
    require_problem(problem)
    schedule = Schedule.of(problem, controls)
    varying = [name for name, table in schedule.equal.items() if len(table) > 1]
    for name in (*varying, *schedule.timetables, *schedule.functions):
        raise InputError(
            "this analysis needs a constant value",
            "Give a number, or simulate and pass the result to jaxflu.effective_reproduction.",
            f"control {name}",
        )
    schedule.require_within_bounds(problem)
    if ignored := [name for name in spec_of(problem).rules if name not in schedule.names]:
        warn(
            f"this analysis does not support [rules], and holds {', '.join(ignored)} off. Give a "
            "constant value, or simulate and pass the result to jaxflu.effective_reproduction.",
            stacklevel=3,
        )
    return schedule


def require_concrete(name: str, *values: PyTree) -> None:
    if is_traced(values):
        raise InputError(
            f"jaxflu.{name} cannot run under jit, vmap or grad",
            "Call it with plain numbers. jaxflu.r0, simulate and solve can be traced.",
        )


def warn_if_timed(problem: Problem) -> None:
    if "t" in names_read(problem):
        warn(
            "the rates change with time, and this analysis holds them at their values at t = 0. "
            "jaxflu.effective_reproduction follows them along a trajectory.",
            stacklevel=3,
        )
