"""A sweep's result as single numbers for each scenario: its inputs, its outcomes, its table."""

from collections.abc import Collection

import numpy as np
import xarray as xr

from ..errors import InputError, unknown
from ..model.axes import labelled_entries
from .chunk import SERIES
from .naming import TIME_INDEX

TABLE_ROLES = (
    *("label", "varied", "result", "outcome", "standard_error"),
    *("decision", "constraint", "check"),
)


def require_result(result: object) -> None:
    if not isinstance(result, xr.Dataset) or "converged" not in result:
        raise InputError(
            "expected the result of a sweep", "Pass what jaxflu.sweep or jaxflu.open_sweep returns."
        )


def names_with_role(result: xr.Dataset, roles: Collection[str]) -> list[str]:
    require_result(result)
    return [str(name) for name, each in result.variables.items() if each.attrs.get("role") in roles]


def heading(result: xr.Dataset, name: str) -> str:
    """A variable's name in tables, which take characters that NetCDF refuses."""
    return str(result.variables[name].attrs.get("heading", name))


def entries(result: xr.Dataset, names: Collection[str]) -> dict[str, xr.Variable]:
    """Each number of the named variables over all scenarios: `deaths`, or `deaths[seniors]`."""
    scenarios = result.variables["converged"]
    found = {}
    for name in names:
        variable = result.variables[name]
        own = [str(d) for d in variable.dims if d not in (*scenarios.dims, "t", TIME_INDEX)]
        shape = tuple(variable.sizes[dim] for dim in own)
        axes = {dim: tuple(map(str, result[dim].values)) for dim in own if dim in result.coords}
        dims = tuple(dim if dim in axes else None for dim in own)
        spellings = labelled_entries(heading(result, name), shape, dims, axes)
        spread = variable.set_dims({**scenarios.sizes, **variable.sizes})
        spread = spread.transpose(*own, *scenarios.dims, ...)
        for spelling, index in zip(spellings, np.ndindex(shape), strict=True):
            attrs = {"variable": name, "heading": spelling}
            found[spelling] = xr.Variable(spread.dims[len(own) :], spread.values[index], attrs)
    return found


def table(result: xr.Dataset) -> dict[str, np.ndarray]:
    """One row for each scenario, without the trajectories."""
    names = [name for role in TABLE_ROLES for name in names_with_role(result, [role])]
    later = ("iterations", "optima", "status")
    names.sort(key=lambda name: name in later and result[name].attrs["role"] == "result")
    return {name: entry.values.ravel() for name, entry in entries(result, names).items()}


def varied(result: xr.Dataset) -> dict[str, xr.Variable]:
    """The inputs that differ between the scenarios."""
    inputs = entries(result, names_with_role(result, ["varied"]))
    return {name: each for name, each in inputs.items() if each.max() > each.min()}


def outcome_names(result: xr.Dataset) -> list[str]:
    """The objective or R0, the outcomes, the decisions, and variables that the user has added."""
    known = names_with_role(result, [*TABLE_ROLES, *SERIES])
    main = [name for name in names_with_role(result, ["result"]) if name in ("objective", "r0")]
    found = [name for role in ("outcome", "decision") for name in names_with_role(result, [role])]
    return [*main, *found, *(str(name) for name in result.data_vars if name not in known)]


def outcome(result: xr.Dataset, name: str | None) -> xr.Variable:
    """One number for each scenario, NaN where it did not converge; by default the first."""
    usual = outcome_names(result)
    if name is None and not usual:
        raise InputError("the problem has no objective and no outcomes", "Add some [outcomes].")
    if name is None:
        found = next(iter(entries(result, usual[:1]).values()))
    else:
        found = _entry(result, str(name), usual)
    if found.dims != result["converged"].dims:
        raise InputError(
            f"'{name}' changes with time",
            f'Reduce it first, as in result["highest"] = result["{name}"].max("t").',
        )
    return found.copy(data=np.where(result["converged"].values, found.values, np.nan))


def _entry(result: xr.Dataset, wanted: str, usual: list[str]) -> xr.Variable:
    numeric = [str(name) for name, each in result.data_vars.items() if each.dtype.kind in "fi"]
    for name in dict.fromkeys([*usual, *numeric]):
        for spelling in (heading(result, name), name):
            if wanted.startswith(spelling):
                entry = heading(result, name) + wanted.removeprefix(spelling)
                if (found := entries(result, [name]).get(entry)) is not None:
                    return found
    raise unknown("outcome", wanted, entries(result, usual))
