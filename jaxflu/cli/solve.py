"""jaxflu solve"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import located
from . import options, output
from .terminal import print_table, say

if TYPE_CHECKING:
    from ..control.solution import Solution


def command(
    source: options.ProblemArgument,
    settings: options.SetOption = None,
    method: options.MethodOption = "auto",
    intervals: options.IntervalsOption = None,
    only: Annotated[
        str | None, typer.Option(metavar="u1,u3", help="Use these controls; the rest are off.")
    ] = None,
    starts: Annotated[
        int, typer.Option(metavar="N", help="Solve from N guesses, and keep the best.")
    ] = 1,
    max_iterations: Annotated[
        int | None, typer.Option(metavar="N", help="Give up after N iterations.")
    ] = None,
    out: options.OutOption = None,
    formats: options.FormatOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Find the optimal policy."""
    from ..control.request import prepare
    from ..control.solve import attached, persevere, uncontrolled, warn
    from .cache import stored_kernel

    output.check_folder(out)
    problem = options.load_problem(source, settings, intervals)
    with located(source):
        plan, inputs = prepare(
            problem,
            method=method,
            only=None if only is None else options.names(only),
            starts=starts,
            max_iterations=max_iterations,
        )
    plan, solved = persevere(plan, problem, inputs, stored_kernel)
    solution = attached(solved.solution, problem)
    warn(solution)
    without = uncontrolled(solution, plan, stored_kernel)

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


def _summary(solution: "Solution", without: "Solution") -> dict[str, Any]:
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
        "uncontrolled": {"objective": without.objective, "outcomes": without.outcomes},
        "checks": solution.checks,
        "constraints": solution.constraints,
    }


def _show(solution: "Solution", without: "Solution") -> None:
    ours, theirs = output.result_rows(solution), output.result_rows(without)
    rows = [(name, value, other) for (name, value), (_, other) in zip(ours, theirs, strict=True)]
    print_table(("", "with control", "without control"), rows, solution.problem.title)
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
    }
    print_table(("check", "relative"), ((names[k], v) for k, v in solution.checks.items()))
    say(f"{solution.method}, {int(solution.iterations)} iterations: {solution.status}")
