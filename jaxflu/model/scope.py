"""The names that a formula sees, each worked out when first asked for."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..errors import InputError, unknown
from .formula import Formula

_CONSTANTS = {"pi": np.float64(np.pi), "inf": np.float64(np.inf)}


class Scope:
    """Values by name, and formulas for more.

    `hidden` names exist in the problem but have no value here, such as a compartment in a
    bound. `reducer` gives `integral`, `final` and `peak` their meaning, where they have one.
    """

    def __init__(
        self,
        values: Mapping[str, Any],
        formulas: Mapping[str, Formula],
        hidden: tuple[str, ...] = (),
        reducer: Callable[[str, Any], Any] | None = None,
    ) -> None:
        self.values = dict(values)
        self.formulas = formulas
        self.hidden = hidden
        self.reducer = reducer
        self._open: dict[str, None] = {}

    def reducing(self, reducer: Callable[[str, Any], Any] | None) -> "Scope":
        return Scope(self.values, self.formulas, self.hidden, reducer)

    def reduce(self, kind: str, operand: Any) -> Any:
        if self.reducer is None or self._open:
            raise InputError(
                f"{kind}(...) cannot be used here",
                "It belongs directly in the objective, [constraints], [outcomes] or [observe].",
            )
        return self.reducer(kind, operand)

    def __contains__(self, name: str) -> bool:
        return name in self.values or name in self.formulas

    def __getitem__(self, name: str) -> Any:
        if name in self.values:
            return self.values[name]
        if name in self.formulas:
            return self._resolve(name)
        if name in self.hidden:
            raise InputError(f"'{name}' changes with time", "Use only parameters here.")
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        raise unknown("name", name, [*self.values, *self.formulas, *self.hidden])

    def _resolve(self, name: str) -> Any:
        # An explicit stack: a long chain of definitions would overflow Python's.
        stack = [self._enter(name)]
        while stack:
            formula = self.formulas[stack[-1]]
            waiting = (n for n in formula.names if n in self.formulas and n not in self.values)
            if (needed := next(waiting, None)) is not None:
                stack.append(self._enter(needed))
            else:
                self.values[stack[-1]] = formula(self)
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
