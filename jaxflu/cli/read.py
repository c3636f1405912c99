"""`jaxflu read`, and the options for reading data that `jaxflu fit` shares."""

import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated

import typer

from ..data.writing import strict_json, write_rows
from .options import JsonOption, assignments
from .terminal import note, standard_output

if TYPE_CHECKING:
    import numpy as np


def _option(flag: str, metavar: str, text: str) -> object:
    return typer.Option(flag, metavar=metavar, help=text)


ColumnOption = Annotated[
    list[str] | None,
    _option(
        "--column", "NAME", "A column of values, by name or number; 'rows' counts a list's cases."
    ),
]
TimeOption = Annotated[
    str | None, _option("--time", "NAME", "The column of dates, weeks or time, or YEAR,WEEK.")
]
WhereOption = Annotated[
    list[str] | None, _option("--where", "COLUMN=VALUE", "Keep the rows with this label.")
]
FromOption = Annotated[str | None, _option("--from", "WHEN", "The first date, week or time.")]
ToOption = Annotated[str | None, _option("--to", "WHEN", "The last date, week or time.")]
StartOption = Annotated[str | None, _option("--start", "DATE", "The day that begins at t = 0.")]
PeriodOption = Annotated[
    float | None, _option("--period", "LENGTH", "The time that each row covers.")
]
SheetOption = Annotated[str | None, _option("--sheet", "NAME", "The sheet of a workbook.")]
DatesOption = Annotated[str | None, _option("--dates", "ORDER", "day-first or month-first.")]
WeeksOption = Annotated[str | None, _option("--weeks", "CALENDAR", "iso or mmwr.")]
DecimalOption = Annotated[str | None, _option("--decimal", "MARK", "point or comma.")]
ByOption = Annotated[
    list[str] | None, _option("--by", "COLUMN", "One series for each label, as a place or season.")
]
AsOfOption = Annotated[
    str | None, _option("--as-of", "DATE", "Read the releases of a table up to this day.")
]


def command(
    data: Annotated[str, typer.Argument(metavar="DATA", help="A CSV, TSV, Excel or Parquet file.")],
    column: ColumnOption = None,
    time: TimeOption = None,
    where: WhereOption = None,
    since: FromOption = None,
    until: ToOption = None,
    start: StartOption = None,
    period: PeriodOption = None,
    sheet: SheetOption = None,
    dates: DatesOption = None,
    weeks: WeeksOption = None,
    decimal: DecimalOption = None,
    by: ByOption = None,
    as_of: AsOfOption = None,
    as_json: JsonOption = False,
) -> None:
    """Print a surveillance series as it is understood, as CSV."""
    from ..data.series import read_series

    series = read_series(
        data, column=column, time=time, where=assignments("--where", where), since=since,
        until=until, start=start, period=period, sheet=sheet, dates=dates, weeks=weeks,
        decimal=decimal, by=by, as_of=as_of,
    )  # fmt: skip
    for text in series.notes:
        note(text)
    columns = printable(series.table())
    with standard_output():
        if as_json:
            print(strict_json({"series": columns, "notes": series.notes}))
        else:
            write_rows(sys.stdout, columns)


def printable(table: Mapping[str, "np.ndarray"]) -> dict[str, list[float | str | None]]:
    """Dates as YYYY-MM-DD, and counts without a decimal point."""
    return {name: list(map(_plain, values.tolist())) for name, values in table.items()}


def _plain(value: object) -> float | str | None:
    if isinstance(value, float):
        return int(value) if value.is_integer() and abs(value) < 1e15 else value
    return None if value is None else str(value)
