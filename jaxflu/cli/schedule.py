"""The controls that `--control` and `--schedule` prescribe."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from ..errors import InputError, located, unknown
from ..model.problem import spec_of
from . import options
from .terminal import note

if TYPE_CHECKING:
    from ..model.problem import Problem

ControlOption = Annotated[
    list[str] | None,
    typer.Option("--control", metavar="NAME=VALUE", help="Hold a control constant."),
]
ScheduleOption = Annotated[
    Path | None,
    typer.Option(
        "--schedule", metavar="FILE", help="A table of times t, and the controls from each on."
    ),
]

_TIME_COLUMNS = ("t", "time", "day", "days")


def given_controls(
    problem: "Problem", constants: list[str] | None, schedule: Path | None
) -> dict[str, Any]:
    controls = options.assignments("--control", constants)
    tables = {} if schedule is None else _read(problem, schedule)
    for name in tables.keys() & controls.keys():
        raise InputError(f"'{name}' is in both --control and --schedule", "Keep one.")
    return controls | tables


def _read(problem: "Problem", path: Path) -> dict[str, Any]:
    from ..data.table import read_table
    from ..model.spec import entry_names

    spec, table = spec_of(problem), read_table(path)
    for assumed in table.attrs["notes"]:
        note(f"{path}: {assumed}")
    # A solution's trajectory.csv is a schedule too, with compartments and costates beside it.
    states, entries = spec.columns(spec.state_layout), spec.columns(spec.control_layout)
    known = list(dict.fromkeys([*entries, *spec.controls, *states, *_TIME_COLUMNS]))
    with located(str(path)):
        columns: dict[str, np.ndarray] = {}
        for heading in map(str, table.columns):
            alike = [name for name in known if name.casefold() == heading.casefold()]
            name = heading if heading in known else alike[0] if len(alike) == 1 else None
            if heading == table.columns[0] == "T" and "t" not in table.columns:
                # The time in capitals, though the model may have a compartment T.
                name = "t"
            if name is None and table[heading].dtype.kind != "f":
                note(f"{path}: the text in column '{heading}' is ignored")
                continue
            if name is None and not heading.startswith("costate_"):
                raise unknown("column", heading, ["t", *entries])
            if name in columns:
                raise InputError(f"two columns stand for '{name}'", "Keep one.")
            if name is not None and name not in states:
                columns[name] = _numbers(table[heading], heading)
        times = [name for name in _TIME_COLUMNS if name in columns and name not in spec.controls]
        if len(times) != 1 or len(columns) < 2:
            raise InputError(
                "expected one column of times, and at least one of a control",
                f"Head them t, and {', '.join(entries) or 'add [controls] to the problem'}.",
            )
        tables = {}
        for name in spec.controls:
            parts = entry_names(name, spec.control_layout.shape(name), spec.groups)
            if name in columns:
                tables[name] = (columns[times[0]], columns[name])
            elif all(part in columns for part in parts):
                tables[name] = (columns[times[0]], np.column_stack([columns[p] for p in parts]))
            elif any(part in columns for part in parts):
                raise InputError(
                    f"some entries of {name} lack a column", f"Give {', '.join(parts)}."
                )
    return tables


def _numbers(column: Any, heading: str) -> np.ndarray:
    if column.dtype.kind != "f" or not np.isfinite(column).all():
        raise InputError(
            f"column '{heading}' has a cell that is empty or not a number",
            "Fill every cell, and give times in the model's units, counted from 0.",
        )
    return column.to_numpy()
