"""The `[controls]`, `[events]` and `[rules]` entries of a problem."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from ..errors import InputError, located
from . import entries
from .formula import Formula

_UNBOUNDED = (-np.inf, np.inf)
_OPTIONS = ("off", "rate", "levels", "hold")


class Control(NamedTuple):
    """A control as it was written. `dynamics.control_values` gives the bounds that hold.

    With `levels`, the bounds are optional: they are infinite unless given, and set the shape.
    """

    lower: Formula
    upper: Formula
    off: Formula | None
    rate: Formula | None = None
    levels: Formula | None = None
    hold: Formula | None = None
    axes: tuple[str, ...] | None = None

    @classmethod
    def of(cls, entry: object) -> "Control":
        given = entry if isinstance(entry, Mapping) else {"bounds": entries.pair(entry)}
        required = ("bounds",) if given.get("levels") is None else ()
        table = entries.record(given, ("bounds", *_OPTIONS, "axes"), required)
        if table.get("hold") is not None and required:
            raise InputError("hold needs levels", "Add levels = [0, 0.5, 1], or use rate.")
        bounds = _UNBOUNDED if table.get("bounds") is None else entries.pair(table["bounds"])
        lower, upper = map(Formula.of, bounds)
        off, rate, levels, hold = (_formula(table, key) for key in _OPTIONS)
        axes = None if table.get("axes") is None else entries.axis_names(table["axes"])
        return cls(lower, upper, off, rate, levels, hold, axes)

    @property
    def formulas(self) -> list[Formula]:
        return [part for part in self if isinstance(part, Formula)]

    def entry(self) -> object:
        """As written in a problem file."""
        bounds = [self.lower.source, self.upper.source]
        options = {key: part for key in (*_OPTIONS, "axes") if (part := getattr(self, key))}
        if self.levels and tuple(bounds) == _UNBOUNDED:
            return options
        return {"bounds": bounds, **options} if options else bounds

    def __repr__(self) -> str:
        return entries.brief_repr(self, always=3)


class Event(NamedTuple):
    """An instant flow of `amount` at each of the times `at`.

    What `at(x, time)` is lowered to has neither end, and only keeps the value that it `reads`.
    """

    at: Formula
    from_: str | None
    to: str | None
    amount: Formula
    # The name of an internal definition, and its shape.
    reads: str | None = None
    shape: tuple[int, ...] | None = None

    @classmethod
    def of(cls, entry: object) -> "Event":
        table = entries.movement(entry, ("at", "from", "to", "amount"), required=("at", "amount"))
        return cls(Formula.of(table["at"]), table["from"], table["to"], Formula.of(table["amount"]))

    @property
    def compartment(self) -> str:
        """One of its ends, or what it reads. The event shares its shape."""
        return self.from_ or self.to or self.reads or ""

    def entry(self) -> object:
        """As written in a problem file."""
        return {"at": self.at, "from": self.from_, "to": self.to, "amount": self.amount}

    def __repr__(self) -> str:
        return entries.brief_repr(self, always=4)


class SteppingRule(NamedTuple):
    """A control steps between `values`, as the formula `watch` passes `on` and `off`."""

    watch: Formula
    on: Formula
    values: Formula
    off: Formula | None = None
    review: Formula | None = None
    hold: Formula | None = None

    def entry(self) -> dict[str, Formula | None]:
        """As written in a problem file."""
        return self._asdict()


# A formula is the control's value itself, before that is cut to its bounds.
Rule: TypeAlias = Formula | SteppingRule


def rule_of(entry: object) -> Rule:
    """The rule that a file or a caller gave."""
    if not isinstance(entry, Mapping):
        return Formula.of(entry)
    table = entries.record(entry, SteppingRule._fields, required=("watch", "on", "values"))
    return SteppingRule(**{key: _formula(table, key) for key in table})  # type: ignore[arg-type]


def formulas_of(rule: Rule) -> list[Formula]:
    """Every formula in a rule."""
    return [rule] if isinstance(rule, Formula) else [part for part in rule if part is not None]


def _formula(table: Mapping[str, object], key: str) -> Formula | None:
    with located(key):
        return None if table.get(key) is None else Formula.of(table[key])
