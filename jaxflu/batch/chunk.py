"""The results of some scenarios, with each quantity known by its role and its own name."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..model.axes import Dims
from ..model.spec import Spec

SERIES = ("state", "control", "costate", "course_error")
CONSTRAINT_FIELDS = ("value", "limit", "violation", "binding", "shadow_price")
_LABELLED = ("varied", "outcome", "decision", "state", "control")


# Not a named tuple, which Dask would send back as a plain one.
@dataclass(frozen=True)
class Key:
    role: str
    name: str

    @property
    def over_time(self) -> bool:
        return self.role in (*SERIES, "time")


CONVERGED = Key("result", "converged")
STATUS = Key("result", "status")


@dataclass(frozen=True)
class Quantity:
    """`values` has a row for each scenario, then any times, then a dimension for each of `dims`."""

    values: np.ndarray
    dims: Dims = ()
    label: str | None = None


# One array for each name or quantity, with one row for each scenario.
Values: TypeAlias = dict[str, np.ndarray]
Columns: TypeAlias = dict[Key, np.ndarray]
Chunk: TypeAlias = dict[Key, Quantity]


def blank(count: int, like: np.ndarray) -> np.ndarray:
    """`count` rows shaped as those of `like`, holding no result."""
    fill = {"f": np.nan, "b": False, "i": 0}.get(like.dtype.kind, "")
    dtype = {"f": float, "b": bool, "i": int}.get(like.dtype.kind, object)
    return np.full((count, *like.shape[1:]), fill, dtype)


def described(spec: Spec, columns: Columns) -> Chunk:
    """The columns with the axes and the labels that the problem gives them."""
    chunk = {}
    for key, values in columns.items():
        name = key.name
        if key.role == "constraint":
            field = next((field for field in CONSTRAINT_FIELDS if name.endswith(f"_{field}")), "")
            name = name.removesuffix(f"_{field}")
        dims = spec.dims(name, values.shape[1 + key.over_time :])
        chunk[key] = Quantity(
            values, dims, spec.labels.get(name) if key.role in _LABELLED else None
        )
    return chunk
