import datetime

import pytest

import jaxflu as jf
from jaxflu.data.series import read_series

SEASON = [*range(40, 53), *range(1, 21)]


def table(header, rows):
    """A file whose last column, n, numbers the rows."""
    return f"{header},n\n" + "".join(f"{row},{n}\n" for n, row in enumerate(rows, start=1))


def newest_first(text):
    header, *rows = text.splitlines()
    return "\n".join([header, *reversed(rows)])


def last_day(frame):
    return str(frame["date"].iloc[-1].date())


def notes(frame):
    return " ".join(frame.attrs["notes"])


@pytest.mark.parametrize(
    "name", ["ecdc_week", "ECDCWeek", "ecdcyearweek", "ISOweek", "Woche (ISO)"]
)
def test_names_of_iso_weeks(read, name):
    frame = read(table(name, ["2014-W51", "2014-W52", "2015-W01", "2015-W02"]))
    assert (frame["time"].tolist(), last_day(frame)) == ([7, 14, 21, 28], "2015-01-11")


@pytest.mark.parametrize("name", ["cdc_week", "MMWRweek", "epiweek", "Epi Week", "week (CDC)"])
def test_names_of_mmwr_weeks(read, name):
    assert last_day(read(table(name, ["202301", "202302"]))) == "2023-01-14"


@pytest.mark.parametrize("name", ["episode_week", "isolation week", "ComparisonWeek", "prisonweek"])
def test_iso_inside_a_word_names_no_calendar(read, name):
    frame = read(table(f"year,{name}", ["2014,52", "2014,53", "2015,1"]))
    assert (frame["time"].tolist(), last_day(frame)) == ([7, 14, 21], "2015-01-10")


@pytest.mark.parametrize(
    ("name", "day", "first"),
    [
        *(
            (name, 1, 7)
            for name in ("calendar_date", "Kalenderdatum", "attendance", "date_sent_to")
        ),
        *((name, 1, 1) for name in ("weekending", "EndDate", "Wochenende", "fecha_fin", "W/E")),
        *((name, 7, 13) for name in ("WEEKSTARTDATE", "w/c", "Wochenbeginn", "from", "week of")),
        *((name, 7, 7) for name in ("date", "restart_date", "first_dose_date", "fecha de alta")),
    ],
)
def test_a_weekly_date_begins_or_ends_its_week(read, name, day, first):
    dates = [datetime.date(2024, 1, day + 7 * week) for week in range(3)]
    frame = read(table(name, dates), start="2024-01-01")
    assert frame["time"].tolist() == [first, first + 7, first + 14]


def test_counts_are_not_taken_for_times_by_their_names(read):
    frame = read("year,weekly_cases,week,validated\n2023,9,1,45000\n2023,4,2,45100\n")
    assert frame["time"].tolist() == [7, 14]
    assert frame[["weekly_cases", "validated"]].values.tolist() == [[9, 45000], [4, 45100]]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        *((names, "{0},{1}") for names in ("From,To", "von,bis", "SDATE,EDATE", "date,end_date")),
        ("alkaen,asti", "{0:%d/%m/%Y},{1:%d/%m/%Y}"),
        ("To,From", "{1},{0}"),
        ("period_start,period_end", "{0},{2}"),
        ("period", "{0} to {1}"),
        ("week", "{0}/{1}"),
        ("Zeitraum", "{0:%d.%m.%Y} - {1:%d.%m.%Y}"),
    ],
)
def test_a_period_between_two_dates(read, header, row):
    days = [[datetime.date(2024, 1, day + n) for n in (0, 6, 7)] for day in (7, 14, 21)]
    frame = read(table(header, [row.format(*each) for each in days]), start="2024-01-07")
    assert frame.drop(columns="date").values.tolist() == [[7, 1], [14, 2], [21, 3]]


@pytest.mark.parametrize(
    ("rows", "times", "periods"),
    [
        (["2024-01-01,2024-01-03", "2024-01-04,2024-01-13"], [3, 13], [3, 10]),
        (["2024-01-01,2024-01-07"], [7], [7]),
        (["2024-01-01,2024-01-01", "2024-01-02,2024-01-02"], [1, 2], [1, 1]),
        (
            [f"2024-01-0{day},2024-01-0{day + 2}" for day in range(1, 7)],
            [3, 4, 5, 6, 7, 8],
            [3] * 6,
        ),
        (["45292,45298", "45299,45305"], [7, 14], [7, 7]),
        (["1,7", "8,14", "15,17"], [7, 14, 17], [7, 7, 3]),
        (["0,7", "7,14"], [7, 14], [7, 7]),
    ],
)
@pytest.mark.parametrize("time", [None, "from", "from,to"])
def test_periods_of_any_length(save, rows, times, periods, time):
    series = read_series(save(table("from,to", rows)), time=time)
    assert (series.time.tolist(), series.period.tolist()) == (times, periods)
    assert list(series.values) == ["n"]


def test_a_table_that_was_read_keeps_its_unequal_periods(read):
    frame = read(table("from,to", ["2024-01-01,2024-01-03", "2024-01-04,2024-01-13"]))
    assert read_series(frame).period.tolist() == [3, 10]


