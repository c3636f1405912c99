"""jaxflu solve"""

from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError, located, shorten
from ..runtime.effort import single_use
from . import options, output, search_options, solve_report
from . import runs as by_chance


@single_use()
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
    starts: search_options.StartsOption = None,
    guess: search_options.GuessOption = None,
    tolerance: search_options.ToleranceOption = None,
    max_iterations: Annotated[
        int | None, typer.Option(metavar="N", help="Give up after N iterations.")
    ] = None,
    scenarios: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Find one policy for all the rows of this table."),
    ] = None,
    risk: Annotated[
        str | None,
        typer.Option(
            "--risk", metavar="RISK", help="With scenarios or runs: mean, worst or cvar:0.9."
        ),
    ] = None,
    weights: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="With --scenarios: the column of their weights."),
    ] = None,
    learn_at: Annotated[
        str | None,
        typer.Option(metavar="DAY", help="With --scenarios: when the true one becomes known."),
    ] = None,
    backend: options.BackendOption = "auto",
    runs: by_chance.RunsOption = None,
    seed: by_chance.SeedOption = None,
    leap: by_chance.LeapOption = None,
    series: output.SeriesOption = None,
    per: output.PerOption = None,
    out: options.OutOption = None,
    formats: options.FormatOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Find the optimal policy."""
    # These load JAX's libraries, which --help does without.
    from .. import solve
    from ..control.options import TOLERANCE
    from ..control.uncontrolled import uncontrolled

    output.check_folder(out)
    if not (intervals is None or intervals == "auto" or intervals.strip().isdecimal()):
        raise InputError(
            f"got '{shorten(intervals)}'", "Give a whole number, or auto.", "--intervals"
        )
    count = None if intervals is None or intervals == "auto" else int(intervals)
    problem = options.load_problem(source, settings, count)
    output.check_series(problem, series, per, out)
    if scenarios and (series or per is not None):
        raise InputError("--series and --per cannot be combined with --scenarios", "Leave one out.")
    by_chance.refuse_series(runs, series, per)

    with located(source):
        solution = solve(
            problem,
            method=method,
            only=None if only is None else options.names(only),
            intervals="auto" if intervals == "auto" else None,
            starts=starts,
            tolerance=TOLERANCE if tolerance is None else tolerance,
            max_iterations=max_iterations,
            guess=search_options.given_guess(problem, guess),
            scenarios=scenarios,
            risk=risk,
            weights=weights,
            learn_at=learn_at,
            backend=backend,
            runs=runs,
            seed=seed,
            leap=leap,
        )
    if runs is not None:
        return by_chance.finish_solve(solution, runs, leap, out, formats, as_json)  # type: ignore[arg-type]
    without = None if scenarios else uncontrolled(problem, method, backend, starts)

    def write(folder: Path) -> None:
        output.write_trajectory(folder, solution, solution.plot, formats)
        output.write_series(folder, solution, series, per, formats)

    output.finish(
        solve_report.summary(solution, without),
        converged=bool(solution.converged),
        out=out,
        as_json=as_json,
        write=write,
        show=lambda: solve_report.show(solution, without),
    )
