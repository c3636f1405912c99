"""Names for a result's variables. Users' names may clash with ours and with each other."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..errors import JaxfluWarning
from ..model.spec import Spec, entry_names

# The dimension of a trajectory's times until they prove to be the same in every scenario.
TIME_INDEX = "t_index"
SERIES = ("state", "control", "costate")
# In a clash, the earlier role keeps the plain name.
_PRECEDENCE = ("result", "time", "varied", "outcome", "label", *SERIES, "constraint", "check")
_ALWAYS_PREFIXED = ("costate", "constraint", "check")


# Not a named tuple, which Dask would send back as a plain one.
@dataclass(frozen=True)
class Key:
    role: str
    name: str


# One array for each quantity, with one row for each scenario.
Columns = dict[Key, Any]


class Naming:
    """The name, dimensions and attributes of each quantity in a result."""

    def __init__(self, spec: Spec, columns: Mapping[Key, np.ndarray]) -> None:
        self._groups = spec.groups
        self._taken = {"scenario", "t", TIME_INDEX, *(["group"] if spec.groups else [])}
        self._variables: dict[Key, tuple[str, list[str], dict[str, Any]]] = {}
        renamed = []
        for key in sorted(columns, key=lambda key: _PRECEDENCE.index(key.role)):
            leading = ["scenario", *([TIME_INDEX] if key.role in (*SERIES, "time") else [])]
            shape = columns[key].shape[len(leading) :]
            wanted = f"{key.role}_{key.name}" if key.role in _ALWAYS_PREFIXED else key.name
            name = wanted if key.role == "time" else self._claim(wanted, key.role, shape)
            attrs = {"role": key.role, "given_name": key.name, "position": len(self._variables)}
            if key.role in ("varied", "outcome", "state", "control") and key.name in spec.labels:
                attrs["long_name"] = spec.labels[key.name]
            self._variables[key] = (name, leading + self._dims(name, shape), attrs)
            if name != wanted:
                renamed.append(f"{key.role} {key.name} is called {name}")
        if renamed:
            message = f"To keep names apart in the result, {', '.join(renamed)}."
            warnings.warn(message, JaxfluWarning, stacklevel=2)

    def _dims(self, name: str, shape: tuple[int, ...]) -> list[str]:
        if shape == (len(self._groups),):
            return ["group"]
        return [f"{name}_entry{axis + 1 if axis else ''}" for axis in range(len(shape))]

    def _claim(self, name: str, role: str, shape: tuple[int, ...]) -> str:
        while True:
            # The columns that a vector gets in a table must be free too.
            needed = {name, *entry_names(name, shape, self._groups), *self._dims(name, shape)}
            if shape == (len(self._groups),) and name != "group":
                needed.remove("group")
            if name and not needed & self._taken:
                self._taken |= needed
                return name
            name = f"{role}_{name}"

    def labelled(self, columns: Mapping[Key, np.ndarray]) -> dict[str, xr.Variable]:
        named = ((*self._variables[key], values) for key, values in columns.items())
        return {name: xr.Variable(dims, values, attrs) for name, dims, attrs, values in named}
