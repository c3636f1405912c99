"""Chunks gathered into one labelled Dataset, and that Dataset as a flat table."""

import os
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError, JaxfluWarning, unknown
from ..model.spec import entry_names
from .memory import require_room
from .naming import SERIES, TIME_INDEX
from .store import Chunk, Store

NOT_RUN = "not run"
TABLE_ROLES = ("label", "varied", "result", "outcome", "constraint", "check")


def blank(count: int, like: Any) -> np.ndarray:
    """`count` rows shaped as those of `like`, holding no result."""
    fill = {"f": np.nan, "b": False, "i": 0}.get(like.dtype.kind, "")
    dtype = {"f": float, "b": bool, "i": int}.get(like.dtype.kind, object)
    return np.full((count, *like.shape[1:]), fill, dtype)


class Collector:
    """Holds each quantity in one array from the start, so the result is never copied."""

    def __init__(self, manifest: Mapping[str, Any]) -> None:
        self._manifest = manifest
        self._count = manifest["design"]["scenarios"]
        self._variables: Chunk = {}
        self._arrays: dict[str, np.ndarray] = {}
        self.starts: set[int] = set()
        self.rows = 0

    def add(self, start: int, chunk: Chunk) -> None:
        if not self._variables:
            require_room(self._count, sum(each[0].size for each in chunk.values()))
            self._variables = chunk
            self._arrays = {name: blank(self._count, each) for name, each in chunk.items()}
            self._arrays["status"][:] = NOT_RUN
        for name in chunk.keys() & self._arrays.keys():
            values = chunk[name].values
            if values.dtype.kind in "OU":
                # Equal texts share one object, or they would outweigh the numbers.
                codes, texts = pd.factorize(values.astype(object))
                values = np.asarray(texts, dtype=object)[codes]
            self._arrays[name][start : start + len(values)] = values
        self.starts.add(start)
        self.rows += len(chunk["converged"])

    def dataset(self) -> xr.Dataset:
        problem, design = self._manifest["problem"], self._manifest["design"]
        arrays, leading, coordinates = dict(self._arrays), self._leading_axes(), {}
        shape = tuple(len(axis) for axis in leading.values())
        times = _shared_times(arrays)
        if times is not None:
            del arrays["t"]
            coordinates["t"] = xr.Variable("t", times)
        variables: Chunk = {}
        # A stored chunk lists its variables in another order than a fresh one.
        for name in sorted(arrays, key=lambda name: self._variables[name].attrs["position"]):
            like = self._variables[name]
            attrs = {key: value for key, value in like.attrs.items() if key != "position"}
            if name in leading:
                coordinates[name] = xr.Variable(name, leading[name], attrs)
                continue
            own = ["t" if d == TIME_INDEX and times is not None else d for d in like.dims[1:]]
            values = arrays[name].reshape(shape + like.shape[1:])
            home = coordinates if attrs["role"] in ("varied", "label", "time") else variables
            home[name] = xr.Variable([*leading, *own], values, attrs)
        if "scenario" in leading:
            coordinates = {"scenario": xr.Variable("scenario", leading["scenario"])} | coordinates
        if problem["groups"] and any("group" in each.dims for each in self._variables.values()):
            coordinates["group"] = xr.Variable("group", problem["groups"])
        attrs = {"title": problem["title"], "mode": self._manifest["options"]["mode"]}
        attrs |= {"design": design["kind"], "problem": problem["file"] or ""}
        attrs |= {key: design[key] for key in ("samples", "seed") if key in design}
        return xr.Dataset(variables, coordinates, attrs)

    def _leading_axes(self) -> dict[str, np.ndarray]:
        design = self._manifest["design"]
        if design["kind"] != "grid":
            return {"scenario": np.arange(self._count)}
        names = {
            each.attrs["given_name"]: name
            for name, each in self._variables.items()
            if each.attrs["role"] == "varied"
        }
        return {names[name]: np.array(design["axes"][name], float) for name in design["varied"]}


