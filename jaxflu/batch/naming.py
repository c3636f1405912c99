"""Names for a result's variables. Users' names may clash with ours, or be refused by NetCDF."""

from collections.abc import Mapping

import xarray as xr

from ..integrate.tables import netcdf_name
from ..model.axes import Axes, Dims, labelled_entries
from .chunk import SERIES, Chunk, Key, Quantity

# The dimension of a trajectory's times until they prove to be the same in every scenario.
TIME_INDEX = "t_index"
# The order of a result's variables. In a clash, the earlier role keeps the plain name.
_ROLES = (
    *("result", "time", "varied", "outcome", "decision", "label"),
    *(*SERIES, "constraint", "check", "standard_error"),
)
_RESULTS = ("objective", "r0", "converged", "status", "iterations", "optima")
_DIMENSIONS = ("scenario", "t", TIME_INDEX)
_ALWAYS_PREFIXED = ("costate", "constraint", "check")
# This name was free for users in the first release, so it yields to theirs.
_YIELDS = Key("result", "optima")


def axis_dimensions(axes: Axes) -> dict[str, tuple[str, str]]:
    """Each axis's dimension, and the one for its second use in a matrix such as the contacts."""
    taken = {*_DIMENSIONS, *_RESULTS}
    found = {}
    for axis in axes:
        name = _storable(axis)
        while {name, f"{name}_2"} & taken:
            name = f"group_{name}"
        found[axis] = (name, f"{name}_2")
        taken.update(found[axis])
    return found


def named(chunk: Chunk, axes: Axes) -> dict[str, xr.Variable]:
    """The quantities as variables, in their order, under names that differ and can be stored."""
    dimensions = axis_dimensions(axes)
    keys = sorted(chunk, key=_rank)
    taken = {*_DIMENSIONS, *(first for first, _ in dimensions.values())}
    for each in chunk.values():
        taken.update(
            dimensions[axis][1] for axis in each.dims if axis and each.dims.count(axis) > 1
        )
    variables = {}
    for key in sorted(keys, key=lambda key: key == _YIELDS or _storable(key.name) != key.name):
        quantity = chunk[key]
        heading = _wanted(key)
        shape = quantity.values.shape[1 + key.over_time :]
        while True:
            name = _storable(heading)
            own = _own_dimensions(name, quantity.dims, dimensions)
            # The columns that a vector gets in a table must be free too.
            needed = {name, heading, *labelled_entries(heading, shape, quantity.dims, axes)}
            needed |= {dim for dim, axis in zip(own, quantity.dims, strict=True) if not axis}
            if key.role == "time" or (heading and not needed & taken):
                break
            heading = f"{key.role}_{heading}"
        taken |= needed
        attrs = {"role": key.role, "given_name": key.name}
        attrs |= {"heading": heading} if heading != name else {}
        attrs |= {"long_name": quantity.label} if quantity.label else {}
        leading = ["scenario", *([TIME_INDEX] if key.over_time else [])]
        variables[key] = name, xr.Variable(leading + own, quantity.values, attrs)
    return dict(variables[key] for key in keys)


def unnamed(variables: Mapping[str, xr.Variable], axes: Axes) -> Chunk:
    """The inverse of `named`."""
    axis_of = {dim: axis for axis, both in axis_dimensions(axes).items() for dim in both}
    chunk = {}
    for each in variables.values():
        key = Key(each.attrs["role"], each.attrs["given_name"])
        dims = tuple(axis_of.get(str(dim)) for dim in each.dims[1 + key.over_time :])
        chunk[key] = Quantity(each.values, dims, each.attrs.get("long_name"))
    return chunk


def renamings(result: xr.Dataset) -> list[str]:
    """A phrase for each variable that could not have the name that its user expects."""
    keys = {
        name: Key(each.attrs["role"], each.attrs["given_name"])
        for name, each in result.variables.items()
        if "role" in each.attrs
    }
    return [
        f"{key.role} {key.name} is called {name}"
        for name, key in keys.items()
        if name != _wanted(key)
    ]


def _rank(key: Key) -> tuple[int, int]:
    return _ROLES.index(key.role), _RESULTS.index(key.name) if key.role == "result" else 0


def _wanted(key: Key) -> str:
    if key.role in ("standard_error", "course_error"):
        return f"{key.name}_standard_error"
    return f"{key.role}_{key.name}" if key.role in _ALWAYS_PREFIXED else key.name


def _storable(name: str) -> str:
    # NetCDF 4 takes any name that a formula can hold, so those stay as users wrote them.
    return name if name.isidentifier() and len(name.encode()) <= 200 else netcdf_name(name)


def _own_dimensions(name: str, dims: Dims, dimensions: Mapping[str, tuple[str, str]]) -> list[str]:
    return [
        dimensions[axis][axis in dims[:at]] if axis else f"{name}_entry{at + 1 if at else ''}"
        for at, axis in enumerate(dims)
    ]
