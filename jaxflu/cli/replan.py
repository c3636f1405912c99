"""jaxflu replan"""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..data.writing import write_csv
from ..errors import InputError, located, shorten
from ..runtime.effort import single_use
from . import options, output, search_options
from .terminal import print_table, say

if TYPE_CHECKING:
    from ..control.replanning.comparison import Policies
    from ..control.replanning.result import Replanning


@single_use()
def command(
    source: options.ProblemArgument,
    every: Annotated[
        float, typer.Option("--every", metavar="TIME", help="Plan again after this long.")
    ],
    window: Annotated[
        float | None,
        typer.Option(metavar="TIME", help="Plan this far ahead; by default to the horizon."),
    ] = None,
    truth: Annotated[
        list[str] | None,
        typer.Option(
            "--truth",
            metavar="NAME=VALUE",
            help="A true value; or a problem file, or a table with a row for each truth.",
        ),
    ] = None,
    rule: Annotated[
        str | None,
        typer.Option(metavar="PROBLEM", help="Also compare with the [rules] of this problem."),
    ] = None,
    settings: options.SetOption = None,
    method: options.MethodOption = "auto",
    intervals: options.IntervalsOption = None,
    only: Annotated[
        str | None, typer.Option(metavar="u1,u3", help="Use these controls; the rest are off.")
    ] = None,
    starts: search_options.StartsOption = None,
    tolerance: search_options.ToleranceOption = None,
    backend: options.BackendOption = "auto",
    out: options.OutOption = None,
    formats: options.FormatOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Plan again as the true epidemic unfolds, and compare with other ways of deciding."""
    from ..control.replanning.loop import replan

    output.check_folder(out)
    problem = options.load_problem(source, settings, intervals)
    ruled = None if rule is None else options.load_problem(rule, None)
    with located(source):
        result = replan(
            problem,
            every=every,
            window=window,
            truth=_given_truth(truth or []),
            method=method,
            only=None if only is None else options.names(only),
            starts=starts,
            tolerance=tolerance,
            backend=backend,
        )
        policies = result.compare(ruled)

    def write(folder: Path) -> None:
        output.write_trajectory(folder, result, result.plot, formats)
        write_csv(folder / "policies.csv", policies._columns())
        if policies._truths.rows:
            write_csv(folder / "policies-by-scenario.csv", policies._by_scenario())
        output.save_figures(folder, {"policies": policies.plot()}, formats)

    output.finish(
        _summary(result, policies),
        converged=bool(result.converged),
        out=out,
        as_json=as_json,
        write=write,
        show=lambda: _show(result, policies),
    )


def _given_truth(words: list[str]) -> object:
    files = [word for word in words if "=" not in word or os.path.isfile(word)]
    if not files:
        return options.assignments("--truth", words)
    if len(words) > 1 or not os.path.isfile(files[0]):
        remedy = "Write NAME=VALUE for each value, or name one problem file or table."
        raise InputError(f"cannot use '{shorten(files[0])}'", remedy, "--truth")
    return files[0]


def _summary(result: "Replanning", policies: "Policies") -> dict[str, object]:
    columns = policies._columns()
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    names = policies._truths.names
    return {
        "title": result.problem.title,
        "objective": result.objective,
        "converged": result.converged,
        "status": result.status,
        "outcomes": result.outcomes,
        "constraints": result.constraints,
        "decisions": result.decisions,
        "dates": result.dates,
        "execution": result.plans[0].execution,
        **({"scenarios": names} if names else {}),
        "policies": rows,
    }


def _show(result: "Replanning", policies: "Policies") -> None:
    columns = policies._columns()
    print_table(list(columns), zip(*columns.values(), strict=True), result.problem.title)
    if names := policies._truths.names:
        say(f"These are the means over {len(names)} truths.")
    say(f"{len(result.dates)} planning dates: {result.status}")
