"""The names that a formula sees, each worked out when first asked for."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import ArrayLike

from ..errors import InputError, unknown
from . import tables
from .alignment import Meetings, Placed
from .arrays import Value, library
from .axes import Dims, Grouping
from .evaluation import misplaced
from .formula import Formula, Lag
from .parser import is_internal

Reducer: TypeAlias = Callable[[str, Value], Value]

_CONSTANTS = {"pi": np.float64(np.pi), "inf": np.float64(np.inf)}
_UNGROUPED = Grouping()


@dataclass
class Usage:
    """What was called in a scope and its copies. Only this shows it for functions."""

    lags: dict[Lag, None] = field(default_factory=dict)
    # Also the delays by which only the time is lagged.
    delays: dict[Formula, None] = field(default_factory=dict)
    tables: bool = False


class Scope:
    """Values by name, and formulas for more.

    `hidden` names exist in the problem but have no value here, such as a compartment in a
    bound. `reducer` gives `integral`, `final`, `peak` and `eventual` their meaning, where they
    have one. `past` holds the value of each lag; without it a lag reads the present. `events`
    names one compartment of each event, whose total has a value only once the run is over.
    `moving` names the compartments and controls, and `history` has the formulas for before t = 0
    that are worked out here and not by the integrator.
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
        moving: frozenset[str] = frozenset(),
        history: Mapping[str, Formula] | None = None,
    ) -> None:
        self.values = dict(values)
        self.formulas = formulas
        self.hidden = hidden
        self.reducer = reducer
        self.past = past
        self.grouping = grouping
        self.events = events or {}
        self.moving = moving
        self.history = history or {}
        self.usage = Usage()
        self.meetings = Meetings()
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
            if event not in copy.values:
                copy.values[event] = np.full(np.shape(self[compartment]), fill)
        return copy

    def with_values(self, values: Mapping[str, Any]) -> "Scope":
        """A copy with other values for some names, in which the formulas are worked out anew."""
        copy = self.reducing(self.reducer)
        copy.values = {n: x for n, x in self.values.items() if n not in self.formulas} | {**values}
        return copy

    def reduce(self, kind: str, operand: Value) -> Value:
        if self.reducer is None or self._open:
            raise InputError(
                f"{kind}(...) cannot be used here",
                "It belongs directly in the objective, [constraints], [outcomes] or [observe].",
            )
        return self.reducer(kind, operand)

    def lag(self, lagged: str, delay: str | float) -> Value:
        """The value that a name, or a formula in text, had `delay` earlier."""
        if not isinstance(lagged, str) or not isinstance(delay, str | int | float):
            raise InputError(
                "lag takes a name or a formula in quotes, and a delay that is a number or text",
                'Write v.lag("I", 0.1), or v.lag("I", "diagnosis") for a parameter.',
            )
        return Formula.of(lagged)(self.earlier(delay))

    def earlier(self, delay: str | float) -> "Scope":
        """The scope in which each name has the value that it had `delay` earlier."""
        return _Earlier(self, _delay(delay))

    def table(self, kind: str, t: ArrayLike, times: ArrayLike, values: ArrayLike) -> Value:
        self.usage.tables = True
        return (tables.steps if kind == "steps" else tables.interp)(t, times, values)

    def dims(self, name: str) -> Dims:
        """The axes that a name's value runs over."""
        name = self.events.get(name, name)
        shape = np.shape(self[name])
        if name in self._dims and name not in self.grouping.known:
            return self._dims[name]
        if name in self.formulas and name in self.grouping.found:
            return self.grouping.refined(self.grouping.found[name], shape)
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
        if name in self.events and is_internal(name):
            raise misplaced("at")
        if name in self.events:
            raise InputError(
                f"'{name}' is the total that an event moves, which cannot be used here",
                "It belongs directly in the objective, [constraints] or [outcomes].",
            )
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        known = [*self.values, *self.formulas, *self.hidden, *self.events]
        raise unknown("name", name, [each for each in known if not is_internal(each)])

    def _resolve(self, name: str) -> Value:
        # An explicit stack: a long chain of definitions would overflow Python's.
        stack = [self._enter(name)]
        while stack:
            formula = self.formulas[stack[-1]]
            waiting = (n for n in formula.names if n in self.formulas and n not in self.values)
            if (needed := next(waiting, None)) is not None:
                stack.append(self._enter(needed))
                continue
            self.values[stack[-1]], self._dims[stack[-1]] = self._worked_out(stack[-1])
            del self._open[stack.pop()]
        return self.values[name]

    def _worked_out(self, name: str) -> Placed:
        return self.formulas[name].placed(self)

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


class _Earlier(Scope):
    """The names of the scope `present`, each with the value that it had `delay` earlier.

    A lag of any formula is so lowered to lags of the compartments and controls that it reads.
    """

    def __init__(self, present: Scope, delay: Formula) -> None:
        vars(self).update(vars(present), values={}, reducer=None, _dims={}, _open={})
        self.present = present
        self.delay = delay

    def earlier(self, delay: str | float) -> Scope:
        return self.present.earlier(f"({self.delay.source})+({_delay(delay).source})")

    def dims(self, name: str) -> Dims:
        return super().dims(name) if name in self.formulas else self.present.dims(name)

    def __contains__(self, name: str) -> bool:
        return name in self.present

    def __getitem__(self, name: str) -> Any:
        if name in self.values or name in self.formulas:
            return super().__getitem__(name)
        if name == "t":
            return self.present["t"] - self._length()
        if name not in self.moving:
            return self.present[name]
        now = self.present[name]
        lag = Lag(name, self.delay)
        self.usage.lags[lag] = None
        if self.past is None:
            return self._or_history(name, now)
        if lag not in self.past:
            raise InputError("lag(...) cannot be used here", "It belongs in a rate or a result.")
        return self._or_history(name, self.past[lag])

    def _worked_out(self, name: str) -> Placed:
        value, dims = super()._worked_out(name)
        return Placed(self._or_history(name, value), dims)

    def _length(self) -> Value:
        self.usage.delays[self.delay] = None
        return self.delay(self.present)

    def _or_history(self, name: str, value: Value) -> Value:
        """The value, or before t = 0 the name's history. The mesh finds the jumps of this."""
        if name not in self.history or self.past is None:
            return value
        then = self["t"]
        skipped = self.moving | self.formulas.keys()
        fixed = {key: each for key, each in self.present.values.items() if key not in skipped}
        # After t = 0 the history is not used, and might overflow.
        fixed["t"] = library(then).minimum(then, 0.0)
        before = self.history[name](Scope(fixed, self.formulas, grouping=self.grouping))
        return library(then, before, value).where(then < 0, before, value)


@functools.lru_cache(typed=True)
def _delay(source: str | float) -> Formula:
    """One spelling for each delay, so that "0.1" and 0.1 are one lag."""
    formula = Formula.of(source)
    if formula.tree and formula.tree.kind == "number":
        return Formula.of(formula.tree.value)
    return Formula("".join(formula.source.split()), formula.tree)
