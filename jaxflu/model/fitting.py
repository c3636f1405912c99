"""The `[estimate]` and `[observe]` entries of a problem."""

from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, unknown
from . import entries
from .formula import Formula

NOISES = ("normal", "poisson", "negbin", "lognormal")


class Estimate(NamedTuple):
    lower: Formula
    upper: Formula

    @classmethod
    def of(cls, entry: Any) -> "Estimate":
        return cls(*map(Formula.of, entries.pair(entry)))

    def entry(self) -> Any:
        """As written in a problem file."""
        return [self.lower.source, self.upper.source]

    def check(self, scope: Any) -> None:
        if np.any(np.asarray(self.lower(scope)) >= np.asarray(self.upper(scope))):
            raise InputError("the bounds are reversed or equal", "Write [lower, upper].")


class Observation(NamedTuple):
    mean: Formula
    noise: str
    column: str | None  # None for the entry's own key

    @classmethod
    def of(cls, entry: Any) -> "Observation":
        table = entries.record(entry, ("mean", "noise", "column"), required=("mean",))
        noise = entries.text(table.get("noise", "normal"))
        if noise not in NOISES:
            raise unknown("noise", noise, NOISES)
        column = entries.text(table["column"]) if "column" in table else None
        return cls(Formula.of(table["mean"]), noise, column)

    def entry(self) -> Any:
        """As written in a problem file."""
        table = {"mean": self.mean.source, "noise": self.noise}
        return table if self.column is None else table | {"column": self.column}
