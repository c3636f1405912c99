"""Text for the terminal. Users' labels are shown as they are, never as markup or escapes."""

import contextlib
import os
import re
import sys
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..errors import InputError

# The exit status after Ctrl-C.
INTERRUPTED = 130

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def note(message: str) -> None:
    """Progress, assumptions and warnings go to standard error."""
    print(_CONTROL_CHARACTERS.sub("?", message), file=sys.stderr)


@contextlib.contextmanager
def standard_output() -> Iterator[None]:
    """Flush what is printed inside, and turn a failure such as a full disk into a plain error."""
    try:
        yield
        print(end="", flush=True)
    except BrokenPipeError:
        raise  # The reader has seen enough, as `head` does. Typer ends quietly.
    except OSError as error:
        # Python would fail again at its exit, on the text that is still in the buffer.
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        raise InputError(
            f"cannot write to standard output: {error.strerror or error}",
            "Free some space, or send the output elsewhere.",
        ) from None


def say(message: str) -> None:
    with standard_output():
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
    with standard_output():
        Console(width=None if sys.stdout.isatty() else 200).print(table)
