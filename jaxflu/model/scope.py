"""The names that a formula sees, each worked out when first asked for."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import ArrayLike

from ..errors import InputError, unknown
from . import tables
from .arrays import Value
from .axes import Dims, Grouping
from .evaluation import dims_of
from .formula import Formula, Lag

Reducer: TypeAlias = Callable[[str, Value], Value]

_CONSTANTS = {"pi": np.float64(np.pi), "inf": np.float64(np.inf)}
_UNGROUPED = Grouping()


@dataclass
class Usage:
    """What was called in a scope and its copies. Only this shows it for functions."""

    lags: dict[Lag, None] = field(default_factory=dict)
    tables: bool = False


class Scope:
    """Values by name, and formulas for more.

    `hidden` names exist in the problem but have no value here, such as a compartment in a
    bound. `reducer` gives `integral`, `final`, `peak` and `eventual` their meaning, where they
    have one. `past` holds the value of each lag; without it a lag reads the present. `events`
    names one compartment of each event, whose total has a value only once the run is over.
    """

    def __init__(
        self,
        values: Mapping[str, Any],
        formulas: Mapping[str, Formula],
        hidden: tuple[str, ...] = (),
        reducer: Reducer | None = None,
        *,
        past: Mapping[Lag, Value] | None = None,
        grouping: Grouping = _UNGROUPED,
        events: Mapping[str, str] | None = None,
    ) -> None:
        self.values = dict(values)
        self.formulas = formulas
        self.hidden = hidden
        self.reducer = reducer
        self.past = past
        self.grouping = grouping
        self.events = events or {}
        self.usage = Usage()
        self._dims: dict[str, Dims] = {}
        self._open: dict[str, None] = {}

    def reducing(self, reducer: Reducer | None) -> "Scope":
        """A copy with another reducer."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), values=dict(self.values), reducer=reducer, _open={})
        return copy

    def with_totals(self, fill: float = 0.0) -> "Scope":
        """A copy in which the events that have no total yet have moved `fill`."""
        copy = self.reducing(self.reducer)
        for event, compartment in self.events.items():
            copy.values.setdefault(event, np.full(np.shape(self[compartment]), fill))
        return copy

    def reduce(self, kind: str, operand: Value) -> Value:
        if self.reducer is None or self._open:
            raise InputError(
                f"{kind}(...) cannot be used here",
                "It belongs directly in the objective, [constraints], [outcomes] or [observe].",
            )
        return self.reducer(kind, operand)

    def lag(self, name: str, delay: str | float) -> Value:
        if not isinstance(name, str) or not isinstance(delay, str | int | float):
            raise InputError(
                "lag takes a name, and a delay that is a number or text",
                'Write v.lag("I", 0.1), or v.lag("I", "diagnosis") for a parameter.',
            )
        lag = Lag(name, _delay(delay))
        self.usage.lags[lag] = None
        if self.past is None:
            return self[name]
        if lag not in self.past:
            raise InputError("lag(...) cannot be used here", "It belongs in a rate or a result.")
        return self.past[lag]

    def table(self, kind: str, t: ArrayLike, times: ArrayLike, values: ArrayLike) -> Value:
        self.usage.tables = True
        return (tables.steps if kind == "steps" else tables.interp)(t, times, values)

    def dims(self, name: str) -> Dims:
        """The axes that a name's value runs over."""
        name = self.events.get(name, name)
        shape = np.shape(self[name])
        if name in self._dims and name not in self.grouping.known:
            return self._dims[name]
        return self.grouping.assumed(name, shape)

    def __contains__(self, name: str) -> bool:
        return name in self.values or name in self.formulas

    def __getitem__(self, name: str) -> Any:
        if name in self.values:
            return self.values[name]
        if name in self.formulas:
            return self._resolve(name)
        if name in self.hidden:
            raise InputError(f"'{name}' changes with time", "Use only parameters here.")
        if name in self.events:
            raise InputError(
                f"'{name}' is the total that an event moves, which cannot be used here",
                "It belongs directly in the objective, [constraints] or [outcomes].",
            )
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        raise unknown("name", name, [*self.values, *self.formulas, *self.hidden, *self.events])

    def _resolve(self, name: str) -> Value:
        # An explicit stack: a long chain of definitions would overflow Python's.
        stack = [self._enter(name)]
        while stack:
            formula = self.formulas[stack[-1]]
            waiting = (n for n in formula.names if n in self.formulas and n not in self.values)
            if (needed := next(waiting, None)) is not None:
                stack.append(self._enter(needed))
                continue
            value = formula(self)
            if self.grouping.ambiguous:
                self._dims[stack[-1]] = dims_of(formula.tree, value, self)
            self.values[stack[-1]] = value
            del self._open[stack.pop()]
        return self.values[name]

    def _enter(self, name: str) -> str:
        if name in self._open:
            chain = list(self._open)
            circle = [*chain[chain.index(name) :], name]
            shown = circle if len(circle) < 12 else [*circle[:8], "...", name]
            raise InputError(
                f"circular definitions: {' -> '.join(shown)}", "Write one of them without the next."
            )
        self._open[name] = None
        return name

    @property
    def failed(self) -> str | None:
        """After an error, the named formula in which it arose."""
        return next(reversed(self._open), None)


@functools.lru_cache(typed=True)
def _delay(source: str | float) -> Formula:
    """One spelling for each delay, so that "0.1" and 0.1 are one lag."""
    formula = Formula.of(source)
    if formula.tree and formula.tree.kind == "number":
        return Formula.of(formula.tree.value)
    return Formula("".join(formula.source.split()), formula.tree)
