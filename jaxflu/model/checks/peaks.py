"""A peak can be optimised only where a lower one is better.

A solver replaces peak(x) by a decision z with x <= z at all times. That makes z the peak only if
the objective and the constraints press z down. So each formula is tried at rising peaks.
"""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from ...errors import InputError
from ...runtime.compat import is_transforming
from .. import dynamics
from ..arrays import Value
from ..base import ProblemData
from ..formula import Formula
from ..functionals import operand_list, sides
from ..scope import Scope
from ..spec import Constraint, Spec
from .common import blinded, evaluating, objective_place

# Heights above the value at the start. Shares and head counts both lie in this range.
_THOROUGH = np.logspace(-8, 10, 37)
_QUICK = np.array([1e-4, 1.0, 1e7])
_MOST_ENTRIES = 128


def optimises_peak(spec: Spec, scope: Scope) -> bool:
    formulas = [each.formula for each in spec.constraints.values()]
    return bool(operand_list(filter(None, [spec.objective, *formulas]), scope, "peak"))


def check_peaks(problem: ProblemData, scope: Scope, *, thorough: bool) -> None:
    """`scope` is that of t = 0. Without `thorough` only a few heights are tried, for speed."""
    spec = problem._spec
    if is_transforming():
        return
    if objective := spec.objective:
        sign = -1 if spec.maximize else 1
        with evaluating(objective_place(spec), spec, scope):
            _require_rising(objective, lambda s: sign * objective(s), problem, scope, thorough)
    for name, constraint in spec.constraints.items():
        with evaluating(f"constraints.{name}", spec, scope):
            if constraint.sense == "==" and operand_list([constraint.formula], scope, "peak"):
                raise InputError(
                    "peak(...) cannot be held equal to a value",
                    'Limit it from above, as in "peak(I) <= 0.1".',
                )
            excess = functools.partial(_excess, constraint)
            _require_rising(constraint.formula, excess, problem, scope, thorough)


def _excess(constraint: Constraint, scope: Scope) -> Value:
    value, limit = sides(constraint, scope)
    return value - limit if constraint.sense == "<=" else limit - value


def _calls(formula: Formula, scope: Scope) -> list[tuple[str, Value]]:
    calls = []

    def record(kind: str, operand: Value) -> Value:
        calls.append((kind, operand))
        return operand

    formula(scope.with_totals().reducing(record))
    return calls


def _require_rising(
    formula: Formula,
    cost: Callable[[Scope], Value],
    problem: ProblemData,
    scope: Scope,
    thorough: bool,
) -> None:
    calls = _calls(formula, scope)
    if all(kind != "peak" for kind, _ in calls):
        return
    uncontrolled = _calls(formula, blinded(scope, problem._spec.controls))
    horizon = float(dynamics.horizon(problem))
    scope = scope.with_totals(1e-3)
    lowest = []
    for (kind, operand), (_, blind) in zip(calls, uncontrolled, strict=True):
        start = np.asarray(operand, float)
        if kind == "peak":
            # A peak is at least its value at the start, unless a control can lower that.
            lowest.append(np.where(np.isnan(blind), np.minimum(start, 0), start))
        else:
            lowest.append(
                np.where(start == 0, 1e-3, start) * (horizon if kind == "integral" else 1)
            )

    def cost_at(values: list[np.ndarray]) -> np.ndarray:
        remaining = iter(values)
        return np.asarray(cost(scope.reducing(lambda _kind, _operand: next(remaining))))

    peaks = [index for index, (kind, _) in enumerate(calls) if kind == "peak"]
    for path in _paths(lowest, peaks, thorough):
        for low, high in itertools.pairwise(map(cost_at, path)):
            if np.any(high < low - 1e-12 * np.abs(low)):
                raise InputError(
                    "peak(...) would be pushed up here, but only a lower peak can be sought",
                    "Minimise it or limit it from above. To keep a value high at all times, "
                    'write a constraint such as "S >= 0.3".',
                )


def _paths(
    lowest: list[np.ndarray], peaks: list[int], thorough: bool
) -> Iterator[list[list[np.ndarray]]]:
    """Sequences of values for all the calls, along which one peak rises."""
    for index in peaks:
        for others in (1e-8, 1.0) if thorough and len(peaks) > 1 else (1e-8,):
            base = [each + others * (n in peaks and n != index) for n, each in enumerate(lowest)]
            before = base[:index]
            own = base[index]
            after = base[index + 1 :]
            yield [[*before, own + rise, *after] for rise in (_THOROUGH if thorough else _QUICK)]
            # The entries of a vector can have weights of either sign.
            count = min(own.size, _MOST_ENTRIES) if own.ndim else 0
            for entry in np.linspace(0, own.size - 1, count).astype(int):
                rise = (np.arange(own.size) == entry).reshape(own.shape) * (1 + np.abs(own))
                yield [[*before, own + 1e-8 + step * rise, *after] for step in (0, 1)]
