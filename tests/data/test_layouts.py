import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxflu as jf
from jaxflu.data.series import read_series

DAYS = "date,cases\n2024-01-01,10\n2024-01-02,20\n2024-01-03,30\n"
REGIONS = "2024-01-01,50,4,200,31\n2024-01-02,60,7,210,38\n2024-01-03,55,9,190,42\n"
CASES = [
    ("01-02", "M"),
    ("01-01", "F"),
    ("01-02", "F"),
    ("01-04", "F"),
    ("01-04", "M"),
    ("01-02", "F"),
]


@pytest.fixture(params=[",", ";", "\t", "xlsx"])
def read_as(request, save, tmp_path):
    """Reads a table that is written with commas, saved in each way."""

    def run(text, **options):
        if request.param != "xlsx":
            return jf.read(save(text.replace(",", request.param)), **options)
        book = openpyxl.Workbook()
        for line in text.splitlines():
            book.active.append([int(c) if c.isdigit() else c or None for c in line.split(",")])
        book.save(tmp_path / "table.xlsx")
        return jf.read(tmp_path / "table.xlsx", **options)

    return run


def pairs(frame):
    return frame.drop(columns="date").values.tolist()


@pytest.mark.parametrize(
    "header",
    [
        "date,North,,South,\n,tested,positive,tested,positive\n",
        ",North,,South,\ndate,tested,positive,tested,positive\n",
        "A title\n\n,North,,South\ndate,tested,positive,tested,positive\n",
        "date,North,North,South,South\ndate,tested,positive,tested,positive\n",
        "region,North,,South,\ndate,tested,positive,tested,positive\n",
        "region,North,North,South,South\nmeasure,tested,positive,tested,positive\ndate,,,,\n",
        "date,North,,South,\n,tested,positive,tested,positive\n,(n),(n),(n),(n)\n",
    ],
)
def test_two_rows_of_names(read_as, header):
    frame = read_as(header + REGIONS)
    assert list(frame)[2:] == ["North tested", "North positive", "South tested", "South positive"]
    assert frame["South positive"].tolist() == [31, 38, 42]


@pytest.mark.parametrize(
    ("header", "name"),
    [
        (",2023,,2024,\ndate,a,b,a,b\n", "2024 b"),
        ("date,A,,B,\n,n,%,n,%\n", "B %"),
        ("date,A,,B,\n,H1,H3,Victoria,Yamagata\n", "Yamagata"),
        (",A,B,C,D\ndate,cases,cases,cases,cases\n", "D"),
        (",Flu,,,\n,Nord,,Süd,\nDatum,m,w,m,w\n", "Süd w"),
        ("date,all,Ages,,\n,,0-4,5-14,15+\n", "Ages 15+"),
        ("date,all,Ages,,\n,,0,5,15\n", "Ages 15"),
        (",Cases,,Deaths,\ndate,2023,2024,2023,2024\n", "Deaths 2024"),
        ("date,A,,B,\n,,,,\n,x,y,x,y\n", "B y"),
    ],
)
def test_other_stacked_names(read, header, name):
    assert pairs(read(header + REGIONS, column=name)) == [[1, 31], [2, 38], [3, 42]]


def test_half_a_name_is_refused(read):
    text = "date,North,,South,\n,tested,positive,tested,positive\n" + REGIONS
    with pytest.raises(jf.InputError, match="South tested, South positive"):
        read(text, column="South")
    with pytest.raises(jf.InputError, match="North positive, South positive"):
        read(text, column="positive")


def test_a_dataframe_with_two_levels():
    frame = pd.DataFrame({("a", "x"): [1, 2], ("b", "x"): [3, 4]}, pd.date_range("2024", periods=2))
    assert jf.read(frame, column="b")["b x"].tolist() == [3, 4]


@pytest.mark.parametrize(
    "marker",
    ["[nc]", "[x]", "[C]", "[low]", "[n/a]", "[k.A.]", "(X)", "(NA)", ":", "#REF!", "#DIV/0!"]
    + ["#NAME?", "#WERT!", "#¡VALOR!", "#N/D", "#ЗНАЧ!", "#SPILL!", "Err:502", "#####"],
)
def test_markers_are_missing(read, marker):
    frame = read(f"a,date,b\n{marker},2024-01-01,{marker}\n2,2024-01-02,3\n{marker},2024-01-03,4\n")
    np.testing.assert_array_equal(pairs(frame), [[1, np.nan, np.nan], [2, 2, 3], [3, np.nan, 4]])


