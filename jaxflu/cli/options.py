"""The options that the commands share, and their parsing."""

import enum
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError, located, shorten

if TYPE_CHECKING:
    from ..model.problem import Problem


class FigureFormat(enum.StrEnum):
    png = "png"
    pdf = "pdf"
    svg = "svg"


ProblemArgument = Annotated[
    str, typer.Argument(metavar="PROBLEM", help="A built-in name or a problem file.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter or an initial value."),
]
OutOption = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="Write tables, figures and summary.json here."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print only the summary, as JSON.")]
FormatOption = Annotated[
    list[FigureFormat] | None,
    typer.Option("--format", case_sensitive=False, help="Format of the figures; png by default."),
]
IntervalsOption = Annotated[
    int | None,
    typer.Option("--intervals", metavar="N", help="Hold the controls constant on N intervals."),
]
MethodOption = Annotated[
    str, typer.Option("--method", help="auto, pontryagin, direct, gradient, optax or search.")
]
BackendOption = Annotated[
    str, typer.Option("--backend", help="What compiles and runs it: auto, jax or native.")
]


def assignments(option: str, given: Iterable[str] | None) -> dict[str, str]:
    """The NAME=VALUE words of a repeatable option."""
    values: dict[str, str] = {}
    for word in given or ():
        # A label can hold an equals sign, as in N[>=65]=1e5.
        found = re.fullmatch(r"([^=\[]*\[.*?\]\s*|[^=]*)=(.*)", word, re.DOTALL)
        name, value = (found[1].strip(), found[2].strip()) if found else ("", "")
        if not (name and value):
            raise InputError(f"cannot read '{shorten(word)}'", "Write NAME=VALUE.", option)
        if name in values:
            raise InputError(f"'{shorten(name)}' is given twice", "Keep one.", option)
        values[name] = value
    return values


def names(listed: str) -> list[str]:
    """The names in `u1,u3`."""
    return [name.strip() for name in listed.split(",") if name.strip()]


def load_problem(
    source: str, settings: list[str] | None, intervals: int | None = None
) -> "Problem":
    """The problem with `--set` and `--intervals` applied."""
    from ..model.build import interval_count
    from ..model.file import load
    from ..model.problem import restructured

    problem = load(source)
    if values := assignments("--set", settings):
        with located(f"{source} with --set"):
            problem = problem.set(values)
    if intervals is not None:
        with located("--intervals"):
            problem = restructured(
                problem, intervals=interval_count(intervals), intervals_chosen=True
            )
    return problem
