"""A column that is mostly empty does not tell the time."""

import pytest

from jaxflu import InputError

ADMISSIONS = [3, 5, 9, 14, 22, 31, 27, 19]


def table(header, strays):
    rows = (f"{40 + row},{n},{strays.get(row, '')}\n" for row, n in enumerate(ADMISSIONS))
    return f"{header}\n{''.join(rows)}"


@pytest.mark.parametrize(
    ("header", "strays"),
    [
        ("Week number,Admissions,", {7: "2023-12-01"}),
        ("Week number,Admissions,", {0: "2023-12-01"}),
        ("Week number,Admissions,", {3: "2023-W48"}),
        ("Week number,Admissions,", {3: "Dec 2023"}),
        ("Week number,Admissions,Date", {2: "2023-11-17", 5: "2023-12-01", 7: "2023-12-08"}),
        ("Week number,Admissions,Date", {0: "2023-11-17 to 2023-11-23"}),
        ("Week number,Admissions,Revised date", {6: "45261", 7: "45268"}),
        ("Week number,Admissions,time", {7: "14"}),
        ("Week number,Admissions,year", {7: "2023"}),
        ("Periodo,Admissions,", {6: "30/11/2023", 7: "01/12/2023"}),
    ],
)
def test_the_full_column_tells_the_time(read, header, strays):
    frame = read(table(header, strays))
    assert frame["time"].tolist() == list(range(40, 48))
    assert frame["Admissions"].tolist() == ADMISSIONS


def test_a_note_names_the_column(read):
    notes = read(table("Week,Admissions,Date", {7: "2023-12-01"})).attrs["notes"]
    assert any("'Date' is mostly empty" in note for note in notes)


def test_sparse_dates_do_not_compete_with_full_ones(read):
    frame = read("onset,n,checked\n2024-01-01,1,\n2024-01-02,2,2024-02-01\n2024-01-03,3,\n")
    assert frame["n"].tolist() == [1, 2, 3]


def test_beside_times_that_run_across(read):
    text = "region,2024-01-01,2024-01-02,revised\nA,1,2,\nB,3,4,2024-02-01\nC,5,6,\n"
    assert read(text, where={"region": "C"})["value"].tolist() == [5, 6]


def test_only_the_selected_rows_count(read):
    text = "place,date,n\nA,,1\nA,,2\nA,,3\nB,2024-01-01,4\nB,2024-01-02,5\n"
    assert read(text, where={"place": "B"})["n"].tolist() == [4, 5]


def test_the_only_dates_must_be_asked_for(read):
    text = "id,onset\n1,2024-01-01\n2,\n3,\n4,\n5,2024-01-03\n"
    with pytest.raises(InputError, match="'onset' is mostly empty.*--time 'onset'"):
        read(text)
    assert read(text, time="onset")["cases"].tolist() == [1, 0, 1]
