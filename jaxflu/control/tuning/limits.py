"""The constraints of a problem, measured along a run as if they were outcomes."""

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...integrate.courses import along
from ...integrate.simulation import Simulation
from ...model import functionals
from ...model.formula import Formula, FunctionView
from ...model.problem import Problem, restructured, spec_of
from ...model.scope import Scope
from ...model.spec import Constraint, Spec
from ..solution import BETWEEN_NODES_TOLERANCE


class Excesses(NamedTuple):
    """Every entry of every constraint, where it is tightest."""

    # By how much the value is beyond its limit. It is negative while the limit holds.
    amounts: Float[Array, "*batch entries"]
    limit_sizes: Float[Array, "*batch entries"]
    value_sizes: Float[Array, "*batch entries"]
    is_equality: Bool[Array, "*batch entries"]


@dataclass(frozen=True)
class _Measure:
    """An outcome: the first three fields of `Excesses`, then the sides of a limit held once."""

    constraint: Constraint

    def __call__(self, view: FunctionView) -> Array:
        scope: Any = view._scope
        value, limit = functionals.sides(self.constraint, scope)
        # An infinite limit would make the excess over it, as a share, NaN.
        limit = jnp.clip(limit, -1e30, 1e30)
        gap = value - limit
        excess = {"<=": gap, ">=": -gap, "==": jnp.abs(gap)}[self.constraint.sense]
        rows = [excess, jnp.abs(limit), jnp.abs(value)]
        if self.constraint.once:
            return jnp.stack([*rows, value, limit])
        return scope.reduce("peak", jnp.stack(rows))


def with_limits_measured(problem: Problem) -> Problem:
    """The problem with one more outcome for each constraint."""
    spec = spec_of(problem)
    measures = {_key(n): Formula(_Measure(each), None) for n, each in spec.constraints.items()}
    return restructured(problem, outcomes=spec.outcomes | measures) if measures else problem


def excesses_of(spec: Spec, outcomes: Mapping[str, Array]) -> Excesses:
    """From the outcomes of a run with its limits measured."""
    columns = [jnp.zeros((4, 0))]
    for name, constraint in spec.constraints.items():
        rows = outcomes[_key(name)][:3].reshape(3, -1)
        columns.append(jnp.vstack([rows, jnp.full(rows.shape[1], constraint.sense == "==")]))
    amounts, limit_sizes, value_sizes, is_equality = jnp.concatenate(columns, axis=1)
    return Excesses(amounts, limit_sizes, value_sizes, is_equality > 0)


def constraint_table(run: Simulation, usual: Float[np.ndarray, " entries"]) -> dict[str, Any]:
    """A Solution's `constraints`. `usual` is the size of each entry whose limit is 0.

    Without multipliers there are no shadow prices, so those of binding limits are NaN.
    """
    constraints = spec_of(run.problem).constraints
    courses = along(run, _running_gaps) if not all(c.once for c in constraints.values()) else {}
    table: dict[str, Any] = OrderedDict()
    first = 0
    for name, constraint in constraints.items():
        excess, size, _, *sides = np.asarray(run.outcomes[_key(name)])
        if not sides:
            gaps, limits = np.moveaxis(courses[name], 1, 0)
            signs = {"<=": 1.0, ">=": -1.0, "==": np.sign(gaps)}[constraint.sense] + 0 * gaps
            tightest = np.argmax(signs * gaps, axis=0)[None]
            sign, limit = (np.take_along_axis(each, tightest, 0)[0] for each in (signs, limits))
            sides = [limit + sign * excess, limit]
        share = excess / np.where(size > 0, size, usual[first:][: size.size].reshape(size.shape))
        is_binding = share >= -BETWEEN_NODES_TOLERANCE
        table[name] = OrderedDict(
            value=np.asarray(sides[0]),
            limit=np.asarray(sides[1]),
            violation=np.asarray(np.maximum(share, 0.0)),
            binding=np.asarray(is_binding),
            shadow_price=np.where(is_binding, np.nan, 0.0),
        )
        first += size.size
    return table


def _running_gaps(problem: Problem, scope: Scope) -> dict[str, Array]:
    running = {n: each for n, each in spec_of(problem).constraints.items() if not each.once}
    sides = {name: functionals.sides(each, scope) for name, each in running.items()}
    return {name: jnp.stack([value - limit, limit]) for name, (value, limit) in sides.items()}


def _key(name: str) -> str:
    return f"the excess over the limit {name}"
