"""Derivatives in index notation, with definitions kept by name.

The derivative by X[k] of a formula that reads X[j] holds the factor delta(j, k). So a derivative
is kept as one coefficient for each *reading*: the positions at which X is read, and how long ago.
A sum over j then only has to put k in the place of j, and no delta is ever multiplied out.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import sympy
from sympy import Expr

from .expressions import (
    Absolute,
    Comparison,
    Deadline,
    Delta,
    Floor,
    Index,
    Lagged,
    Maximum,
    Minimum,
    Reduction,
    Remainder,
    SumOver,
    Where,
    bounded,
    compared,
    is_leaf,
    moved,
    positions_of,
    summed,
)
from .quantities import Quantities, Quantity
from .tidying import tidy


class _Reading(NamedTuple):
    positions: tuple[Expr, ...]
    delay: Expr = sympy.S.Zero


_Coefficients: TypeAlias = dict[_Reading, Expr]


class Differentiator:
    """Takes derivatives by one entry of a quantity: the one at `indices`."""

    def __init__(
        self,
        quantities: Quantities,
        variable: Quantity,
        deadline: Deadline,
        indices: tuple[Index, ...] | None = None,
    ) -> None:
        self._quantities = quantities
        self._name = variable.name
        self._indices = variable.indices if indices is None else indices
        # Definitions may share the variable's own indices, so the work is done with others.
        self._own = tuple(index.fresh() for index in self._indices)
        self._deadline = deadline
        self._of_definitions: dict[str, _Coefficients] = {}

    def by_delay(self, expression: Expr) -> dict[Expr, Expr]:
        """The derivative by the variable's value at each delay at which it is read."""
        derivatives: dict[Expr, Expr] = defaultdict(lambda: sympy.S.Zero)
        for reading, coefficient in self._coefficients(expression).items():
            deltas = map(Delta, self._own, reading.positions)
            derivatives[reading.delay] += sympy.Mul(tidy(coefficient), *deltas)
        return {delay: moved(each, self._own, self._indices) for delay, each in derivatives.items()}

    def __call__(self, expression: Expr) -> Expr:
        """The derivative, with every lag taken to read the present."""
        return sympy.Add(*self.by_delay(expression).values())

    def _coefficients(self, expression: Expr) -> _Coefficients:
        if self._name not in self._quantities.reads(expression):
            return {}
        self._deadline.check()
        args = expression.args
        if is_leaf(expression):
            return self._of_leaf(expression)
        if isinstance(expression, Comparison | Floor):
            return {}
        if isinstance(expression, Lagged):
            return {
                reading._replace(delay=reading.delay + args[1]): self._quantities.shifted(
                    coefficient, args[1]
                )
                for reading, coefficient in self._coefficients(args[0]).items()
            }
        if isinstance(expression, Reduction):
            return self._of_reduction(expression)
        if isinstance(expression, Where):
            return self._of_branches(*args)
        if isinstance(expression, Minimum | Maximum):
            operator = "<" if isinstance(expression, Minimum) else ">"
            return self._of_branches(compared(args[0], operator, args[1]), *args)
        return _added(
            (reading, _partial(expression, place) * coefficient)
            for place, arg in enumerate(args)
            for reading, coefficient in self._coefficients(arg).items()
        )

    def _of_leaf(self, leaf: Expr) -> _Coefficients:
        quantity = self._quantities.of(leaf)
        if quantity.name == self._name:
            return {_Reading(positions_of(leaf)): sympy.S.One}
        if quantity.name not in self._of_definitions:
            found = self._coefficients(quantity.required_body)
            self._of_definitions[quantity.name] = {key: tidy(each) for key, each in found.items()}

        def placed(expression: Expr) -> Expr:
            return moved(expression, quantity.indices, positions_of(leaf))

        return _added(
            _replaced(reading, coefficient, placed)
            for reading, coefficient in self._of_definitions[quantity.name].items()
        )

    def _of_branches(self, condition: Expr, if_true: Expr, otherwise: Expr) -> _Coefficients:
        first = self._coefficients(if_true)
        second = self._coefficients(otherwise)
        zero = sympy.S.Zero
        return {
            reading: Where(condition, first.get(reading, zero), second.get(reading, zero))
            for reading in first | second
        }

    def _of_reduction(self, reduction: Reduction) -> _Coefficients:
        body, index = reduction.opened()
        terms = []
        for reading, coefficient in self._coefficients(body).items():
            if not isinstance(reduction, SumOver):
                coefficient *= compared(body, "==", reduction)
            if index in reading.positions:
                change = {index: self._own[reading.positions.index(index)]}
                terms.append(_replaced(reading, coefficient, lambda x, c=change: x.xreplace(c)))  # type: ignore[misc]
            else:
                terms.append((reading, summed(tidy(coefficient), index)))
        return _added(terms)


def _replaced(
    reading: _Reading, coefficient: Expr, change: Callable[[Expr], Expr]
) -> tuple[_Reading, Expr]:
    return reading._replace(positions=tuple(map(change, reading.positions))), change(coefficient)


def _added(terms: Iterable[tuple[_Reading, Expr]]) -> _Coefficients:
    lists = defaultdict(list)
    for reading, coefficient in terms:
        lists[reading].append(coefficient)
    return {reading: bounded(sympy.Add(*each)) for reading, each in lists.items()}


def _partial(expression: Expr, place: int) -> Expr:
    """The derivative of an operation by one of its arguments."""
    args = expression.args
    if expression.is_Add:
        return sympy.S.One
    if expression.is_Mul:
        return sympy.Mul(*args[:place], *args[place + 1 :])
    if expression.is_Pow:
        base, exponent = args
        return expression * sympy.log(base) if place else exponent * base ** (exponent - 1)
    if isinstance(expression, Absolute):
        return Where(compared(args[0], "<", sympy.S.Zero), -sympy.S.One, sympy.S.One)
    if isinstance(expression, Remainder):
        return -Floor(args[0] / args[1]) if place else sympy.S.One
    return expression.fdiff(place + 1)
