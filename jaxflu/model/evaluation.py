"""The value of a parsed formula."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from jaxtyping import ArrayLike

from ..errors import InputError
from . import axes
from .arrays import Value, aligned, describe, in_each_column, library
from .parser import REDUCTIONS, TABLES, Node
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

    @property
    def formulas(self) -> Mapping[str, Parsed]: ...
    def __contains__(self, name: str) -> bool: ...
    def __getitem__(self, name: str) -> Any: ...
    def dims(self, name: str) -> axes.Dims: ...
    def reduce(self, kind: str, operand: Value) -> Value: ...
    def lag(self, name: str, delay: str | float) -> Value: ...
    def table(self, kind: str, t: ArrayLike, times: ArrayLike, values: ArrayLike) -> Value: ...


def evaluate(node: Node, scope: Names, *, exact: bool = False) -> Value:
    """The node's value. With `exact`, no division in it may become a product: see `quotients`."""
    if node.kind == "number":
        return np.float64(node.value)  # type: ignore[return-value]
    if node.kind == "array":
        return node.value
    if node.kind == "name":
        return _named(node.value, scope)
    if node.kind == "lag":
        return scope.lag(*node.value)
    exact = exact or takes_steps(node, scope.formulas)
    args = [evaluate(arg, scope, exact=exact) for arg in node.args]
    if node.kind == "negate":
        return -args[0]
    if node.kind == "chain":
        return _chain(node, args, scope, exact)
    if node.kind == "compare":
        # 0 < t < 5 means what it does on paper; the result is 1 or 0.
        args = oriented(args, node.args, scope)
        tests = [_binary(*each).astype(float) for each in zip(node.value, args, args[1:])]  # noqa: B905
        return functools.reduce(functools.partial(_binary, "*"), tests)
    if node.kind == "power":
        exponent = node.args[1]
        if exponent.kind == "number" and exponent.value.is_integer() and abs(exponent.value) < 100:
            # A whole exponent is faster, and has derivatives at zero and below.
            return args[0] ** int(exponent.value)
        return _binary("^", *oriented(args, node.args, scope))
    if node.kind == "index":
        return functools.reduce(_index, node.value, args[0])
    if node.kind == "list":
        if len({np.shape(arg) for arg in args}) > 1:
            raise InputError("the rows have different lengths", "Give them the same length.")
        return library(*args).stack(args)
    if node.kind == "sum":
        dims = dims_of(node.args[0], args[0], scope)
        return args[0].sum(scope.grouping.position(node.value, dims, args[0].shape))
    return _call(node, args, scope)


def dims_of(node: Node | None, value: Value, scope: Names) -> axes.Dims:
    """The axes of a formula's value. The node is None for a Python function."""
    followed = axes.inferred(node, scope.dims) if node and scope.grouping.ambiguous else None
    return scope.grouping.refined(followed, np.shape(value))


def oriented(values: list[Value], nodes: Sequence[Node], scope: Names) -> list[Value]:
    """The values, with each vector that belongs in the columns of a square matrix put there."""
    if not scope.grouping.ambiguous:
        return values
    shape = max((value.shape for value in values), key=len)
    if not scope.grouping.is_square(shape) or all(value.shape != shape[:1] for value in values):
        return values
    dims = [dims_of(node, value, scope) for node, value in zip(nodes, values, strict=True)]
    matrix = axes.merged(dims)
    return [
        in_each_column(value, shape)
        if value.shape == shape[:1] and axes.runs_down(own, matrix)
        else value
        for value, own in zip(values, dims, strict=True)
    ]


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


def _chain(node: Node, args: list[Value], scope: Names, exact: bool) -> Value:
    result = args[0]
    for count, (symbol, operand) in enumerate(zip(node.value, args[1:], strict=True), 1):
        if symbol != "@" and result.ndim * operand.ndim == 2:
            so_far = Node("chain", node.value[: count - 1], node.args[:count])
            result, operand = oriented([result, operand], (so_far, node.args[count]), scope)
        if exact and symbol == "/":
            result = true_quotient(*aligned("'/'", (result, operand)))
        else:
            result = _binary(symbol, result, operand)
    return result


def _binary(symbol: str, left: Value, right: Value) -> Value:
    if symbol != "@" and not (left.shape and right.shape):
        return _OPERATORS[symbol](left, right)
    if symbol != "@":
        return _OPERATORS[symbol](*aligned(f"'{symbol}'", (left, right)))
    first = np.shape(left)
    second = np.shape(right)
    if not first or not second or first[-1] != second[0] or max(len(first), len(second)) > 2:
        raise InputError(
            f"mismatched shapes: '@' multiplies {describe(first)} by {describe(second)}",
            "The left side needs as many columns as the right side has rows.",
        )
    return left @ right


def _index(value: Value, subscripts: tuple[int | tuple[int | None, int | None], ...]) -> Value:
    shape = np.shape(value)
    if len(subscripts) > len(shape):
        raise InputError(f"too many indices for {describe(shape)}", "Remove an index.")
    for subscript, length in zip(subscripts, shape, strict=False):
        # JAX would clamp an index that is out of range, and say nothing.
        if isinstance(subscript, tuple):
            inside = all(abs(end or 0) <= length for end in subscript)
            inside = inside and len(range(length)[slice(*subscript)]) > 0
        else:
            inside = -length <= subscript < length
        if not inside:
            raise InputError(
                f"an index is out of range for {describe(shape)}",
                f"Indices run from 0 to {length - 1}.",
            )
    return value[tuple(slice(*s) if isinstance(s, tuple) else s for s in subscripts)]


def _call(node: Node, args: list[Value], scope: Names) -> Value:
    name = node.value
    xp = library(*args)
    if name in REDUCTIONS:
        return scope.reduce(name, args[0])
    if name in TABLES:
        return scope.table(name, *args)
    if len(args) == 1:
        return getattr(xp, name)(args[0])
    args = aligned(name, oriented(args, node.args, scope))
    if name == "where":
        return xp.where(args[0] != 0, args[1], args[2])
    return functools.reduce(xp.minimum if name == "min" else xp.maximum, args)
