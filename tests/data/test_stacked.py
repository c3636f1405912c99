"""Several tables, one below the other."""

import numpy as np
import pytest

from jaxflu import InputError
from jaxflu.data.labelled import read_labelled

ONE = "1,4,9\n2,6,12\n3,5,10\n"
TWO = "1,20,7\n2,31,8\n3,26,6\n"


@pytest.mark.parametrize(
    "text",
    [
        f"Week,Virus one,\n,young,old\n{ONE},,\nWeek,Virus two,\n,young,old\n{TWO}",
        f"Week,Virus one,\n,young,old\n{ONE}Week,Virus two,\n,young,old\n{TWO}",
        f",Virus one,\nWeek,young,old\n{ONE}\n,Virus two,\nWeek,young,old\n{TWO}",
        f"Virus one\nWeek,young,old\n{ONE}\nVirus two\nWeek,young,old\n{TWO}",
        f"Report\nVirus one\nWeek,young,old\n{ONE}Total,15,31\nSource: a lab\n\n"
        f"Virus two\nWeek,young,old\n{TWO}Total,77,21\n",
        f"Week,Virus one young,Virus one old\n{ONE}\nWeek no.,Virus two young,Virus two old\n{TWO}",
    ],
)
def test_each_tables_columns_can_be_chosen(read, text):
    assert read(text).drop(columns="date").to_dict("list") == {
        "time": [1, 2, 3],
        "Virus one young": [4, 6, 5],
        "Virus one old": [9, 12, 10],
        "Virus two young": [20, 31, 26],
        "Virus two old": [7, 8, 6],
    }
    assert read(text, column="virus two young").iloc[:, 2].tolist() == [20, 31, 26]
    with pytest.raises(InputError, match="no column|Virus one young, Virus two young"):
        read(text, column="young")


def test_tables_of_other_widths_and_times(read):
    text = "Woche;A\n52;1\n1;2\n\nWoche;B;C\n51;3;4\n52;5;6\n\nWoche;D\n1;7\n2;8\n"
    assert read(text, column="B")[["time", "B"]].values.tolist() == [[51, 3], [52, 5]]
    both = read(text, column=["A", "D"])
    np.testing.assert_array_equal(
        both[["time", "A", "D"]].T, [[52, 53, 54], [1, 2, np.nan], [np.nan, 7, 8]]
    )
    assert read(text)["time"].tolist() == [51, 52, 53, 54]


def test_each_table_may_tell_the_time_in_its_own_way(read):
    text = "week,flu\n40,1\n41,2\n\ndate,rsv\n2024-01-01,3\n2024-01-02,4\n2024-01-03,5\n"
    assert read(text, column="flu")[["time", "flu"]].values.tolist() == [[40, 1], [41, 2]]
    assert read(text, column="rsv")[["time", "rsv"]].values.tolist() == [[1, 3], [2, 4], [3, 5]]


def test_tables_in_long_form(read):
    text = "place,week,flu\nA,1,1\nB,1,2\nA,2,3\nB,2,4\n\nplace,week,rsv\nB,1,5\nB,2,6\nA,1,7\n"
    frame = read(text, where={"place": "B"})
    assert frame[["flu", "rsv"]].values.tolist() == [[2, 5], [4, 6]]


def test_a_table_that_goes_on_is_one_table(read):
    assert read("day,a,b\n1,1,5\n2,2,6\nday,b,a\n3,7,3\n")[["a", "b"]].values.T.tolist() == [
        [1, 2, 3],
        [5, 6, 7],
    ]
    assert read("Page 1\nday,a\n1,1\n2,2\nPage 2\nday,a\n3,3\n", column="a")["a"].tolist() == [
        1,
        2,
        3,
    ]


@pytest.mark.parametrize("title", ["", "Weekly report\n"])
def test_tables_that_nothing_tells_apart_are_refused(read, title):
    with pytest.raises(InputError, match="several rows for one time"):
        read(f"{title}Week,young,old\n{ONE}\nWeek,young,old\n{TWO}")


def test_an_error_names_the_line_in_its_own_table(read):
    with pytest.raises(InputError, match="line 7, column 'b'.*'<5'"):
        read("week,a\n1,1\n2,2\n\nweek,b\n1,3\n2,<5\n", column="b")


def test_in_a_parameter_file(save):
    path = save("age,people\nyoung,10\nold,20\n\nage,deaths\nold,2\nyoung,1\n")
    table = read_labelled(path, "deaths")
    assert (table.values.tolist(), table.rows) == ([1, 2], ("young", "old"))
