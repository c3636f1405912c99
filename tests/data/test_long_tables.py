"""Long tables by place or season, tables of releases, and Parquet files."""

import sys

import numpy as np
import pandas as pd
import pytest

import jaxflu as jf
from jaxflu.data.series import read_series

NAN = np.nan


def write(tmp_path, text):
    (path := tmp_path / "table.csv").write_text(text.replace(" ", "\n"))
    return path


def test_each_label_gives_a_series_on_one_clock(tmp_path, jaxflu_command):
    path = write(
        tmp_path,
        "date,code,cases 2024-01-20,06,3 2024-01-06,06,1 2024-01-13,US,20 2024-01-20,us,30",
    )
    table = jf.read(path, by="code")
    assert list(table) == ["time", "date", "cases[06]", "cases[US]"]
    np.testing.assert_array_equal(table["time"], [7, 14, 21])
    np.testing.assert_array_equal(table.iloc[:, 2:].T, [[1, NAN, 3], [NAN, 20, 30]])
    status, out, _ = jaxflu_command("read", path, "--by", "code")
    assert status == 0 and out.splitlines()[2] == "14,2024-01-13,,20"


@pytest.mark.parametrize(
    ("text", "options", "time", "values"),
    [
        (
            "season,date,n 2022/23,2022-10-08,1 2022/23,2022-10-15,2 2023/24,2023-10-07,3",
            {},
            [7, 14],
            [[1, 2], [3, NAN]],
        ),
        (
            "season,date,n A,2022-10-01,1 A,2022-10-08,2 B,2023-10-01,3 B,2023-10-08,4",
            {},
            [7, 14],
            [[1, 2], [3, 4]],
        ),
        (
            "season,date,n A,2022-10-08,1 A,2022-10-15,2 B,2023-10-14,3 B,2023-10-21,4",
            {"start": "2022-10-02"},
            [7, 14, 21],
            [[1, 2, NAN], [NAN, 3, 4]],
        ),
        (
            "season,week,n 2017/18,52,1 2017/18,1,2 2018/19,52,3 2018/19,1,4",
            {},
            [7, 14],
            [[1, 2], [3, 4]],
        ),
        (
            "season,week,n A,51,1 A,52,2 A,1,3 B,52,4 B,1,5 C,1,6",
            {},
            [51, 52, 53],
            [[1, 2, 3], [NAN, 4, 5], [NAN, NAN, 6]],
        ),
    ],
)
def test_seasons_lie_side_by_side(tmp_path, text, options, time, values):
    table = jf.read(write(tmp_path, text), by="season", **options)
    np.testing.assert_array_equal(table["time"], time)
    np.testing.assert_array_equal(table.iloc[:, 2:].T, values)


def test_places_keep_the_calendar_even_if_their_rows_do_not_overlap(tmp_path):
    path = write(tmp_path, "place,date,n A,2024-01-01,1 A,2024-01-02,2 B,2024-01-03,3")
    np.testing.assert_array_equal(jf.read(path, by="place")["n[B]"], [NAN, NAN, 3])


RELEASES = (
    "as_of,date,place,n 2024-01-10,2024-01-06,A,5 2024-01-10,2024-01-06,B,50 "
    "2024-01-24,2024-01-06,A,9 2024-01-17,2024-01-06,A,8 2024-01-17,2024-01-13,A,6 "
    "2024-01-17,2024-01-13,B,60 2024-01-24,2024-01-20,A,7"
)


@pytest.mark.parametrize(
    ("as_of", "values"),
    [
        ("2024-01-16", [[5], [50]]),
        ("2024-01-17", [[8, 6], [50, 60]]),
        (pd.Timestamp("2025-01-01"), [[9, 6, 7], [50, 60, NAN]]),
    ],
)
def test_a_table_is_read_as_it_stood(tmp_path, as_of, values):
    table = jf.read(write(tmp_path, RELEASES), by="place", as_of=as_of)
    np.testing.assert_array_equal(table.iloc[:, 2:].T, values)