@pytest.mark.parametrize("order", [str, newest_first])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("year,week", "2018,{}"),
        ("Jahr,KW", "2018,{}"),
        ("season,week", "2018,{}"),
        ("week", "2018-W{:02}"),
        ("season,week", "2018/19,{}"),
        ("Saison,Woche", "2018/2019,KW {}"),
        ("temporada,semana", "2018-19,{}"),
        ("season,week", "1819,{}"),
        ("season,week", "20182019,{}"),
        ("flu_year,wk", "18/19,W{:02}"),
        ("winter,report week", "Season 2018–19,{}"),
    ],
)
def test_a_season_runs_past_the_new_year(read, header, row, order):
    frame = read(order(table(header, map(row.format, SEASON))), weeks="iso")
    assert frame.drop(columns="date").values.tolist() == [[7 * n, n] for n in range(1, 34)]
    assert last_day(frame) == "2019-05-19"


@pytest.mark.parametrize("years", [["2018/19", "", "", ""], ["2018", "", "2019", ""]])
def test_a_year_is_written_only_where_it_changes(read, years):
    frame = read(table("year,week", map("{},{}".format, years, [51, 52, 1, 2])), weeks="iso")
    assert (frame["time"].tolist(), last_day(frame)) == ([7, 14, 21, 28], "2019-01-13")


def test_several_seasons_in_any_order(read):
    year = [*range(40, 53), *range(1, 40)]
    rows = [f"2016/17,{w}" for w in year[30:]] + [f"2017/18,{w}" for w in year]
    frame = read(table("season,week", rows + [f"2018/19,{w}" for w in year[:5]]))
    assert frame[["time", "n"]].values.tolist() == [[7 * n, n] for n in range(1, 80)]
    by_number = read("season,week,n\n2014/15,1,3\n2014/15,52,1\n2014/15,53,2\n")
    assert (by_number["n"].tolist(), last_day(by_number)) == ([1, 2, 3], "2015-01-10")
    months = read(table("season,month", ["2023/24,Nov", "2023/24,Dec", "2023/24,Jan"]))
    assert (months["time"].tolist(), last_day(months)) == ([30, 61, 92], "2024-01-31")


@pytest.mark.parametrize("weeks", [[1, 2, 20, 40, 52], [52, 40, 20, 2, 1], [3, 45], [2, 3, 1]])
def test_a_calendar_year_stays_one(read, weeks):
    frame = read("year,week,n\n" + "".join(f"2018,{week},{week}\n" for week in weeks))
    assert frame["n"].tolist() == sorted(weeks)


@pytest.mark.parametrize("order", [str, newest_first])
@pytest.mark.parametrize(
    ("name", "cells", "times", "assumed"),
    [
        ("week", [50, 51, 52, 1, 2, 3], range(50, 56), "No week 53"),
        ("Semaine", [52, 53, 1, 2], range(52, 56), "week 53 only where"),
        ("epi_week", [49, 50, 51, 2, 3], [49, 50, 51, 54, 55], "No week 53"),
        ("when", ["W51", "W52", "W01"], range(51, 54), "No week 53"),
        ("εβδομάδα", [51, 52, 1, 2], range(51, 55), "No week 53"),
        ("week", [52, *range(1, 54), 1], range(52, 107), "week 53 only where"),
        ("month", [11, 12, 1, 2], range(11, 15), "month 1 is 13"),
        ("day", [364, 365, 1, 2], range(364, 368), "No day 366"),
    ],
)
def test_counting_goes_on_without_a_year(read, name, cells, times, assumed, order):
    frame = read(order(table(name, cells)))
    assert frame[["time", "n"]].values.tolist() == [[t, n] for n, t in enumerate(times, start=1)]
    assert assumed in notes(frame)


def test_weeks_without_a_year_in_long_form(read):
    text = table("region,week", [f"{region},{w}" for region in "AB" for w in (51, 52, 1, 2)])
    assert read(text, where={"region": "B"}, since=52, until=1)["n"].tolist() == [6, 7]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("week", [1, 2, 51, 52]), "new year"),
        (table("region,week", [f"{r},{w}" for r in "AB" for w in SEASON]), "several rows.*region"),
        (table("site,week", [f"{r},{w}" for r in (7, 9) for w in SEASON]), "several rows"),
        (table("week,sex", [f"{w},{s}" for w in SEASON for s in "FM"]), "several rows.*sex"),
        (table("year,week", ["2018,51", "2018,52", "2018,1", "2019,2"]), "new year"),
        (table("year,week", ["2021,52", "2021,53", "2021,1"]), "new year.*season"),
        (table("year,week", ["2020,51", "2020,52", "2020,1"]), "new year.*season"),
        (table("season,week", [f"2018/19,{w}" for w in range(1, 53)]), "season begins"),
        (table("date", ["2018-12-23", "2018-12-30", "2018-01-06", "2018-01-13"]), "new year"),
        (
            table("from,to", ["2024-01-01,2024-01-07", "2024-01-08,2024-01-04"]),
            "line 3.*ends before",
        ),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(jf.InputError, match=message):
        read(text)