@pytest.mark.parametrize("row", [1, 2, 3])
@pytest.mark.parametrize("note", ["laboratory closed at noon", "*", ",siehe oben", "closed,2 days"])
def test_a_note_beside_a_row(read_as, note, row):
    lines = DAYS.splitlines()
    lines[row] += f",{note}"
    assert pairs(read_as("\n".join(lines))) == [[1, 10], [2, 20], [3, 30]]


def test_a_note_beside_a_row_between_spaces(read):
    frame = read("day cases\n1 10\n2 20 closed at noon\n3 30\n")
    assert pairs(frame) == [[1, 10], [2, 20], [3, 30]]
    assert any("line 3" in note for note in frame.attrs["notes"])


@pytest.mark.parametrize(
    "text",
    [
        DAYS,
        "day,cases\n1,10\n2,20\n3,30\n",
        "region,date,cases\nA,2024-01-01,10\nA,2024-01-02,20\nA,2024-01-03,30\n",
    ],
)
@pytest.mark.parametrize(
    "footer",
    [
        ",\nNote 1,Counts are provisional\nUpdated,2024-02-01\n",
        "Note 1,Counts are provisional\nUpdated,2024-02-01\n",
        "\nJulkaistu,2024-02-01\nVersio,2\n",
        "Quelle:,Landesamt\nStand,01.02.2024\n",
        "Total,60\n\n1,Counts are provisional\n2,The laboratory was closed\n",
        "[x],not known\n[c],kept confidential,by law,since then\n",
        "\n" + "".join(f"Remarque {n},à vérifier\n" for n in range(60)),
    ],
)
def test_notes_under_the_table(read, text, footer):
    assert pairs(read(text + footer)) == [[1, 10], [2, 20], [3, 30]]


def test_rows_after_an_empty_line_or_a_remark_are_kept(read_as):
    frame = read_as(DAYS + "\nThe test changed here\n2024-01-04,40\n\nSource,a survey\n")
    assert frame["cases"].tolist() == [10, 20, 30, 40]


@pytest.mark.parametrize(
    "row", ["2024-01-32,4", "Jan 32 2024,4", "2024-01-04,few", "2024-01-04,1,234"]
)
def test_a_spoilt_last_row_is_no_note(read, row):
    with pytest.raises(jf.InputError, match="line 5"):
        read(DAYS + row)


@pytest.mark.parametrize(
    ("headings", "times"),
    [
        ("2024-01-01,2024-01-02,2024-01-03,2024-01-04", [1, 2, 3, 4]),
        ("1/22/20,1/23/20,1/24/20,1/25/20", [1, 2, 3, 4]),
        ("X2024.01.01,X2024.01.02,X2024.01.03,X2024.01.04", [1, 2, 3, 4]),
        ("20240101,20240102,20240103,20240104", [1, 2, 3, 4]),
        ("2020-W52,2020-W53,2021-W01,2021-W02", [7, 14, 21, 28]),
        ("202251,202252,202301,202302", [7, 14, 21, 28]),
        ("Jan 2024,Feb 2024,Mar 2024,Apr 2024", [31, 60, 91, 121]),
        ("Week 1,Week 2,Week 3,Week 4", [1, 2, 3, 4]),
        ("KW51,KW52,KW01,KW02", [51, 52, 53, 54]),
        ("45292,45293,45294,45295", [1, 2, 3, 4]),
        ("day_0,day_1,day_2,day_3", [0, 1, 2, 3]),
        ("51,52,1,2", [51, 52, 53, 54]),
    ],
)
def test_time_across_the_columns(read_as, headings, times):
    text = f"A title\nregion,{headings}\nNorth,1,2,3,4\nSouth,10,20,30,40\nSource: a survey\n"
    expected = [[time, 10 * n] for n, time in enumerate(times, start=1)]
    assert pairs(read_as(text, where={"region": "South"})) == expected
    assert pairs(read_as(text, column="south")) == expected