def _shared_times(arrays: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """The times of the trajectories, unless the horizon differs between scenarios."""
    if "t" not in arrays:
        return None
    known = np.flatnonzero(np.isfinite(arrays["t"][:, -1]))
    if not len(known) or np.ptp(arrays["t"][known, -1]):
        return None
    return arrays["t"][known[0]].copy()


def open_sweep(folder: str | os.PathLike[str]) -> xr.Dataset:
    """The result that `sweep(..., out=folder)` stored, even while it is still being written.

    Scenarios that have not finished have the status "not run".
    """
    store = Store.open(Path(folder))
    collector, count = Collector(store.manifest), store.manifest["design"]["scenarios"]
    for start, chunk in store.chunks():
        collector.add(start, chunk)
    if not collector.rows:
        raise InputError("no scenario has finished", "Run the sweep to resume it.", str(folder))
    if collector.rows < count:
        message = f"{folder} holds {collector.rows:,} of {count:,} scenarios; the rest are NaN."
        warnings.warn(message, JaxfluWarning, stacklevel=2)
    return collector.dataset()


def names_with_role(result: xr.Dataset, roles: Collection[str]) -> list[str]:
    if not isinstance(result, xr.Dataset) or "converged" not in result:
        raise InputError(
            "expected the result of a sweep", "Pass what jaxflu.sweep or jaxflu.open_sweep returns."
        )
    return [str(name) for name, each in result.variables.items() if each.attrs.get("role") in roles]


def entries(result: xr.Dataset, names: Collection[str]) -> dict[str, xr.DataArray]:
    """Each number of the named variables over all scenarios: `deaths`, or `deaths[seniors]`."""
    scenarios = result["converged"]
    groups = list(map(str, result["group"].values)) if "group" in result.dims else []
    found = {}
    for name in names:
        variable = result[name]
        own = [dim for dim in variable.dims if dim not in (*scenarios.dims, "t", TIME_INDEX)]
        shape = tuple(variable.sizes[dim] for dim in own)
        spellings = entry_names(name, shape, groups if own == ["group"] else ())
        spread = variable.variable.set_dims({**scenarios.sizes, **variable.sizes})
        for spelling, index in zip(spellings, np.ndindex(shape), strict=True):
            entry = spread.isel(dict(zip(own, index, strict=True)))
            found[spelling] = xr.DataArray(entry.transpose(*scenarios.dims, ...), name=spelling)
    return found


def table(result: xr.Dataset) -> dict[str, np.ndarray]:
    """One row for each scenario, without the trajectories."""
    names = [name for role in TABLE_ROLES for name in names_with_role(result, [role])]
    names.sort(key=lambda name: name in ("iterations", "status"))
    return {name: entry.values.ravel() for name, entry in entries(result, names).items()}


def varied(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """The inputs that differ between the scenarios."""
    inputs = entries(result, names_with_role(result, ["varied"]))
    return {name: each for name, each in inputs.items() if each.max() > each.min()}


def outcome_names(result: xr.Dataset) -> list[str]:
    """The objective or R0, the problem's outcomes, and variables that the user has added."""
    known = names_with_role(result, [*TABLE_ROLES, *SERIES])
    main = [name for name in names_with_role(result, ["result"]) if name in ("objective", "r0")]
    added = [str(name) for name in result.data_vars if name not in known]
    return [*main, *names_with_role(result, ["outcome"]), *added]


def outcome(result: xr.Dataset, name: str | None) -> xr.DataArray:
    """One number for each scenario, NaN where it did not converge; by default the first."""
    usual = entries(result, outcome_names(result))
    if name is None and not usual:
        raise InputError("the problem has no objective and no outcomes", "Add some [outcomes].")
    name = next(iter(usual)) if name is None else name
    numeric = [str(n) for n, each in result.data_vars.items() if each.dtype.kind in "fi"]
    found = usual.get(name, entries(result, numeric).get(name))
    if found is None:
        raise unknown("outcome", name, usual)
    if found.dims != result["converged"].dims:
        raise InputError(
            f"'{name}' changes with time",
            f'Reduce it first, as in result["highest"] = result["{name}"].max("t").',
        )
    return found.where(result["converged"].variable)
