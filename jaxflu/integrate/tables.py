"""A trajectory's arrays under their axes' labels, as long tables or as an xarray Dataset."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..model.axes import GROUP, Axes, Dims, labelled_entries
from ..model.dates import Calendar

if TYPE_CHECKING:
    import xarray

# The names of NetCDF's types, and the attributes that it, HDF5 or xarray keep for themselves.
_RESERVED = re.compile(
    r"byte|char|u?short|u?int(64)?|float|real|double|bool|string|coordinates"
    r"|CLASS|NAME|(DIMENSION|REFERENCE)_LIST"
)
_LONGEST_NAME = 200  # bytes; NetCDF allows 256


class Quantity(NamedTuple):
    """An array, with the axis of each dimension other than time."""

    values: np.ndarray
    dims: Dims
    label: str = ""


def netcdf_name(name: str) -> str:
    """The name itself if both NetCDF 3 and 4 allow it, or else a similar one that they do."""
    name = re.sub(r" ?/ ?", "_per_", unicodedata.normalize("NFC", name))
    name = name.encode(errors="replace")[:_LONGEST_NAME].decode(errors="ignore")
    name = re.sub(r"[\x00-\x1f\x7f']| $", "_", name)
    if not re.match(r"[^\x00-\x7f]|[A-Za-z0-9]", name):
        # Names that start with an underscore belong to the format.
        name = f"x{name}"
    return f"{name}_" if _RESERVED.fullmatch(name) else name


def claim(name: str, taken: set[str]) -> str:
    """The name, with underscores added until it is not among those taken, which it joins."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def _netcdf_names(names: Mapping[str, object], taken: set[str]) -> dict[str, str]:
    """Distinct names for a file. One that needs no change has the first claim."""
    order = sorted(names, key=lambda name: netcdf_name(name) != name)
    return {name: claim(netcdf_name(name), taken) for name in order}


def time_columns(
    ts: np.ndarray, calendar: Calendar | None, names: set[str], ends: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """The time of each row, the end of its period if it has one, and its date if that is known."""
    columns = {"t": ts} | ({} if ends is None else {"until": ends})
    columns |= {"date": calendar.dates(ts)} if calendar else {}
    taken = set(names)
    return {claim(key, taken): values for key, values in columns.items()}


def pooled(quantity: Quantity, kept: Sequence[str], pool: Callable[..., np.ndarray]) -> Quantity:
    """A series with the groups of all but the `kept` axes pooled."""
    gone = tuple(1 + index for index, dim in enumerate(quantity.dims) if dim not in kept)
    dims = tuple(dim for dim in quantity.dims if dim in kept)
    return Quantity(pool(quantity.values, axis=gone), dims, quantity.label)


def wide_table(
    times: Mapping[str, np.ndarray], series: Mapping[str, Quantity], axes: Axes
) -> dict[str, np.ndarray]:
    """The `time_columns`, and a column for each entry of each series."""
    columns = dict(times)
    for name, (values, dims, _) in series.items():
        names = labelled_entries(name, values.shape[1:], dims, axes)
        columns |= zip(names, values.reshape(len(values), -1).T, strict=True)
    return columns


def long_tables(
    times: Mapping[str, np.ndarray], series: Mapping[str, Quantity], axes: Axes
) -> dict[tuple[str, ...], dict[str, np.ndarray]]:
    """For each combination of named axes, a table with the `time_columns` and one for each axis."""
    tables: dict[tuple[str, ...], dict[str, np.ndarray]] = {}
    for name, (values, dims, _) in series.items():
        named = tuple(dim for dim in dims if dim and dim != GROUP)
        if named and len(named) == len(dims):
            if named not in tables:
                taken = {*series, *times}
                rows, *places = (each.ravel() for each in np.indices(values.shape))
                tables[named] = {key: column[rows] for key, column in times.items()}
                for dim, indices in zip(named, places, strict=True):
                    tables[named][claim(dim, taken)] = np.array(axes[dim])[indices]
            tables[named][name] = values.ravel()
    return tables


def dataset(
    ts: np.ndarray,
    series: Mapping[str, Quantity],
    results: Mapping[str, Quantity],
    axes: Axes,
    facts: Mapping[str, str | int],
    time_unit: str,
    calendar: Calendar | None = None,
) -> "xarray.Dataset":
    """`series` become variables. So do the `results` that are matrices or run over a named axis;
    the rest join the `facts` as attributes."""
    import xarray

    taken = {"t"}
    dimensions = _netcdf_names(axes, taken)
    coordinates = {
        dimensions[axis]: xarray.Variable(dimensions[axis], list(labels))
        for axis, labels in axes.items()
    }
    # As `units`, "days" would make xarray read the times back as durations.
    coordinates["t"] = xarray.Variable(
        "t", ts, {"long_name": f"Time ({time_unit})"} if time_unit else {}
    )

    def variable(name: str, given: str, quantity: Quantity, leading: list[str]) -> xarray.Variable:
        dims = list(leading)
        for axis in quantity.dims:
            dim = dimensions[axis] if axis else claim(f"{name}_entry", taken)
            if axis and dim in dims:
                dim = claim(f"{name}_{dim}", taken)
                coordinates[dim] = xarray.Variable(dim, list(axes[axis]))
            dims.append(dim)
        attributes = {"long_name": quantity.label} if quantity.label else {}
        attributes |= {"given_name": given} if given != name else {}
        return xarray.Variable(dims, quantity.values, attributes)

    arrays = {n: q for n, q in results.items() if len(q.dims) > 1 or set(q.dims) - {None, GROUP}}
    variables = {}
    for quantities, leading in ((series, ["t"]), (arrays, [])):
        names = _netcdf_names(quantities, taken)
        for given, quantity in quantities.items():
            variables[names[given]] = variable(names[given], given, quantity, leading)
    if calendar:
        days = calendar.dates(ts).astype("datetime64[ns]")
        coordinates[claim("date", taken)] = xarray.Variable("t", days)
    rest = {name: each.values[()] for name, each in results.items() if name not in arrays}
    names = _netcdf_names(rest, set(facts))
    return xarray.Dataset(
        variables, coordinates, {names[n]: v for n, v in rest.items()} | {**facts}
    )
