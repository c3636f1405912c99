"""jaxflu tradeoff"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..data.writing import write_csv
from ..errors import InputError, located, shorten
from . import options, output, search_options
from .terminal import print_table, say

if TYPE_CHECKING:
    from ..economics.front import Tradeoff


def command(
    source: options.ProblemArgument,
    between: Annotated[
        str, typer.Option("--between", metavar="A,B", help="Two outcomes, of which less is better.")
    ],
    points: Annotated[
        int, typer.Option("--points", metavar="N", help="How many policies to find.")
    ] = 20,
    method: options.MethodOption = "auto",
    starts: search_options.StartsOption = None,
    tolerance: search_options.ToleranceOption = None,
    intervals: options.IntervalsOption = None,
    backend: options.BackendOption = "auto",
    settings: options.SetOption = None,
    out: options.OutOption = None,
    formats: options.FormatOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Find how much of one outcome it takes to lower another."""
    from ..economics.tradeoff import tradeoff

    output.check_folder(out)
    problem = options.load_problem(source, settings, intervals)
    with located(source):
        result = tradeoff(
            problem,
            outcome_pair(between),
            points=points,
            method=method,
            starts=starts,
            tolerance=tolerance,
            backend=backend,
        )

    def write(folder: Path) -> None:
        write_csv(folder / "front.csv", result._columns())
        write_csv(folder / "trajectory-by-point.csv", result._policies())
        output.save_figures(folder, {"front": result.plot()}, formats)

    summary = {
        "title": problem.title,
        "between": result.between,
        "converged": result.converged,
        "status": result.status,
        "front": result.front,
    }
    output.finish(
        summary,
        converged=result.converged,
        out=out,
        as_json=as_json,
        write=write,
        show=lambda: _show(result),
    )


def outcome_pair(between: str) -> list[str]:
    """The two names of `--between`."""
    if len(names := options.names(between)) != 2:
        remedy = "Name two outcomes, as in --between deaths,closure."
        raise InputError(f"got '{shorten(between)}'", remedy, "--between")
    return names


def _show(result: "Tradeoff") -> None:
    columns = result._columns()
    print_table(list(columns), zip(*columns.values(), strict=True), result.problem.title)
    first, second = result.between
    say(f"slope: the change in {first} for one more unit of {second}.")
    say(result.status)
