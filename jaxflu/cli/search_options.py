"""The options that steer the search for an optimum: `--starts`, `--guess` and `--tolerance`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError, located, shorten
from . import options
from .schedule import given_controls

if TYPE_CHECKING:
    from ..model.problem import Problem

StartsOption = Annotated[
    int | None,
    typer.Option(
        "--starts", metavar="N", help="Solve from N guesses. 1 does not look for other optima."
    ),
]
GuessOption = Annotated[
    list[str] | None,
    typer.Option(
        "--guess",
        metavar="GUESS",
        help="Start from a number, from NAME=VALUE, or from a solution's trajectory.csv.",
    ),
]
ToleranceOption = Annotated[
    float | None,
    typer.Option("--tolerance", metavar="X", help="The largest residual that counts as converged."),
]


def given_guess(problem: "Problem", words: list[str] | None) -> object:
    """What `solve` takes as its `guess`."""
    if not words:
        return None
    constants = [word for word in words if "=" in word and not os.path.isfile(word)]
    others = [word for word in words if word not in constants]
    if len(others) > 1:
        raise InputError(
            f"'{shorten(others[1])}' is a second number or file", "Keep one.", "--guess"
        )
    levels = options.assignments("--guess", constants)
    if not others:
        return levels
    try:
        everywhere = float(others[0])
    except ValueError:
        with located("--guess"):
            return given_controls(problem, None, Path(others[0])) | levels
    return dict.fromkeys(problem.controls, everywhere) | levels if levels else everywhere
