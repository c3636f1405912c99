"""Text for the terminal. Users' labels are shown as they are, never as markup or escapes."""

import re
import sys
from collections.abc import Iterable, Sequence

import numpy as np

# The exit status after Ctrl-C.
INTERRUPTED = 130

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def note(message: str) -> None:
    """Progress, assumptions and warnings go to standard error."""
    print(_CONTROL_CHARACTERS.sub("?", message), file=sys.stderr)


def say(message: str) -> None:
    print(_CONTROL_CHARACTERS.sub("?", message))


def cell(value: object) -> str:
    if value is None or isinstance(value, str):
        return _CONTROL_CHARACTERS.sub("?", value or "")
    array = np.asarray(value)
    if array.ndim:
        return ", ".join(map(cell, array))
    if array.dtype == bool:
        return "yes" if array else "no"
    number = float(array)
    return f"{number:.7g}" if abs(number) >= 1e-3 else f"{number:.3g}"


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]], title: str = "") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    body = list(rows)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, heading in enumerate(headings):
        words = all(isinstance(row[index], str | None) for row in body)
        table.add_column(Text(heading), justify="left" if words else "right", overflow="fold")
    for row in body:
        table.add_row(*(Text(cell(value)) for value in row))
    if title:
        say(title)
    Console(width=None if sys.stdout.isatty() else 200).print(table)
