"""The value of a parsed formula."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from jaxtyping import ArrayLike

from ..errors import InputError
from . import alignment, axes
from .alignment import Meetings, Placed
from .arrays import Value, library
from .parser import REDUCTIONS, TABLES, TIMED_TOTALS, Node
from .quotients import Parsed, takes_steps, true_quotient

_OPERATORS: dict[str, Callable[[Value, Value], Value]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "%": operator.mod,
    "^": operator.pow,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


class Names(Protocol):
    """What a formula needs from its surroundings. `scope.Scope` provides it."""

    grouping: axes.Grouping
    meetings: Meetings

    @property
    def formulas(self) -> Mapping[str, Parsed]: ...
    def __contains__(self, name: str) -> bool: ...
    def __getitem__(self, name: str) -> Any: ...
    def dims(self, name: str) -> axes.Dims: ...
    def reduce(self, kind: str, operand: Value) -> Value: ...
    def lag(self, name: str, delay: str | float) -> Value: ...
    def earlier(self, delay: str | float) -> "Names": ...
    def table(self, kind: str, t: ArrayLike, times: ArrayLike, values: ArrayLike) -> Value: ...


def evaluate(node: Node, scope: Names, *, exact: bool = False) -> Value:
    """The node's value. With `exact`, no division in it may become a product: see `quotients`."""
    return placed(node, scope, exact=exact).value


def placed(node: Node, scope: Names, *, exact: bool = False) -> Placed:
    """As `evaluate`, with the axes that the value runs over."""
    if node.kind == "number":
        return Placed(np.float64(node.value))  # type: ignore[arg-type]
    if node.kind == "array":
        return by_length(node.value, scope)
    if node.kind == "name":
        value = _named(node.value, scope)
        return Placed(value, scope.dims(node.value) if value.ndim else ())
    if node.kind == "lag":
        return placed(node.args[0], scope.earlier(node.value[1]), exact=exact)
    exact = exact or takes_steps(node, scope.formulas)
    args = [placed(arg, scope, exact=exact) for arg in node.args]
    first = args[0]
    if node.kind == "negate":
        return Placed(-first.value, first.dims)
    if node.kind == "chain":
        for symbol, operand in zip(node.value, args[1:], strict=True):
            first = _binary(symbol, first, operand, scope, exact)
        return first
    if node.kind == "compare":
        return _compared(node.value, args, scope)
    if node.kind == "power":
        exponent = node.args[1]
        if exponent.kind == "number" and exponent.value.is_integer() and abs(exponent.value) < 100:
            # A whole exponent is faster, and has derivatives at zero and below.
            return Placed(first.value ** int(exponent.value), first.dims)
        return _binary("^", first, args[1], scope)
    if node.kind == "index":
        for subscripts in node.value:
            first = alignment.picked(first, subscripts, scope.grouping)
        return first
    if node.kind == "list":
        values = [arg.value for arg in args]
        if len({np.shape(value) for value in values}) > 1:
            raise InputError("the rows have different lengths", "Give them the same length.")
        dims = (None, *axes.merged([arg.dims for arg in args]))
        return by_length(library(*values).stack(values), scope, dims)
    if node.kind == "sum":
        index = scope.grouping.position(node.value, first.dims, first.value.shape)
        dims = axes.certain(first.dims[:index] + first.dims[index + 1 :], assume=True)
        return by_length(first.value.sum(index), scope, dims)
    if node.kind == "periods":
        value = by_period(first.value, node.value, args[2].value, args[1].value)
        return Placed(value, (axes.PERIOD, *args[1].dims))
    return _call(node.value, args, scope)


def by_length(value: Value, scope: Names, dims: axes.Dims | None = None) -> Placed:
    """The value with `dims`, and with the axes that its lengths show."""
    return Placed(value, scope.grouping.refined(dims, np.shape(value)))


def together(what: str, operands: Sequence[Placed], scope: Names) -> tuple[list[Value], axes.Dims]:
    """The operands of something that works entry by entry, and the axes of its result."""
    return alignment.together(what, operands, scope.grouping, scope.meetings)


def by_period(period: Value, count: int, t: Value, value: Value) -> Value:
    """A row for each period: the value in that of time `t`, and zeros in the others."""
    begun = t >= period * np.arange(1.0, count)
    xp = library(begun, value)
    always = np.ones(1, bool)
    now = xp.concatenate([always, begun]) & xp.concatenate([~begun, always])
    return xp.where(now.reshape(count, *[1] * np.ndim(value)), xp.asarray(value)[None], 0.0)


def _named(name: str, scope: Names) -> Value:
    value = scope[name]
    if isinstance(value, float | int):
        value = np.float64(value)
    if not hasattr(value, "dtype"):
        raise InputError(
            f"'{name}' is not an array, so text cannot use it",
            f"Call it in a function: lambda v: v.{name}(...).",
        )
    return value


def _binary(symbol: str, left: Placed, right: Placed, scope: Names, exact: bool = False) -> Placed:
    if symbol == "@":
        return alignment.product(left, right, scope.grouping, scope.meetings)
    values, dims = together(f"'{symbol}'", (left, right), scope)
    operation = true_quotient if exact and symbol == "/" else _OPERATORS[symbol]
    return Placed(operation(*values), dims)


def _compared(symbols: Sequence[str], args: list[Placed], scope: Names) -> Placed:
    """0 < t < 5 means what it does on paper. The result is 1 or 0."""
    tests = []
    for symbol, left, right in zip(symbols, args, args[1:], strict=False):
        holds, dims = _binary(symbol, left, right, scope)
        tests.append(Placed(holds.astype(float), dims))
    return functools.reduce(lambda left, right: _binary("*", left, right, scope), tests)


def _call(name: str, args: list[Placed], scope: Names) -> Placed:
    values = [arg.value for arg in args]
    xp = library(*values)
    dims = args[0].dims
    if name in TIMED_TOTALS:
        raise misplaced(name)
    if name in REDUCTIONS:
        return Placed(scope.reduce(name, values[0]), dims)
    if name in TABLES:
        dims += axes.certain(args[2].dims[1:])
        return by_length(scope.table(name, *values), scope, dims)
    if name == "transpose" and len(dims) > 2:
        return Placed(values[0].swapaxes(-1, -2), (*dims[:-2], dims[-1], dims[-2]))
    if len(args) == 1:
        value = getattr(xp, name)(values[0])
        return Placed(value, dims[::-1] if name == "transpose" else dims[: value.ndim])
    values, dims = together(name, args, scope)
    if name == "where":
        return Placed(xp.where(values[0] != 0, values[1], values[2]), dims)
    return Placed(functools.reduce(xp.minimum if name == "min" else xp.maximum, values), dims)


def misplaced(total: str) -> InputError:
    """The error for `at` or `per` where no lowering has rewritten it."""
    return InputError(
        f"{total}(...) cannot be used here",
        "It belongs directly in the objective, [constraints] or [outcomes].",
    )
