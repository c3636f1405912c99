"""`jaxflu fit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..data.writing import write_csv
from ..errors import InputError, located
from . import options, output, read
from .schedule import Calendar, ControlOption, ScheduleOption, given_controls
from .terminal import note, print_table, say

if TYPE_CHECKING:
    import pandas as pd

    from ..calibrate.result import Fit

_SUMMARY = (
    *("estimates", "spreads", "intervals", "uncertainty", "correlations", "r0", "r0_interval"),
    *("log_likelihood", "aic", "converged", "status", "warnings", "notes"),
)
_METHODS = {
    "profile": "by profile likelihood",
    "curvature": "by the curvature of the likelihood",
    "posterior": "of the posterior",
}
_STRONG_CORRELATION = 0.9
_MOST_CORRELATIONS = 10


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
    by: read.ByOption = None,
    as_of: read.AsOfOption = None,
    noise: Annotated[
        str | None, typer.Option(metavar="KIND", help="normal, poisson, negbin or lognormal.")
    ] = None,
    prior: Annotated[
        list[str] | None, typer.Option(metavar="NAME=PRIOR", help="As in 'beta=normal(2, 0.5)'.")
    ] = None,
    control: ControlOption = None,
    schedule: ScheduleOption = None,
    uncertainty: Annotated[
        str, typer.Option(metavar="METHOD", help="profile, curvature or posterior.")
    ] = "profile",
    forecast: Annotated[
        int | None, typer.Option(metavar="N", help="Forecast the next N rows of the data.")
    ] = None,
    target: Annotated[
        str | None, typer.Option(metavar="NAME", help="The hub's name for what is forecast.")
    ] = None,
    samples: Annotated[
        int, typer.Option(metavar="N", help="Add N sample paths of each series to the forecast.")
    ] = 0,
    draws: Annotated[int, typer.Option(metavar="N", help="The rows of draws.csv.")] = 200,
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
    from ..calibrate.hub import require_target
    from ..calibrate.prediction import require_path_count, require_row_count
    from ..calibrate.result import require_draw_count
    from ..model.problem import spec_of

    output.check_folder(out)
    with located("--draws"):
        require_draw_count(draws)
    if forecast is not None:
        with located("--forecast"):
            require_row_count(forecast)
    elif target is not None or samples:
        raise InputError("--target and --samples describe a forecast", "Add --forecast 4.")
    with located("--samples"):
        require_path_count(samples)
    loaded = options.load_problem(problem, settings)
    require_target(target, len(spec_of(loaded).observe))
    data = data or _own_data(problem)
    note(f"Fitting {loaded.title or problem}")
    result = fit(
        loaded, data, noise=noise, priors=options.assignments("--prior", prior),
        controls=given_controls(loaded, control, schedule, Calendar(dates, weeks)),
        uncertainty=uncertainty, starts=starts, seed=seed, column=column, time=time,
        where=options.assignments("--where", where), since=since, until=until, start=start,
        period=period, sheet=sheet, dates=dates, weeks=weeks, decimal=decimal, by=by, as_of=as_of,
    )  # fmt: skip
    for text in result.notes:
        note(text)

    summary = {key: getattr(result, key) for key in _SUMMARY}
    kinds = ["fit", "residuals", "profiles" if result.posterior is None else "pairs"]
    if result.posterior is not None:
        summary["posterior"] = result.posterior
    ahead = None
    if forecast is not None:
        ahead = _printable(result.forecast(forecast, seed=seed, target=target, samples=samples))
        summary["forecast"] = _central(ahead)
        kinds.append("forecast")

    def write(folder: Path) -> None:
        result.problem.save(folder / "fitted.toml")
        write_csv(folder / "fit.csv", _printable(result.to_dataframe()))
        write_csv(folder / "draws.csv", result.draws(draws, seed=seed))
        if ahead is not None:
            write_csv(folder / "forecast.csv", ahead)
        figures = {kind: result.plot(kind, rows=forecast or 1, seed=seed) for kind in kinds}
        output.save_figures(folder, figures, formats)

    output.finish(
        summary,
        converged=result.converged,
        out=out,
        as_json=as_json,
        write=write,
        show=lambda: _show(result, summary.get("forecast")),
    )


def _printable(frame: "pd.DataFrame") -> dict[str, list]:
    columns = {str(name): column.to_numpy() for name, column in frame.items()}
    return read.printable(
        {k: v.astype("datetime64[D]") if v.dtype.kind == "M" else v for k, v in columns.items()}
    )


def _central(forecast: dict[str, list]) -> list[dict[str, object]]:
    """The median and the 95% interval of each forecast row."""
    rows: dict[tuple[str, str, int], dict[str, object]] = {}
    for cells in zip(*forecast.values(), strict=True):
        line = dict(zip(forecast, cells, strict=True))
        row = rows.setdefault(
            (line["target"], line["location"], line["horizon"]),
            {name: line[name] for name in ("target", "location", "target_end_date")},
        )
        if key := {0.025: "low", 0.5: "median", 0.975: "high"}.get(line["output_type_id"]):
            row[key] = line["value"]
    return list(rows.values())


def _own_data(problem: str) -> str:
    from ..model.file import BUILT_IN, locate

    counts = locate(problem).with_suffix(".csv")
    if counts.parent != BUILT_IN or not counts.is_file():
        raise InputError("no data file is given", f"Write jaxflu fit {problem} DATA.")
    return str(counts)


def _show(result: "Fit", forecast: list[dict[str, object]] | None) -> None:
    rows: list[tuple[object, ...]] = [
        (name, value, *result.intervals[name])
        for name, value in (result.estimates | result.spreads).items()
    ]
    if result.r0_interval:
        rows.append(("R0", result.r0, *result.r0_interval))
    title = f"Estimates, with 95% intervals {_METHODS[result.uncertainty]}"
    print_table(("", "estimate", "low", "high"), rows, title)
    if result.posterior is not None:
        rows = [
            (
                *(name, each["mean"], each["sd"], f"{each['rhat']:.3f}"),
                *(f"{each['ess']:.0f}", f"{each['ess_tail']:.0f}"),
            )
            for name, each in result.posterior.items()
        ]
        print_table(("", "mean", "sd", "rhat", "ess", "tail ess"), rows, "Posterior")
    if forecast is not None:
        is_placed = len({row["location"] for row in forecast}) > 1
        keys = ("target_end_date", "median", "low", "high")
        rows = [
            (
                f"{row['target']}, {row['location']}" if is_placed else row["target"],
                *map(row.get, keys),
            )
            for row in forecast
        ]
        print_table(("", "up to", *keys[1:]), rows, "Forecast, with 95% intervals")
    order = {name: position for position, name in enumerate(result.correlations)}
    pairs = [
        (name, other, value)
        for name, row in result.correlations.items()
        for other, value in row.items()
        if order[name] < order[other]
    ]
    for name, other, value in sorted(pairs, key=lambda pair: -abs(pair[2]))[:_MOST_CORRELATIONS]:
        if abs(value) > _STRONG_CORRELATION:
            say(f"{name} and {other} are strongly correlated: {value:.3f}")
    say(f"Log-likelihood {result.log_likelihood:.4f}, AIC {result.aic:.4f}: {result.status}")
