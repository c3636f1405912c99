"""The basic reproduction number, of a model and of each of its strains."""

from typing import Literal, overload

from jaxtyping import Array, Float, Int

from ..model.problem import Problem
from ..model.reproduction.next_generation import reproduction_number
from ..model.schedule import Schedule
from ..runtime.compat import is_traced
from ..runtime.jit import stored_jit
from .disease_free import raise_for, without_infection
from .frozen import Constants, constant_controls, require_concrete, warn_if_timed
from .strains import strain_numbers
from .supported import require_r0

_at_disease_free = stored_jit(reproduction_number)


@overload
def r0(
    problem: Problem, controls: Constants | None = None, *, by_strain: Literal[False] = False
) -> Float[Array, ""]: ...
@overload
def r0(
    problem: Problem, controls: Constants | None = None, *, by_strain: Literal[True]
) -> dict[str, float]: ...
def r0(
    problem: Problem, controls: Constants | None = None, *, by_strain: bool = False
) -> Float[Array, ""] | dict[str, float]:
    """The basic reproduction number, with the named controls constant and the others off.

    A model for which it is not defined raises InputError, or gives NaN under `jit`, `vmap` and
    `grad`. Rates that change with time are held at their values at t = 0.

    With `by_strain`, the result has a number for each strain or virus, by name, of which R0 is the
    greatest. That cannot be traced.
    """
    schedule = constant_controls(problem, controls)
    if by_strain:
        require_concrete("r0 with by_strain", problem, schedule)
    value, fault = r0_and_fault(problem, schedule)
    if not is_traced(value):
        raise_for(fault)
        warn_if_timed(problem)
    return strain_numbers(*without_infection(problem, schedule)[:2]) if by_strain else value


def r0_and_fault(problem: Problem, schedule: Schedule) -> tuple[Float[Array, ""], Int[Array, ""]]:
    require_r0(problem)
    return _at_disease_free(*without_infection(problem, schedule))