def test_other_tables_in_wide_form(read, save):
    text = (
        "id,region,measure,lat,2024-01-01,2024-01-02,Total\n"
        "1,A,cases,4.5,1,2,3\n2,A,deaths,4.5,0,[x],0\n3,B,cases,7.5,5,6,11\n"
    )
    assert pairs(read(text, where={"region": "B"})) == [[1, 5], [2, 6]]
    both = read(text, where={"region": "A"}, column=["deaths", "cases"])
    np.testing.assert_array_equal(pairs(both), [[1, 0, 1], [2, np.nan, 2]])
    series = read_series(save(text), where={"region": "B"}, column=["flu"], stand_in=True)
    assert series.values["value"].tolist() == [5, 6]
    with pytest.raises(jf.InputError, match=r"several rows.*region \(A, B\).*--where"):
        read(text)
    assert pairs(read("week,1,2,3\ncases,5,6,7\ndeaths,0,0,1\n")) == [
        [1, 5, 0],
        [2, 6, 0],
        [3, 7, 1],
    ]
    seasons = read("season,51,52,1\n2017/18,1,2,3\n2018/19,4,5,6\n")
    assert pairs(seasons) == [[7, 1], [14, 2], [21, 3], [371, 4], [378, 5], [385, 6]]
    stacked = ",2023,,2024,\nregion,51,52,1,2\nA,[x],[x],[x],[x]\nB,1,2,3,4\n"
    assert pairs(read(stacked, where={"region": "B"})) == [[7, 1], [14, 2], [21, 3], [28, 4]]
    totals = "region,2024-W01,2024-W02\nA,1,2\nB,3,4\nTotal,4,6\n"
    assert pairs(read(totals, where={"region": "total"})) == [[7, 4], [14, 6]]


def test_horizons_beside_a_date_are_values(read):
    frame = read("date,week 1,week 2\n2024-01-01,1,2\n2024-01-02,3,4\n")
    assert pairs(frame) == [[1, 1, 2], [2, 3, 4]]


def line_list(header, row):
    rows = (row.format(n=n, date=f"2024-{day}", sex=sex) for n, (day, sex) in enumerate(CASES, 1))
    return "\n".join([header, *rows])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("case_id,onset_date,sex", "A{n},{date},{sex}"),
        ("Fall,Meldedatum,Geschlecht", "10{n},{date},{sex}"),
        ("fecha,PatientID,edad", "{date},{n}7,{n}0"),
        ("onset,age group,zip", "{date} 08:3{n},{n}0-{n}9,9021{n}"),
        ("onset", "{date}"),
    ],
)
def test_a_line_list_is_counted(read_as, header, row):
    assert pairs(read_as(line_list(header, row))) == [[1, 1], [2, 3], [3, 0], [4, 2]]


def test_parts_of_a_line_list(read):
    text = line_list("id,onset,sex", "A{n},{date},{sex}") + "\nA7,,F\n"
    assert read(text, where={"sex": "M"})["cases"].tolist() == [0, 1, 0, 1]
    assert pairs(read(text, since="2024-01-03")) == [[1, 0], [2, 2]]
    assert pairs(read(text, period=2)) == [[2, 4], [4, 2]]
    assert pairs(read(text, period=2, start="2023-12-29")) == [[4, 1], [6, 3], [8, 2]]
    assert read(text, column="flu")["flu"].tolist() == [1, 3, 0, 2]
    assert pairs(read("id,week\na,2024-W03\nb,2024-W01\nc,2024-W03\n")) == [
        [7, 1],
        [14, 0],
        [21, 2],
    ]
    assert pairs(read("id,month\na,2024-03\nb,2024-01\nc,2024-03\n")) == [[31, 1], [60, 0], [91, 2]]
    assert pairs(read("id,onset\nP1,2024-01-01\nP2,2024-01-03\n")) == [[1, 1], [2, 0], [3, 1]]


@pytest.mark.parametrize("cell", ["{n}", "<{n}"])
def test_a_list_with_numbers_is_counted_only_if_asked(read, cell):
    text = line_list("onset,contacts", "{date}," + cell)
    with pytest.raises(jf.InputError, match="--column rows"):
        read(text)
    assert read(text, column="rows")["rows"].tolist() == [1, 3, 0, 2]


@pytest.mark.parametrize(
    "text",
    [
        "date,region,level\n2024-01-01,A,low\n2024-01-01,B,low\n2024-01-02,A,low\n2024-01-02,B,low",
        "day,region,level\n1,A,low\n1,B,low\n2,A,low\n2,B,high\n3,A,high\n",
        "id,date,cases\nA1,2024-01-01,NA\nA2,2024-01-02,NA\n",
        "date,cases\n2024-01-01,<5\n2024-01-02,<5\n",
    ],
)
def test_tables_without_counts_are_no_line_lists(read, text):
    with pytest.raises(jf.InputError, match="several rows|no column holds numbers"):
        read(text)


def test_values_that_look_like_row_numbers_or_weeks_are_kept(read):
    frame = read("cases,date\n" + "".join(f"{n},2024-01-0{n}\n" for n in range(1, 6)))
    assert frame["cases"].tolist() == [1, 2, 3, 4, 5]
    assert pairs(read("x,W1,W2\n0,1,2\n1,2,3\n")) == [[0, 1, 2], [1, 2, 3]]
