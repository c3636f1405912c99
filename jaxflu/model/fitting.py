"""The `[estimate]`, `[observe]` and `[priors]` entries of a problem."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Self, TypeAlias

from jaxtyping import Array

from ..errors import InputError, unknown
from . import entries
from .formula import Formula

NOISES = ("normal", "poisson", "negbin", "lognormal", "binomial")

Prior: TypeAlias = str | Callable[[Array], Array]


class Bounds(NamedTuple):
    """The range of a decision."""

    lower: Formula
    upper: Formula

    @classmethod
    def of(cls, entry: object) -> Self:
        return cls(*map(Formula.of, entries.pair(entry)))

    def entry(self) -> list[object]:
        """As written in a problem file."""
        return [self.lower.source, self.upper.source]


class Estimate(Bounds):
    """The range of an estimated value. The digests of stored sweeps hold this class's name."""


class Observation(NamedTuple):
    """A measured series. A vector mean has a tuple of columns, one for each of its entries."""

    mean: Formula
    noise: str
    column: str | tuple[str, ...] | None  # None for the entry's own key
    trials: str | tuple[str, ...] | None = None  # the column of totals, for binomial noise
    delay: str | None = None  # a distribution such as "gamma(3, 0.5)", which a fit reads and checks

    @classmethod
    def of(cls, entry: object) -> "Observation":
        table = entries.record(entry, cls._fields, required=("mean",))
        noise = entries.text(table.get("noise", "normal"))
        if noise not in NOISES:
            raise unknown("noise", noise, NOISES)
        column, trials = (_columns(table.get(key)) for key in ("column", "trials"))
        if noise == "binomial" and trials is None:
            raise InputError(
                "binomial noise needs the number of trials",
                'Name the column of totals, as in trials = "tests".',
            )
        if noise != "binomial" and trials is not None:
            raise InputError(f"{noise} noise has no trials", 'Write noise = "binomial".')
        if isinstance(column, tuple) and len(set(column)) < len(column):
            raise InputError("a column is listed twice", "List each one once.")
        if not isinstance(delay := table.get("delay"), str | None):
            raise entries.expected("a distribution of delays", delay, 'delay = "gamma(3, 0.5)"')
        mean = Formula.of(table["mean"])
        return cls(mean=mean, noise=noise, column=column, trials=trials, delay=delay)

    def entry(self) -> dict[str, object]:
        """As written in a problem file."""
        table = self._asdict() | {"mean": self.mean.source}
        return {key: value for key, value in table.items() if value is not None}

    def __repr__(self) -> str:
        return entries.brief_repr(self, always=3)


def _columns(value: object) -> str | tuple[str, ...] | None:
    if isinstance(value, list | tuple) and value:
        return tuple(map(entries.text, value))
    return None if value is None else entries.text(value)


def prior(entry: object) -> Prior:
    """Text such as "normal(0.4, 0.1)", or a log-density. A fit reads and checks it."""
    if isinstance(entry, str) or callable(entry):
        return entry
    raise entries.expected("a distribution", entry, 'it in quotes, as in "normal(0.4, 0.1)"')


def flattened(priors: object) -> object:
    """TOML reads in_bed.k without quotes as a table in a table."""
    if not isinstance(priors, Mapping):
        return priors
    flat: dict[str, object] = {}
    for name, entry in priors.items():
        nested = isinstance(entry, Mapping) and entry
        inner = {f"{name}.{key}": each for key, each in entry.items()} if nested else {name: entry}
        for twice in flat.keys() & inner.keys():
            raise InputError(f"'{twice}' has two priors", "Keep one.", "priors")
        flat |= inner
    return flat
