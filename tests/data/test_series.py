import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxflu as jf
from jaxflu.cli import main
from jaxflu.data.series import read_series

LONG = """\
"date","location","location_name","value"
2024-01-20,"06","California",30
2024-01-20,"US","US",300
2024-01-13,"06","California",NA
2024-01-13,"US","US",200
2024-01-06,"06","California",10
2024-01-06,"US","US",100
"""


def days(frame):
    return frame["date"].dt.strftime("%Y-%m-%d").tolist()


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d %b %Y", "%d-%b-%y"]
    + ['"%A, %B %d, %Y"', "%Y-%m-%dT12:00:00Z", "%m/%d/%Y 12:00:00 AM", "%Y年%m月%d日"],
)
def test_date_spellings(read, spelling):
    dates = [datetime.date(2024, 1, 31) + datetime.timedelta(n) for n in (3, 0, 1)]
    frame = read("Date,n\n" + "".join(f"{date:{spelling}},{date.day}\n" for date in dates))
    assert days(frame) == ["2024-01-31", "2024-02-01", "2024-02-03"]
    assert frame["time"].tolist() == [1, 2, 4]
    assert frame["n"].tolist() == [31, 1, 3]


@pytest.mark.parametrize(
    "text",
    [
        "date,n\n45322,1\n45323,2\n",
        "year,month,day,n\n2024,1,31,1\n2024,2,1,2\n",
        "Datum;n\n31. Januar 2024;1\n1 févr. 2024;2\n",
        "as_of,onset,n\n2024-03-01,2024-01-31,1\n2024-03-01,2024-02-01,2\n",
    ],
)
def test_other_forms_of_dates(read, text):
    frame = read(text)
    assert days(frame) == ["2024-01-31", "2024-02-01"]
    assert list(frame) == ["time", "date", "n"]


def test_day_or_month_first_is_asked_for(read):
    text = "date,n\n01/02/2024,1\n02/02/2024,2\n"
    with pytest.raises(jf.InputError, match="ambiguous.*--dates"):
        read(text)
    assert days(read(text, dates="day-first")) == ["2024-02-01", "2024-02-02"]
    assert days(read(text, dates="month-first")) == ["2024-01-02", "2024-02-02"]


def test_fluview_has_week_53_where_iso_has_none(read):
    frame = read(
        "PERCENTAGE OF VISITS\nREGION TYPE,REGION,YEAR,WEEK,AGE 25-64,ILITOTAL\n"
        "National,X,2014,52,X,1\nNational,X,2014,53,X,2\nNational,X,2015,1,7,3\n"
    )
    assert days(frame) == ["2014-12-27", "2015-01-03", "2015-01-10"]
    assert frame["time"].tolist() == [7, 14, 21]
    np.testing.assert_array_equal(frame["AGE 25-64"], [np.nan, np.nan, 7])


@pytest.mark.parametrize(
    "text",
    [
        "\ufeffMeldewoche\tRegion_Id\tn\n2020-W52\t04\t1\n2020-W53\t04\t2\n2021-W02\t04\t3\n",
        '# @source="a, b"\nweek,n,geo\n202102,3,FR\n202053,2,FR\n202052,1,FR\n',
        "country,year_week,n\nMalta,2020-52,1\nMalta,2020-53,2\nMalta,2021-02,3\n",
        "MMWR_YEAR,ISO_YEAR,ISO_WEEK,n\n2020,2020,52,1\n2021,2020,53,2\n2021,2021,2,3\n",
        'week,n\n"202,052",1\n2.02053e5,2\n202102.0,3\n',
        "Jahr;KW;n\n2020;52;1\n2020;53;2\n2021;2;3\n",
    ],
)
def test_iso_weeks_with_a_gap(read, text):
    frame = read(text)
    assert days(frame) == ["2020-12-27", "2021-01-03", "2021-01-17"]
    assert frame[["time", "n"]].values.tolist() == [[7, 1], [14, 2], [28, 3]]
    assert any("not as zero" in note for note in frame.attrs["notes"])


def test_the_calendar_is_asked_for_when_it_changes_the_spacing(read):
    text = "year,week,n\n2014,50,1\n2015,2,2\n"
    with pytest.raises(jf.InputError, match="--weeks"):
        read(text)
    assert read(text, weeks="iso")["time"].tolist() == [7, 35]
    assert read(text, weeks="MMWR")["time"].tolist() == [7, 42]


def test_start_counts_from_the_period_and_not_from_the_date(read):
    flunet = (
        "ISO_WEEKSTARTDATE,ISO_YEAR,ISO_WEEK,MMWR_WEEKSTARTDATE,INF_A\n"
        "2024-01-08,2024,2,2024-01-07,5\n2024-01-15,2024,3,2024-01-14,6\n"
    )
    assert read(flunet)["time"].tolist() == [7, 14]
    assert read(flunet, start="2024-01-01")["time"].tolist() == [14, 21]
    assert read(flunet, start="2024-01-01", time="iso_week")["time"].tolist() == [14, 21]
    assert read(LONG, where={"location": "US"}, start="2023-12-30")["time"].tolist() == [8, 15, 22]


