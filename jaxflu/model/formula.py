"""A formula, written as text, as numbers or as a JAX function."""

import datetime
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..errors import InputError, shorten
from ..runtime.compat import is_traced
from . import dates
from .alignment import Placed
from .arrays import Value, aligned, describe, library
from .evaluation import Names, by_length, evaluate, misplaced, placed
from .parser import MAX_AXES, REDUCTIONS, TABLES, TIMED_TOTALS, Node, parse, walk

__all__ = [
    "Formula",
    "FormulaLike",
    "FunctionView",
    "Lag",
    "aligned",
    "describe",
    "evaluate",
    "library",
]


class FunctionView:
    """The namespace that a user's function receives: `v.beta`, or `v["lambda"]`."""

    __slots__ = ("_scope",)

    def __init__(self, scope: Names) -> None:
        self._scope = scope

    def __getitem__(self, name: str) -> Any:
        if name not in self._scope:
            if name in REDUCTIONS:
                return lambda operand: jnp.asarray(self._scope.reduce(name, operand))
            if name in TABLES:
                return lambda *table: jnp.asarray(self._scope.table(name, *table))
            if name == "lag":
                return lambda lagged, delay: jnp.asarray(self._scope.lag(lagged, delay))
            if name in TIMED_TOTALS:
                raise misplaced(name)
        value = self._scope[name]
        return jnp.asarray(value) if isinstance(value, np.ndarray | np.generic) else value

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]


FormulaLike: TypeAlias = (
    str | ArrayLike | datetime.date | Sequence["FormulaLike"] | Callable[[FunctionView], ArrayLike]
)
_Frozen: TypeAlias = str | float | datetime.date | tuple["_Frozen", ...]


@dataclass(frozen=True)
class Formula:
    """`source` is what the user wrote, with lists as tuples; `tree` is None for a function."""

    source: Any
    tree: Node | None = field(compare=False, repr=False)
    exact: bool = field(default=False, compare=False, repr=False)
    """Whether another formula rounds or compares the value, so that it needs true quotients."""

    @classmethod
    def of(cls, source: object) -> "Formula":
        if callable(source):
            return cls(_Identified(source) if _unhashable(source) else source, None)
        frozen = _freeze(source)
        return cls(frozen, _tree(frozen))

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The names in the text. Those that a function uses show only when it runs."""
        nodes = walk(self.tree) if self.tree else ()
        return tuple(dict.fromkeys(node.value for node in nodes if node.kind == "name"))

    def __call__(self, scope: Names) -> Value:
        if self.tree is not None:
            return evaluate(self.tree, scope, exact=self.exact)
        return jnp.asarray(self.source(FunctionView(scope)), dtype=float)

    def placed(self, scope: Names) -> Placed:
        """The value, with the axes that it runs over."""
        if self.tree is not None:
            return placed(self.tree, scope, exact=self.exact)
        return by_length(self(scope), scope)


class Lag(NamedTuple):
    """`lag(name, delay)`: a compartment's or a control's value `delay` earlier."""

    name: str
    delay: Formula


@dataclass(frozen=True, eq=False)
class _Identified:
    """A callable that holds arrays, compared by identity so that it can key a compilation."""

    function: Callable[..., ArrayLike]

    def __call__(self, *arguments: Any) -> ArrayLike:
        return self.function(*arguments)


def _unhashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return True
    return False


def _freeze(source: object, depth: int = 0) -> _Frozen:
    if isinstance(source, np.ndarray | np.generic | jax.Array):
        if is_traced(source):
            raise InputError(
                "a traced value cannot stand here", "Make it a parameter, and name that."
            )
        is_date = source.dtype.kind == "M"
        source = (source.astype("datetime64[s]") if is_date else source).tolist()
    if isinstance(source, list | tuple) and source and depth < MAX_AXES:
        return tuple(_freeze(entry, depth + 1) for entry in source)
    if isinstance(source, str | datetime.date):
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


def _tree(frozen: _Frozen) -> Node:
    if isinstance(frozen, str):
        return parse(dates.with_times(frozen))
    if isinstance(frozen, datetime.date):
        return Node("number", dates.time_of(frozen))
    if not isinstance(frozen, tuple):
        return Node("number", float(frozen))
    if all(isinstance(entry, int | float) for entry in frozen):
        # One node, so that the bounds of thousands of controls cost nothing to evaluate.
        numbers = np.array(frozen, float)
        numbers.flags.writeable = False
        return Node("array", numbers)
    return Node("list", None, tuple(map(_tree, frozen)))