def test_releases_may_be_dated_by_a_spreadsheets_day_numbers(tmp_path):
    path = write(tmp_path, "as_of,date,n 45308,45304,5 45315,45304,8")
    assert jf.read(path, as_of="2024-01-23")["n"].tolist() == [5]


def test_a_line_list_is_counted_by_group_as_it_stood(tmp_path):
    cases = "1,2024-01-01,2024-01-02,F 2,2024-01-02,2024-01-03,M 3,2024-01-01,2024-01-09,F"
    path = write(tmp_path, f"id,onset,reported,sex {cases} 4,2024-01-02,2024-01-02,M")
    table = jf.read(path, by="sex", as_of="2024-01-05")
    np.testing.assert_array_equal(table[["cases[F]", "cases[M]"]].T, [[1, 0], [0, 2]])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (RELEASES, {"by": "place"}, "--as-of"),
        (RELEASES, {"as_of": "2024-02-01"}, "differ in place.*--by"),
        (RELEASES, {"as_of": "2024-01-09"}, "nothing had been released.*2024-01-10"),
        (RELEASES, {"as_of": "soon"}, "--as-of: 'soon' is not a date"),
        (RELEASES, {"by": "plaice"}, "--by: there is no column 'plaice'"),
        ("date,n 2024-01-01,1", {"as_of": "2024-01-09"}, "date of each row's release"),
        ("t,place,n 1,A,1 1,,2", {"by": "place"}, "line 3.*label is missing"),
        ("t,place,n 1,A,1 1,B,2 1,A,3", {"by": "place"}, "several rows for one time"),
    ],
)
def test_what_cannot_be_meant(tmp_path, text, options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.read(write(tmp_path, text), **options)


@pytest.mark.parametrize("only_changes", [False, True])
def test_the_shortfall_of_each_place_is_learned_from_earlier_releases_alone(only_changes):
    rng = np.random.default_rng(0)
    shares = {"A": [0.5, 0.8, 1], "B": [0.9, 1, 1], "C": [0.7, 0.9, 1]}
    weeks = pd.date_range("2024-01-06", periods=20, freq="7D")
    rows = []
    for place, own in shares.items():
        for week in weeks:
            known = rng.multinomial(2000, np.diff(own, prepend=0)).cumsum()
            for age in range(3 if only_changes else 20):
                released = week + pd.Timedelta(days=4 + 7 * age)
                rows.append((released, week, place, known[min(age, 2)]))
    table = pd.DataFrame(rows, columns=["issue", "week_ending", "place", "n"])
    day = weeks[14] + pd.Timedelta(days=6)
    table.loc[table["issue"] > day, "n"] *= 5
    series = read_series(table, by="place", as_of=day, since=weeks[10])
    for place, own in shares.items():
        found = series.shortfalls[f"n[{place}]"]
        np.testing.assert_allclose(found.share, [1, 1, *own[::-1]], atol=0.012)
        assert found.variance.max() < 0.02**2


def test_parquet_is_read_as_the_same_table_in_csv(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    path = write(tmp_path, RELEASES.replace(",A,", ",06,").replace("B,60", "B,"))
    frame = pd.read_csv(path, dtype={"place": "category", "n": "Int32"}, parse_dates=[0, 1])
    frame.assign(date=frame["date"].dt.date).to_parquet(packed := tmp_path / "table")
    options = {"by": "place", "as_of": "2024-01-20"}
    pd.testing.assert_frame_equal(jf.read(packed, **options), jf.read(path, **options))
    packed.write_bytes(packed.read_bytes()[:-20])
    with pytest.raises(jf.InputError, match="Parquet file cannot be read"):
        jf.read(packed)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(jf.InputError, match=r"jaxflu\[parquet\]"):
        jf.read(packed)
