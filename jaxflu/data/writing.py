"""CSV and JSON that other programs read as meant."""

import csv
import json
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TextIO

import numpy as np


def strict_json(value: object) -> str:
    """JSON with null for NaN and infinity, which the standard lacks."""
    return json.dumps(_plain(value), indent=2, allow_nan=False)


def _plain(value: object) -> object:
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _cell(value: object) -> object:
    if isinstance(value, str):
        # A spreadsheet would run such text as a formula.
        runs = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
        return f"'{value}" if runs else value
    return "" if isinstance(value, float) and math.isnan(value) else value


def write_rows(
    file: TextIO, columns: Mapping[str, Iterable[object]], *, header: bool = True
) -> None:
    """Columns as CSV, with every digit kept, NaN left empty, and text that stays text."""
    writer = csv.writer(file, lineterminator="\n")
    if header:
        writer.writerow(map(_cell, columns))
    cells = (np.asarray(c).tolist() if hasattr(c, "__array__") else c for c in columns.values())
    writer.writerows(map(_cell, row) for row in zip(*cells, strict=True))


def write_csv(path: Path, columns: Mapping[str, Iterable[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        write_rows(file, columns)
