"""Reading a problem file."""

import contextlib
import datetime
import os
import re
import tomllib
import unicodedata
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..data.labels import fold
from ..data.text import decode, read_bytes
from ..errors import InputError, located, shorten, warn
from . import build, entries
from .axes import Axes
from .built_in import BUILT_IN, built_in_names, locate
from .problem import Problem
from .writing import dumps, save

__all__ = ["BUILT_IN", "built_in_names", "dumps", "load", "loads", "locate", "save"]

MAX_BYTES = 2 * 2**20
# A saved problem holds its tables in full, one number a line. Those lines are cheap to read.
MAX_BYTES_WITH_TABLES = 64 * 2**20
_NUMBER_LINE = re.compile(r"^ +[-+\d.e]+,\n", re.MULTILINE)
_MAX_REPAIRS = 200
_HEADERS = ("name", "names", "label", "labels", "group", "groups", "state", "region", "code", "x")

# What word processors and PDF files make of TOML's punctuation.
_PASTED = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u200b": ""})
_QUOTES = str.maketrans({"“": '"', "”": '"', "„": '"'})


def load(source: str | os.PathLike[str]) -> Problem:
    """Read a problem file, or a built-in problem by name. No text in it is run as code."""
    path = locate(source)
    with located(str(source)):
        text, encoding = decode(read_bytes(path, MAX_BYTES_WITH_TABLES))
        if len(text) > MAX_BYTES and len(_NUMBER_LINE.sub("", text)) > MAX_BYTES:
            raise InputError(
                f"the file is larger than the limit of {MAX_BYTES // 2**20} MB",
                "Check that it is the right file, or move its tables to files of their own.",
            )
        if not encoding.startswith(("ascii", "utf", "cp1252")):
            message = f"{source} was read as {encoding}. If its text looks wrong, save it as UTF-8."
            warn(message)
        return loads(text, path.parent)


def loads(text: str, folder: Path = Path()) -> Problem:
    """The problem in TOML text, with the tables that it names found in `folder`."""
    keys = _parse(unicodedata.normalize("NFC", text))
    if isinstance(groups := keys.get("groups"), dict):
        keys["groups"] = {}
        for axis in groups:
            with located(f"groups.{shorten(axis)}"):
                keys["groups"][axis] = _labels(axis, groups, folder)
    axes = build.axes_of(keys.get("groups"))
    for section in ("parameters", "initial"):
        if isinstance(table := keys.get(section), dict):
            for name, value in table.items():
                with located(f"{section}.{shorten(name)}"):
                    _require_in_place(name, value)
                    table[name] = _numbers(name, value, folder, axes)
    return Problem(**keys)


def _parse(text: str) -> dict[str, Any]:
    # The text is tried as it stands first, so that labels keep their typography.
    plain = text.translate(_PASTED)
    for attempt in (text, plain, plain.translate(_QUOTES)):
        with contextlib.suppress(ValueError, RecursionError):
            return tomllib.loads(attempt)
    # Curly quotes are right inside a title and wrong around a formula, so mend line by line.
    lines = plain.split("\n")
    for _ in range(_MAX_REPAIRS):
        try:
            return tomllib.loads("\n".join(lines))
        except RecursionError:
            raise InputError(
                "brackets are nested too deeply", "An array needs four levels at most."
            ) from None
        except ValueError as error:
            cause = shorten(error, 200)
        found = re.search(r"at line (\d+)", cause)
        index = int(found[1]) - 1 if found else len(lines) - 1
        if lines[index] == (mended := lines[index].translate(_QUOTES)):
            break
        lines[index] = mended
    remedy = "Formulas and text need straight quotes; decimals need a point."
    if found:
        written = text.split("\n")[index]
        cause += f": {shorten(written)!r}"
    if "overwrite" in cause or "twice" in cause:
        cause = f"a name is used twice. {cause}"
        remedy = "Keep one of them."
    raise InputError(f"not valid TOML: {cause}", remedy)


