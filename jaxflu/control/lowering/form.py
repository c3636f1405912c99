"""The one form: states, controls, decisions, a cost, and limits that hold once or at all times."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...integrate.system import Moment, Operands, Reading
from ...integrate.totals import Totals, totalled
from ...model import functionals
from ...model.arrays import Value
from ...model.base import origin_of
from ...model.formula import Formula
from ...model.problem import Problem, spec_of
from ...model.scope import Scope
from ...model.spec import Spec

# A constraint's value and its limit.
Sides: TypeAlias = tuple[Value, Value]

# Among a Moment's extras: how far from final the method is, from 1 down to 0.
LOOSENESS = "the looseness"


def previous(name: str) -> str:
    """Among a Moment's extras: a control's value on the interval before."""
    return f"previous {name}"


class Limit(NamedTuple):
    """One constraint of a form."""

    name: str
    sense: str = "<="
    # Whether it holds only as each interval after the first opens.
    opening: bool = False


class Measure(NamedTuple):
    """A vector among a Moment's extras, the largest reading along a trajectory."""

    along: Callable[[Moment], Float[Array, " entries"]] | None = None
    at_end: Callable[[Moment, Totals], Float[Array, " entries"]] | None = None


@dataclasses.dataclass(frozen=True)
class Form:
    """The user's own limits come first in each list, and the cost is always minimised."""

    formulas: tuple[Formula, ...]
    integrands: Reading
    path: Callable[[Moment], list[Sides]]
    path_limits: tuple[Limit, ...]
    # The cost, and the sides of the limits that hold once.
    end: Callable[[Moment, Totals], tuple[Array, list[Sides]]]
    once_limits: tuple[Limit, ...]
    # Unbounded decisions that a lowering adds, and their first values.
    added: Mapping[str, Measure] = dataclasses.field(default_factory=dict)
    # Sizes that a lowering reads. They are measured anew as the method proceeds.
    sizes: Mapping[str, Measure] = dataclasses.field(default_factory=dict)
    # The controls whose previous value `path` reads.
    remembered: tuple[str, ...] = ()


def optimised_formulas(spec: Spec) -> tuple[Formula, ...]:
    """The objective, and then the constraints that hold once."""
    assert spec.objective is not None
    return (spec.objective, *(each.formula for each in spec.constraints.values() if each.once))


def constraint_sides(problem: Problem, name: str, scope: Scope) -> Sides:
    """A constraint's value, and its limit with any allowance for the past."""
    value, limit = functionals.sides(spec_of(problem).constraints[name], scope)
    origin = origin_of(problem)
    return value, limit if origin is None else limit + origin.allowances[name]


def as_written(spec: Spec) -> Form:
    """The form of a problem before any lowering."""
    formulas = optimised_formulas(spec)
    once = {name: each for name, each in spec.constraints.items() if each.once}
    always = {name: each for name, each in spec.constraints.items() if not each.once}

    def path(moment: Moment) -> list[Sides]:
        return [constraint_sides(moment.problem, name, moment.scope) for name in always]

    def end(moment: Moment, totals: Totals) -> tuple[Array, list[Sides]]:
        scope = totalled(moment, totals)
        cost = jnp.asarray(formulas[0](scope)) * (-1.0 if spec.maximize else 1.0)
        return cost, [constraint_sides(moment.problem, name, scope) for name in once]

    return Form(
        formulas=formulas,
        integrands=Operands(formulas),
        path=path,
        path_limits=tuple(Limit(name, each.sense) for name, each in always.items()),
        end=end,
        once_limits=tuple(Limit(name, each.sense) for name, each in once.items()),
    )


def flattened(arrays: list[Array]) -> Float[Array, " entries"]:
    """The entries of all the arrays, as one vector."""
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, arrays)])
