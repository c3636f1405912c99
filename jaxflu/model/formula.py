"""A formula, written as text, as numbers or as a JAX function, and its evaluation."""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import InputError, shorten
from .parser import REDUCTIONS, Node, parse, walk

_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


@dataclass(frozen=True)
class Formula:
    """`source` is what the user wrote, with lists as tuples; `tree` is None for a function."""

    source: Any
    tree: Node | None = field(compare=False, repr=False)

    @classmethod
    def of(cls, source: Any) -> "Formula":
        if callable(source):
            return cls(_Identified(source) if _unhashable(source) else source, None)
        frozen = _freeze(source)
        return cls(frozen, _tree(frozen))

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The names in the text. Those that a function uses show only when it runs."""
        nodes = walk(self.tree) if self.tree else ()
        return tuple(dict.fromkeys(node.value for node in nodes if node.kind == "name"))

    def __call__(self, scope: Any) -> Any:
        if self.tree is not None:
            return evaluate(self.tree, scope)
        return jnp.asarray(self.source(FunctionView(scope)), dtype=float)


class FunctionView:
    """The namespace that a user's function receives: `v.beta`, or `v["lambda"]`."""

    __slots__ = ("_scope",)

    def __init__(self, scope: Any) -> None:
        self._scope = scope

    def __getitem__(self, name: str) -> Any:
        if name in REDUCTIONS and name not in self._scope:
            return functools.partial(self._scope.reduce, name)
        value = self._scope[name]
        return jnp.asarray(value) if isinstance(value, np.ndarray | np.generic) else value

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]


@dataclass(frozen=True, eq=False)
class _Identified:
    """A callable that holds arrays, compared by identity so that it can key a compilation."""

    function: Callable[[Any], Any]

    def __call__(self, view: Any) -> Any:
        return self.function(view)


def _unhashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return True
    return False


def _freeze(source: Any, depth: int = 0) -> Any:
    if isinstance(source, jax.core.Tracer):
        raise InputError("a traced value cannot stand here", "Make it a parameter, and name that.")
    if isinstance(source, np.ndarray | np.generic | jax.Array):
        source = source.tolist()
    if isinstance(source, list | tuple) and source and depth < 2:
        return tuple(_freeze(entry, depth + 1) for entry in source)
    if isinstance(source, str):
        return source
    if isinstance(source, int | float) and not isinstance(source, bool):
        if source != source:
            raise InputError("the value is NaN", "Give a number.")
        if isinstance(source, int) and abs(source) > 1e308:
            raise InputError("the number is too large", "Rescale the model.")
        return source
    raise InputError(
        f"expected a number, a list of numbers or a formula, but got {shorten(repr(source))}",
        'Write a formula in quotes, as in "beta*S*I".',
    )


def _tree(frozen: Any) -> Node:
    if isinstance(frozen, tuple):
        return Node("list", None, tuple(map(_tree, frozen)))
    return parse(frozen) if isinstance(frozen, str) else Node("number", float(frozen))


def library(*values: Any) -> Any:
    """NumPy for plain values, so that checking a problem compiles nothing; else jax.numpy."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def describe(shape: tuple[int, ...]) -> str:
    if len(shape) == 1:
        return f"a vector of {shape[0]}"
    return f"a {' x '.join(map(str, shape))} matrix" if shape else "a single number"


def aligned(what: str, values: Sequence[Any]) -> list[Any]:
    """The values with one rank. Numbers spread over anything, and vectors over matrix rows."""
    shapes = [getattr(value, "shape", ()) for value in values]
    if not any(shapes):
        return list(values)
    widest = max(shapes, key=len)
    for shape in shapes:
        if shape != widest[len(widest) - len(shape) :]:
            raise InputError(
                f"mismatched shapes: {what} joins {describe(shape)} and {describe(widest)}",
                "Give them the same length.",
            )
    return [
        value if shape in ((), widest) else library(value).broadcast_to(value, widest)
        for value, shape in zip(values, shapes, strict=True)
    ]


def evaluate(node: Node, scope: Any) -> Any:
    if node.kind == "number":
        return np.float64(node.value)
    if node.kind == "name":
        value = scope[node.value]
        if isinstance(value, float | int):
            return np.float64(value)
        if not hasattr(value, "dtype"):
            raise InputError(
                f"'{node.value}' is not an array, so text cannot use it",
                f"Call it in a function: lambda v: v.{node.value}(...).",
            )
        return value
    args = [evaluate(arg, scope) for arg in node.args]
    if node.kind == "negate":
        return -args[0]
    if node.kind == "chain":
        result = args[0]
        for symbol, operand in zip(node.value, args[1:], strict=True):
            result = _binary(symbol, result, operand)
        return result
    if node.kind == "compare":
        # 0 < t < 5 means what it does on paper; the result is 1 or 0.
        tests = [_binary(*each).astype(float) for each in zip(node.value, args, args[1:])]  # noqa: B905
        return functools.reduce(functools.partial(_binary, "*"), tests)
    if node.kind == "power":
        exponent = node.args[1]
        if exponent.kind == "number" and exponent.value.is_integer() and abs(exponent.value) < 100:
            # A whole exponent is faster, and has derivatives at zero and below.
            return args[0] ** int(exponent.value)
        return _binary("^", *args)
    if node.kind == "index":
        return functools.reduce(_index, node.value, args[0])
    if node.kind == "list":
        if len({np.shape(arg) for arg in args}) > 1:
            raise InputError("the rows have different lengths", "Give them the same length.")
        return library(*args).stack(args)
    return (
        scope.reduce(node.value, args[0]) if node.value in REDUCTIONS else _call(node.value, args)
    )


def _binary(symbol: str, left: Any, right: Any) -> Any:
    if symbol != "@" and not (left.shape and right.shape):
        return _OPERATORS[symbol](left, right)
    if symbol != "@":
        return _OPERATORS[symbol](*aligned(f"'{symbol}'", (left, right)))
    first, second = np.shape(left), np.shape(right)
    if not first or not second or first[-1] != second[0] or max(len(first), len(second)) > 2:
        raise InputError(
            f"mismatched shapes: '@' multiplies {describe(first)} by {describe(second)}",
            "The left side needs as many columns as the right side has rows.",
        )
    return left @ right


def _index(value: Any, subscripts: tuple[Any, ...]) -> Any:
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


def _call(name: str, args: list[Any]) -> Any:
    xp = library(*args)
    if len(args) == 1:
        return getattr(xp, name)(args[0])
    args = aligned(name, args)
    if name == "where":
        return xp.where(args[0] != 0, args[1], args[2])
    return functools.reduce(xp.minimum if name == "min" else xp.maximum, args)
