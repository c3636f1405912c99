"""One arbitrary moment of a problem, at which derived formulas are checked against the model."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sympy import Expr

from ..errors import InputError
from ..model import dynamics
from ..model.formula import Formula
from ..model.problem import Problem, spec_of
from ..model.scope import Scope
from . import expressions as nodes
from .expressions import Index, NotDerivable

_MOST_ENTRIES = 20_000_000
_COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: functools.reduce(np.add, terms),
    "Mul": lambda *factors: functools.reduce(np.multiply, factors),
    "Pow": np.power,
    "Where": lambda condition, a, b: np.where(condition != 0, a, b),
    "Minimum": np.minimum,
    "Maximum": np.maximum,
    "Absolute": np.abs,
    "Floor": np.floor,
    "Remainder": np.mod,
    **{name: getattr(np, name) for name in ("exp", "log", "sin", "cos", "tanh")},
}
_REDUCTIONS: dict[type, Callable[..., Any]] = {
    nodes.SumOver: np.sum,
    nodes.MinOver: np.min,
    nodes.MaxOver: np.max,
}


class Probe:
    """Seeded values for every name. A lag moves only the clock, and a total is its operand."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.random = np.random.default_rng(0)
        spec = spec_of(problem)
        initial = np.abs(np.asarray(dynamics.initial_state(problem)))
        state = (initial + (initial.mean() or 1.0)) * self.random.uniform(0.2, 0.4, initial.shape)
        lower, upper, off = map(np.asarray, dynamics.control_box(problem))
        lower = np.where(np.isfinite(lower), lower, off - 1)
        upper = np.where(np.isfinite(upper), upper, off + 1)
        control = lower + (upper - lower) * self.random.uniform(0.2, 0.8, lower.shape)
        self.t = float(problem.horizon) * self.random.uniform(0.3, 0.7)
        self.values = dict(spec.state_layout.unpack(state) | spec.control_layout.unpack(control))
        self._axes: dict[str, tuple[str | None, ...]] = {}

    @functools.cached_property
    def scope(self) -> Scope:
        scope = dynamics.named_scope(self.problem, np.float64(self.t), self.values)
        scope.grouping = replace(scope.grouping, known={**scope.grouping.known, **self._axes})
        return scope.with_totals(1.0).reducing(lambda _, operand: operand)

    def add(self, name: str, value: np.ndarray, indices: Sequence[Index] = ()) -> None:
        """Give a value to a name that the problem does not have, or another to one that it has."""
        self.values[name] = np.asarray(value, float)  # type: ignore[assignment]
        if indices:
            self._axes[name] = tuple(index.range.axis or None for index in indices)
        vars(self).pop("scope", None)

    def at(self, t: float | None = None, /, **values: np.ndarray) -> "Probe":
        """A copy with another time or other values."""
        copy = object.__new__(Probe)
        vars(copy).update(vars(self), values=self.values | values, t=self.t if t is None else t)
        vars(copy).pop("scope", None)
        return copy

    def of_text(self, text: str) -> np.ndarray:
        """The value of a formula of the problem file's language."""
        with np.errstate(all="ignore"):
            try:
                return np.asarray(
                    self.scope[text] if text in self.scope else _parsed(text)(self.scope)
                )
            except InputError as error:
                raise NotDerivable("the problem file's language cannot express it") from error

    def of_expression(self, expression: Expr, indices: Sequence[Index] = ()) -> np.ndarray:
        """The value of an expression, with one dimension for each of the indices."""
        with np.errstate(all="ignore"):
            value = self._value(expression, tuple(indices))
        return np.broadcast_to(value, shape_of(indices))

    def _value(self, expression: Expr, indices: tuple[Index, ...]) -> np.ndarray:
        if expression.is_number:
            return np.asarray(float(expression) if expression.is_extended_real else np.nan)
        if isinstance(expression, nodes.Reduction):
            body, index = expression.opened()
            used = (index, *nodes.free_indices(expression))
            if math.prod(shape_of(used)) > _MOST_ENTRIES:
                raise NotDerivable("it has too many entries to be checked")
            return _REDUCTIONS[type(expression)](self._value(body, (*indices, index)), axis=-1)
        if isinstance(expression, nodes.Delta):
            return np.equal(*(_grid(each, indices) for each in expression.args)).astype(float)
        if isinstance(expression, nodes.Lagged):
            operand, delay = expression.args
            return self.at(self.t - float(self._value(delay, ())))._value(operand, indices)
        if nodes.is_leaf(expression):
            value = self.of_text(nodes.name_of(expression))
            return value[tuple(_grid(each, indices) for each in nodes.positions_of(expression))]
        return _applied(expression, [self._value(x, indices) for x in nodes.operands(expression)])


def constant_value(operation: Expr) -> float:
    """The value of an operation on plain numbers."""
    return float(_applied(operation, [np.asarray(float(x)) for x in nodes.operands(operation)]))


def _applied(operation: Expr, values: Sequence[np.ndarray]) -> np.ndarray:
    if isinstance(operation, nodes.Comparison):
        return np.asarray(_COMPARISONS[operation.args[0].name](*values), float)
    return _OPERATIONS[type(operation).__name__](*values)


def shape_of(indices: Sequence[Index]) -> tuple[int, ...]:
    return tuple(index.range.length for index in indices)


def agree(found: np.ndarray, expected: np.ndarray, tolerance: float = 1e-7) -> bool:
    """Whether two values are the same but for rounding. The first may be a single number."""
    if np.shape(found) not in ((), np.shape(expected)):
        return False
    largest = np.abs(expected).max(where=np.isfinite(expected), initial=0.0)
    return bool(np.allclose(found, expected, tolerance, tolerance * largest / 100, equal_nan=True))


@functools.lru_cache(256)
def _parsed(text: str) -> Formula:
    return Formula.of(text)


def _grid(position: Expr, indices: tuple[Index, ...]) -> np.ndarray:
    """The values of an index along its own dimension, or a fixed position."""
    if position.is_Integer:
        return np.asarray(int(position))
    shape = [-1 if index == position else 1 for index in indices]
    return np.arange(position.range.length).reshape(shape)
