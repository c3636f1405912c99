"""`jaxflu fit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..data.writing import write_csv
from ..errors import InputError
from . import options, output, read
from .schedule import ControlOption, ScheduleOption, given_controls
from .terminal import note, print_table, say

if TYPE_CHECKING:
    from ..calibrate.result import Fit

_SUMMARY = (
    *("estimates", "spreads", "intervals", "uncertainty", "correlations", "r0", "r0_interval"),
    *("log_likelihood", "aic", "converged", "status", "warnings", "notes"),
)
_METHODS = {"profile": "profile likelihood", "curvature": "the curvature of the likelihood"}
_STRONG_CORRELATION = 0.9


def command(
    problem: options.ProblemArgument,
    data: Annotated[
        str | None,
        typer.Argument(metavar="DATA", help="The data file; boarding-school brings its own."),
    ] = None,
    column: read.ColumnOption = None,
    time: read.TimeOption = None,
    where: read.WhereOption = None,
    since: read.FromOption = None,
    until: read.ToOption = None,
    start: read.StartOption = None,
    period: read.PeriodOption = None,
    sheet: read.SheetOption = None,
    dates: read.DatesOption = None,
    weeks: read.WeeksOption = None,
    decimal: read.DecimalOption = None,
    noise: Annotated[
        str | None, typer.Option(metavar="KIND", help="normal, poisson, negbin or lognormal.")
    ] = None,
    prior: Annotated[
        list[str] | None, typer.Option(metavar="NAME=PRIOR", help="As in 'beta=normal(2, 0.5)'.")
    ] = None,
    control: ControlOption = None,
    schedule: ScheduleOption = None,
    uncertainty: Annotated[
        str, typer.Option(metavar="METHOD", help="Intervals by profile or curvature.")
    ] = "profile",
    starts: Annotated[
        int | None, typer.Option(metavar="N", help="Start the search from N points.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="For starting points and draws.")] = 0,
    settings: options.SetOption = None,
    out: options.OutOption = None,
    formats: options.FormatOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Estimate a model's parameters from surveillance data."""
    from ..calibrate.fit import fit

    output.check_folder(out)
    loaded = options.load_problem(problem, settings)
    data = data or _own_data(problem)
    note(f"Fitting {loaded.title or problem}")
    result = fit(
        loaded, data, noise=noise, priors=options.assignments("--prior", prior),
        controls=given_controls(loaded, control, schedule),
        uncertainty=uncertainty, starts=starts, seed=seed, column=column, time=time,
        where=options.assignments("--where", where), since=since, until=until, start=start,
        period=period, sheet=sheet, dates=dates, weeks=weeks, decimal=decimal,
    )  # fmt: skip
    for text in result.notes:
        note(text)

    def write(folder: Path) -> None:
        from ..plots.fit import KINDS

        result.problem.save(folder / "fitted.toml")
        write_csv(folder / "fit.csv", read.printable(result._table()))
        write_csv(folder / "draws.csv", result.draws(seed=seed))
        output.save_figures(folder, {kind: result.plot(kind) for kind in KINDS}, formats)

    output.finish(
        {key: getattr(result, key) for key in _SUMMARY},
        converged=result.converged,
        out=out,
        as_json=as_json,
        write=write,
        show=lambda: _show(result),
    )


def _own_data(problem: str) -> str:
    from ..model.file import BUILT_IN, locate

    counts = locate(problem).with_suffix(".csv")
    if counts.parent != BUILT_IN or not counts.is_file():
        raise InputError("no data file is given", f"Write jaxflu fit {problem} DATA.")
    return str(counts)


def _show(result: "Fit") -> None:
    rows: list[tuple[Any, ...]] = [
        (name, value, *result.intervals[name])
        for name, value in (result.estimates | result.spreads).items()
    ]
    if result.r0_interval:
        rows.append(("R0", result.r0, *result.r0_interval))
    title = f"Estimates, with 95% intervals by {_METHODS[result.uncertainty]}"
    print_table(("", "estimate", "low", "high"), rows, title)
    names = list(result.correlations)
    for index, name in enumerate(names):
        for other in names[index + 1 :]:
            if abs(value := result.correlations[name][other]) > _STRONG_CORRELATION:
                say(f"{name} and {other} are strongly correlated: {value:.3f}")
    say(f"Log-likelihood {result.log_likelihood:.4f}, AIC {result.aic:.4f}: {result.status}")
