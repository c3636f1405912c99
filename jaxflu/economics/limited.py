"""The least of one outcome under a limit on another, which is one point of their front."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..control.optimum import find_optimum
from ..control.options import prepare
from ..control.retries import as_guess
from ..control.solution import Solution
from ..control.solve import with_decisions
from ..control.transcription.program import Unknown
from ..errors import located
from ..integrate.tables import claim
from ..model import dates, validate
from ..model.base import replaced
from ..model.formula import Formula, FunctionView
from ..model.lowering.totals import as_written
from ..model.parser import walk
from ..model.problem import Problem, spec_of
from ..model.spec import Constraint

# A solve's checks are relative to its objective. So an outcome that can be exactly zero, as the
# overflow of some beds can, is minimised with this share of its size added.
_OFFSET = 1e-2


class Point(NamedTuple):
    """A solve: both outcomes, which of them was limited, and the policy as a guess for the next."""

    values: np.ndarray
    limited: int
    # The derivative of the other outcome by the limit, which is zero if that does not bind.
    price: float
    converged: bool
    solution: Solution
    guess: Unknown


class Limited:
    """Solves for the least of one of two outcomes, with the one at `limited` held to a limit.

    `trials` has the two outcomes of some policies, one a row.
    """

    def __init__(
        self,
        problem: Problem,
        between: tuple[str, str],
        limited: int,
        trials: np.ndarray,
        options: Mapping[str, PyTree],
    ) -> None:
        spec = spec_of(problem)
        taken = {*spec.initial, *spec.parameters, *spec.controls, *spec.formulas, *spec.events}
        self._name = claim("limit", {*taken, *spec.constraints})
        least = between[1 - limited]
        sizes = np.abs(trials[:, 1 - limited])
        may_vanish = not sizes.all() or _has_kinks(problem, spec.outcomes[least])
        offset = (claim("offset", taken), _OFFSET * sizes.max() * may_vanish)
        self._between = between
        self._limited = limited
        place = f"minimising {least} under a limit on {between[limited]}"
        with located(place), dates.counted_by(spec.calendar):
            self._problem = _posed(problem, least, between[limited], self._name, offset)
        self._request, self._inputs = prepare(self._problem, **options)

    def solve(self, limit: float, guess: Unknown | None = None, *, searches: bool = True) -> Point:
        """From a neighbour's policy, and if it `searches` from varied starts too."""
        request = self._request if searches else self._request._replace(starts=1)
        inputs = self._inputs if guess is None else self._inputs._replace(guess=guess)
        parameters = self._problem._parameters | {self._name: np.asarray(limit, float)}
        problem = replaced(self._problem, _parameters=parameters)
        plan, solved = find_optimum(request, problem, inputs)
        solution = replaced(jax.device_get(solved.solution), _execution=plan.execution)
        values = np.array([np.sum(solution.outcomes[name]) for name in self._between])
        return Point(
            values=values,
            limited=self._limited,
            price=float(solution.constraints[self._name]["shadow_price"]),
            converged=bool(solution.converged and np.isfinite(values).all()),
            solution=with_decisions(solution, problem),
            guess=as_guess(problem, solved.unknown),
        )


def _has_kinks(problem: Problem, outcome: Formula) -> bool:
    formulas = spec_of(problem).formulas
    trees = (
        each.tree for each in (outcome, *(formulas[n] for n in outcome.names if n in formulas))
    )
    calls = (node.value for tree in trees if tree for node in walk(tree) if node.kind == "call")
    return any(name in ("abs", "min", "max") for name in calls)


def _posed(
    problem: Problem, least: str, limited: str, name: str, offset: tuple[str, float]
) -> Problem:
    """The problem with another objective, and one more constraint. The parameter `name` is its
    limit, and `offset` is the name and the value of one that is added to the objective."""
    problem = as_written(problem)
    spec = spec_of(problem)
    limit = _total(spec.outcomes[limited], "<=", name)
    added = {name: np.ones(()), offset[0]: np.asarray(offset[1], float)}
    changed = dataclasses.replace(
        spec,
        objective=_total(spec.outcomes[least], "+", offset[0]),
        maximize=False,
        parameters=spec.parameters | dict.fromkeys(added),
        constraints=spec.constraints | {name: Constraint(limit, "", once=False, swapped=False)},
    )
    posed = replaced(problem, _spec=changed, _parameters=problem._parameters | added)
    return replaced(posed, _spec=validate.completed(posed))


def _total(outcome: Formula, operator: str, parameter: str) -> Formula:
    """The sum of an outcome's entries, "+" or "<=" a parameter."""
    if isinstance(outcome.source, str):
        return Formula.of(f"sum({outcome.source}) {operator} {parameter}")
    return Formula.of(_Total(outcome, operator, parameter))


@dataclass(frozen=True)
class _Total:
    """As `_total`, for a function. Equal ones share their compiled programs."""

    outcome: Formula
    operator: str
    parameter: str

    def __call__(self, view: FunctionView) -> Array:
        source = self.outcome.source
        total = jnp.sum(source(view) if callable(source) else self.outcome(view._scope))
        other = view[self.parameter]
        return total + other if self.operator == "+" else total <= other