def _require_in_place(name: str, value: object) -> None:
    misplaced = name in ("minimize", "maximize", "infected", "groups")
    misplaced |= name == "start_date" and isinstance(value, datetime.date)
    misplaced |= name == "time_unit" and value in ("hours", "days", "weeks", "months", "years")
    if misplaced and not isinstance(value, dict | float | int):
        raise InputError(
            f"'{name}' stands under a [section], which makes it one of that section's entries",
            "Move it above the first section.",
        )


def _numbers(name: str, value: object, folder: Path, axes: Axes) -> object:
    """The entry, with `{ file = ... }` replaced by the labelled numbers in that file."""
    if not isinstance(value, dict) or "values" in value or "r0" in value:
        return value
    # Most problems name no table, and are spared the import.
    from ..data.labelled import read_labelled

    known = ("file", "column", "sheet", "axes", "weights", "r0")
    entry = dict(entries.record(value, known, required=("file",)))
    stated: dict[str, Any] = {key: entry.pop(key) for key in ("axes", "weights") if key in entry}
    path, column, sheet = _source(entry, folder)
    table = read_labelled(path, column, sheet, axes=axes.values())
    for note in table.notes:
        # The separator is plain to see, and nothing was assumed.
        if not note.startswith("Columns are separated"):
            warn(f"{name}, from {path.name}: {note}")
    return {"values": table} | stated if stated else table


def _labels(axis: str, groups: dict[str, object], folder: Path) -> object:
    """An axis's labels, which for `{ file = ... }` are a column of that file or its header."""
    if not isinstance(value := groups[axis], dict):
        return value
    from ..data.grid import load_grid
    from ..data.labelled import read_labelled
    from ..data.totals import without_total_rows

    entry = dict(entries.record(value, ("file", "column", "sheet", "header"), required=("file",)))
    if not isinstance(header := entry.pop("header", False), bool):
        raise entries.expected("true or false", header, "header = true")
    path, column, sheet = _source(entry, folder)
    with located(str(path)):
        grid = load_grid(path, sheet)
        own = [name for name in grid.columns if fold(name) == fold(axis)]
        texts = [name for name in grid.columns if not grid.is_numeric(name)]
        name = grid.match(column) if column else [*own, *texts, *grid.columns][0]
    # A first column called "place" says that the ages are in the header.
    if header or (not column and not own and fold(name) in map(fold, groups)):
        if columns := read_labelled(path, None, sheet).columns:
            return columns
        raise InputError(f"{path.name} has no header above a matrix", "List the labels here.")
    if not column and not own and list(groups.values()).count(value) > 1:
        raise InputError(
            "two axes would take their labels from one column",
            "Add header = true to the one whose labels are in the first row.",
        )
    counts = [other for other in grid.columns if other not in (name, *texts)]
    groups_only = without_total_rows(replace(grid, notes=[]), [name], counts, lambda _: False)
    for note in groups_only.notes:
        warn(f"{axis}, from {path.name}: {note}")
    labels = groups_only.columns[name]
    is_header = column or fold(axis) in fold(name) or fold(name) in _HEADERS
    if len(grid.columns) == 1 and grid.has_header and not is_header:
        message = f'{path.name}: "{name}" was taken for a label. If it is a header, add column.'
        warn(message)
        labels = (name, *labels)
    if not all(labels):
        raise InputError("a label is missing", "Fill in the cell, or name another column.")
    return list(dict.fromkeys(labels))


def _source(entry: dict[str, object], folder: Path) -> tuple[Path, str | None, str | None]:
    texts = {key: entries.text(each) for key, each in entry.items()}
    path = folder / texts["file"]
    # A built-in problem that was copied with `jaxflu show` still finds its tables.
    if not os.path.exists(path) and texts["file"] in {each.name for each in BUILT_IN.iterdir()}:
        path = BUILT_IN / texts["file"]
    return path, texts.get("column"), texts.get("sheet")