def test_months_have_their_own_lengths(read):
    assert read("month,n\n2024-01,1\n2024-02,2\n2024-03,3\n")["time"].tolist() == [31, 60, 91]


def test_long_form(read):
    for where in ({"location": "06"}, {"Location": 6}, {"location name": " california"}):
        np.testing.assert_array_equal(read(LONG, where=where)["value"], [10, np.nan, 30])
    frame = read(LONG, where={"location": "US"}, since="2024-01-20", until="2024-W10")
    assert frame[["time", "value"]].values.tolist() == [[7, 300]]


def test_a_series_knows_its_labels_and_its_shift(save):
    series = read_series(save(LONG), where={"location": 6})
    assert series.labels == {"location": "06", "location_name": "California"}
    moved = series.shifted(3).shifted(4)
    assert (moved.shift, str(series.origin), str(moved.origin)) == (7, "2023-12-31", "2023-12-24")


def test_numeric_time_is_model_time(read):
    frame = read("   2.0e+00   5.0e+00\n   0.0e+00   4.0e+00\n")
    assert frame[["time", "column2"]].values.tolist() == [[0, 4], [2, 5]]
    assert frame["date"].isna().all()


def test_the_decimal_mark_can_be_given(read):
    text = "day;n\n1;987\n2;1.234\n"
    assert read(text, decimal="comma")["n"].tolist() == [987, 1234]
    assert read(text, decimal="point")["n"].tolist() == [987, 1.234]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LONG, {}, r"several rows.*location \(06, US\).*--where"),
        (LONG, {"where": {"location_name": "Calfornia"}}, "empty.*'California'"),
        (LONG, {"where": {"location": "US"}, "since": "2025-01-01"}, "empty.*2024-01-20"),
        (LONG, {"column": "cases"}, "no column 'cases'.*date, location, location_name, value"),
        (LONG, {"where": {"location": "US"}, "since": "soon"}, "--from.*not a date"),
        ("day,n\n1,2\n1,2\n", {}, "lines 2, 3"),
        ("day,n\n1,2\n2,-3\n", {}, "line 3.*negative"),
        ("date,n\n2023-02-27,1\n2023-02-28,1\n2023-02-29,1\n", {}, "line 4.*not a valid date"),
        ("date,n\n13/01/2024,1\n01/14/2024,1\n", {}, "month first.*day first"),
        ("date,n\n23-01-15,1\n23-01-16,1\n", {}, "four digits"),
        ("week,n\n2023-W53,1\n", {}, "no week 53"),
        ("week,n\n2014-W52,1\n2014-W53,1\n", {"weeks": "iso"}, "line 3.*no week 53"),
        ("when,n\n2023-01,1\n2023-02,1\n", {}, "week or a month"),
        ("cases,deaths\n1,0\n5,1\n7,1\n", {}, "no column tells the time"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(jf.InputError, match=message):
        read(text, **options)


def test_dataframes_and_workbooks_agree(tmp_path):
    index = pd.date_range("2024-01-06", periods=3, freq="7D")
    frame = jf.read(pd.DataFrame({"n": pd.array([1, None, 3], "Int64")}, index))
    np.testing.assert_array_equal(frame[["time", "n"]], [[7, 1], [14, np.nan], [21, 3]])
    pd.testing.assert_frame_equal(jf.read(frame), frame)
    book = openpyxl.Workbook()
    for row in [("Date", "n"), *zip(index.to_pydatetime(), (1, None, 3), strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    pd.testing.assert_frame_equal(jf.read(tmp_path / "data.xlsx"), frame)


def test_a_table_that_was_read_can_be_read_again(read):
    frame = read("date,n\n2024-01-07,1\n2024-01-21,2\n2024-02-04,3\n", period=7)
    assert jf.read(frame, start="2023-12-31")["time"].tolist() == [8, 22, 36]
    assert jf.read(frame, since="2024-01-21")["time"].tolist() == [7, 21]
    # Other rows have their own period, though pandas hands the attributes on.
    assert jf.read(frame.resample("14D", on="date")[["n"]].sum())["time"].tolist() == [14, 28, 42]


def test_the_command_prints_csv_and_keeps_names_from_running(tmp_path, capsys):
    (tmp_path / "data.csv").write_text(LONG.replace("value", "=value"))
    with pytest.raises(SystemExit) as stop:
        main(["read", str(tmp_path / "data.csv"), "--where", "location=06", "--to", "2024-01-13"])
    printed = capsys.readouterr()
    assert stop.value.code == 0
    assert printed.out == "time,date,'=value\n7,2024-01-06,10\n14,2024-01-13,\n"
    assert "t = 0 begins 2023-12-31" in printed.err
