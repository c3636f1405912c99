"""Chunks gathered into one labelled Dataset."""

import dataclasses
import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ..designs.memory import require_room
from ..errors import InputError, warn
from .chunk import CONVERGED, STATUS, Chunk, Key, blank
from .manifest import Manifest, axes_of
from .naming import TIME_INDEX, axis_dimensions, named
from .store import Store

NOT_RUN = "not run"


class Collector:
    """Holds each quantity in one array from the start, so the result is never copied.

    A chunk may lack some quantities, if all of its scenarios failed or an earlier release wrote it.
    """

    def __init__(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self._count = manifest["design"]["scenarios"]
        self._whole: Chunk = {}
        # The first chunk that has a quantity places and labels it, whichever finishes first.
        self._places: dict[Key, tuple[int, int]] = {}
        self.starts: set[int] = set()
        self.rows = 0

    def add(self, start: int, chunk: Chunk) -> None:
        if chunk.keys() - self._whole.keys():
            require_room(self._count, sum(each.values[:1].size for each in chunk.values()))
        for position, (key, each) in enumerate(chunk.items()):
            values = each.values
            if key in self._whole:
                whole = self._whole[key].values
            else:
                whole = blank(self._count, values)
                if key == STATUS:
                    whole[:] = NOT_RUN
            if key not in self._whole or start < self._places[key][0]:
                self._whole[key] = dataclasses.replace(each, values=whole)
                self._places[key] = (start, position)
            if values.dtype.kind in "OU":
                # Equal texts share one object, or they would outweigh the numbers.
                codes, texts = pd.factorize(values.astype(object))
                values = np.asarray(texts, dtype=object)[codes]
            whole[start : start + len(values)] = values
        if start not in self.starts:
            self.starts.add(start)
            self.rows += len(chunk[CONVERGED].values)

    def dataset(self) -> xr.Dataset:
        problem = self._manifest["problem"]
        design = self._manifest["design"]
        axes = axes_of(self._manifest)
        keys = sorted(self._whole, key=self._places.__getitem__)
        flat = named({key: self._whole[key] for key in keys}, axes)
        leading = self._leading_axes(flat)
        coordinates = {}
        variables: dict[str, xr.Variable] = {}
        shape = tuple(len(axis) for axis in leading.values())
        times = _shared_times(flat["t"].values) if "t" in flat else None
        if times is not None:
            del flat["t"]
            coordinates["t"] = xr.Variable("t", times)
        for name, each in flat.items():
            if name in leading:
                coordinates[name] = xr.Variable(name, leading[name], each.attrs)
                continue
            own = ["t" if d == TIME_INDEX and times is not None else d for d in each.dims[1:]]
            values = each.values.reshape(shape + each.shape[1:])
            home = coordinates if each.attrs["role"] in ("varied", "label", "time") else variables
            home[name] = xr.Variable([*leading, *own], values, each.attrs)
        if "scenario" in leading:
            coordinates = {"scenario": xr.Variable("scenario", leading["scenario"])} | coordinates
        used = {dim for each in flat.values() for dim in each.dims}
        for axis, both in axis_dimensions(axes).items():
            coordinates |= {dim: xr.Variable(dim, list(axes[axis])) for dim in both if dim in used}
        attrs = {"title": problem["title"], "mode": self._manifest["options"]["mode"]}
        attrs |= {"design": design["kind"], "problem": problem["file"] or ""}
        attrs |= {key: design[key] for key in ("samples", "seed") if key in design}
        if "runs" in (options := self._manifest["options"]):
            attrs |= {"runs": options["runs"], "seed_of_runs": options["seed"]}
        attrs |= {key: problem[key] for key in ("time_unit",) if problem.get(key)}
        return xr.Dataset(variables, coordinates, attrs)

    def _leading_axes(self, flat: dict[str, xr.Variable]) -> dict[str, np.ndarray]:
        design = self._manifest["design"]
        if design["kind"] != "grid":
            return {"scenario": np.arange(self._count)}
        names = {
            each.attrs["given_name"]: name
            for name, each in flat.items()
            if each.attrs["role"] == "varied"
        }
        return {names[name]: np.array(design["axes"][name], float) for name in design["varied"]}


def _shared_times(times: np.ndarray) -> np.ndarray | None:
    """The times of the trajectories, unless the horizon differs between scenarios."""
    known = np.flatnonzero(np.isfinite(times[:, -1]))
    if not len(known) or np.ptp(times[known, -1]):
        return None
    return times[known[0]].copy()


def open_sweep(folder: str | os.PathLike[str]) -> xr.Dataset:
    """The result that `sweep(..., out=folder)` stored, even while it is still being written.

    Scenarios that have not finished have the status "not run".
    """
    store = Store.open(Path(folder))
    collector = Collector(store.manifest)
    count = store.manifest["design"]["scenarios"]
    for start, chunk in store.chunks():
        collector.add(start, chunk)
    if not collector.rows:
        raise InputError("no scenario has finished", "Run the sweep to resume it.", str(folder))
    if collector.rows < count:
        message = f"{folder} holds {collector.rows:,} of {count:,} scenarios; the rest are NaN."
        warn(message)
    return collector.dataset()
