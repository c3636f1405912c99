"""jaxflu solve"""

import contextlib
import itertools
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import InputError, located, shorten
from . import options, output
from .terminal import cell, print_table, say

if TYPE_CHECKING:
    from ..control.solution import Solution
    from ..integrate.simulation import Simulation


def command(
    source: options.ProblemArgument,
    settings: options.SetOption = None,
    method: options.MethodOption = "auto",
    intervals: Annotated[
        str | None,
        typer.Option(metavar="N", help="Hold the controls constant on N intervals; or auto."),
    ] = None,
    only: Annotated[
        str | None, typer.Option(metavar="u1,u3", help="Use these controls; the rest are off.")
    ] = None,
    starts: Annotated[
        int | None, typer.Option(metavar="N", help="Search from N starts; 1 turns the search off.")
    ] = None,
    tolerance: Annotated[
        float | None, typer.Option(help="The largest optimality residual that counts as converged.")
    ] = None,
    max_iterations: Annotated[
        int | None, typer.Option(metavar="N", help="Give up after N iterations.")
    ] = None,
    out: options.OutOption = None,
    formats: options.FormatOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Find the optimal policy."""
    # These load JAX's libraries, which --help does without.
    from .. import simulate, solve

    output.check_folder(out)
    if not (intervals is None or intervals == "auto" or intervals.strip().isdecimal()):
        raise InputError(
            f"got '{shorten(intervals)}'", "Give a whole number, or auto.", "--intervals"
        )
    count = None if intervals is None or intervals == "auto" else int(intervals)
    problem = options.load_problem(source, settings, count)
    with located(source):
        solution = solve(
            problem,
            method=method,
            only=None if only is None else options.names(only),
            intervals="auto" if intervals == "auto" else None,
            starts=starts,
            tolerance=tolerance,
            max_iterations=max_iterations,
        )
    # A fault of the run without control is no fault of the solution's.
    without = None
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(InputError):
        without = simulate(problem)

    def write(folder: Path) -> None:
        output.write_trajectory(folder, solution, solution.plot, formats)

    output.finish(
        _summary(solution, without),
        converged=bool(solution.converged),
        out=out,
        as_json=as_json,
        write=write,
        show=lambda: _show(solution, without),
    )


def _summary(solution: "Solution", without: "Simulation | None") -> dict[str, Any]:
    return {
        "title": solution.problem.title,
        "objective": solution.objective,
        "converged": solution.converged,
        "status": solution.status,
        "method": solution.method,
        "iterations": solution.iterations,
        "intervals": solution.problem.intervals,
        "substeps": solution.substeps,
        "outcomes": solution.outcomes,
        "decisions": solution.decisions,
        "optima": solution.optima,
        "uncontrolled": without and {"objective": without.objective, "outcomes": without.outcomes},
        "checks": solution.checks,
        "constraints": solution.constraints,
    }


def _show(solution: "Solution", without: "Simulation | None") -> None:
    ours, theirs = output.result_rows(solution), output.result_rows(without) if without else []
    rows = [
        (*row, other[1]) for row, other in itertools.zip_longest(ours, theirs, fillvalue=("", None))
    ]
    # The run without control keeps the decisions at their first values.
    headings = (
        ("optimal", "as given") if solution.decisions else ("with control", "without control")
    )
    print_table(("", *headings), rows, solution.problem.title)
    if solution.decisions:
        print_table(("decision", "value", "lower bound", "upper bound"), solution._decision_rows())
    if solution.constraints:
        keys = ("value", "limit", "binding", "shadow_price")
        table = solution._constraint_rows().items()
        print_table(
            ("constraint", "value", "limit", "binds", "shadow price"),
            ((name, *(row[key] for key in keys)) for name, row in table),
        )
    names = {
        "optimality": "optimality residual",
        "integration": "integration error",
        "constraints": "constraint violation",
        "spread": "spread of the starts",
        "grid": "gain from more intervals",
    }
    print_table(
        ("check", "relative"), ((names[k], v) for k, v in solution.checks.items() if k in names)
    )
    if len(solution.optima) > 1:
        say(f"The search found {len(solution.optima)} local optima: {cell(solution.optima)}")
    say(f"{solution.method}, {int(solution.iterations)} iterations: {solution.status}")
