import pytest

from jaxflu import InputError
from jaxflu.data.labelled import read_labelled

AGES = ("0", "5", "18")


@pytest.mark.parametrize(
    ("text", "rows", "columns"),
    [
        ("1.5,2\n3,4\n", None, None),
        ("young,old\n1.5,2\n3,4\n", None, ("young", "old")),
        (",5+,0-4\n0-4,1.5,2\n5+,3,4\n", ("0-4", "5+"), ("5+", "0-4")),
        ("age;0;5\n0;1,5;2\n5;3;4\n", ("0", "5"), ("0", "5")),
        (",5,0\n0,1.5,2\n5,3,4\n", ("0", "5"), ("5", "0")),
        (",0,1\n0,1.5,2\n1,3,4\n", None, ("0", "1")),
        ('"V1" "V2"\n"1" 1.5 2\n"2" 3 4\n', None, ("V1", "V2")),
        ("Contacts, daily\n,a,b\na,1.5,2\nb,3,4\nSource,a survey\n", ("a", "b"), ("a", "b")),
    ],
)
def test_matrices(save, text, rows, columns):
    table = read_labelled(save(text))
    assert (table.values.tolist(), table.rows, table.columns) == ([[1.5, 2], [3, 4]], rows, columns)


def test_a_title_above_the_labels_of_a_matrix_is_no_part_of_them(save):
    table = read_labelled(save("Person,Contact,\nage,young,old\nyoung,1.5,2\nold,3,4\n"))
    assert table.rows == table.columns == ("young", "old")


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("10\n20\n", None),
        ("10,20\n", None),
        ("old,young\n10,20\n", ("old", "young")),
        ("old,10\nyoung,20\n", ("old", "young")),
        ("n,group\n10,old\n20,young\n", ("old", "young")),
        ("age,n\n0-4,10\n5+,20\nTotal,30\n", ("0-4", "5+")),
        ("age,n\n18,10\n0,20\n", ("18", "0")),
        ("ags,n\n06,10\n12,20\n", ("06", "12")),
    ],
)
def test_vectors(save, text, labels):
    table = read_labelled(save(text))
    assert (table.values.tolist(), table.rows, table.columns) == ([10, 20], labels, None)


@pytest.mark.parametrize(
    "text",
    ["18,3\n0,1\n5,2\n", "18,0,5\n3,1,2\n", "x,y\n18,3\n0,1\n5,2\n", "age,18,0,5\nn,3,1,2\n"],
)
def test_the_models_groups_tell_numbers_that_are_labels(save, text):
    table = read_labelled(save(text), axes=[AGES])
    assert (table.values.tolist(), table.rows) == ([3, 1, 2], ("18", "0", "5"))


def test_values_that_only_look_like_labels_are_kept(save):
    assert read_labelled(save("1,2\n2,1\n"), axes=[("1", "2")]).values.tolist() == [[1, 2], [2, 1]]


def test_the_groups_pick_between_code_and_name(save):
    path = save("code,name,n,m\n06,West,1,3\n48,South,2,4\n")
    assert read_labelled(path, "m", axes=[("south", "west")]).rows == ("West", "South")
    assert read_labelled(path, "m", axes=[("48", "6")]).rows == ("06", "48")


@pytest.mark.parametrize(
    "text",
    ["group,s\nchildren,100%\nadults,60%\nseniors,5%\n", "100 %;60,0 %;5 %\n", "1\n60％\n5%\n"],
)
def test_percentages_are_fractions(save, text):
    table = read_labelled(save(text))
    assert table.values.tolist() == [1, 0.6, 0.05]
    assert any("%" in note for note in table.notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,,2\n", "line 1.*value 2 of the row is missing"),
        ("1;;2\n3;;4\n", "value 2 of the row is missing"),
        ("1.5\t\t2\n", "value 2 of the row is missing"),
        ("1.5,[x],2\n", "value 2 of the row is missing"),
        ("1.5,NA,2\n", "value 2 of the row is missing"),
        ("NA,1.5,2\n", "value 1 of the row is missing"),
        ("1,2\n3,\n", "line 2.*missing"),
        ("1\nNA\n2\n", "line 2.*missing"),
        ("NA\n1\n2\n", "missing"),
        ("#REF!\n1\n2\n", "missing"),
        ("n\n[x]\n1\n2\n", "line 2.*missing"),
        ("about 1,2,3\n4,5,6\n7,8,9\n", "line 1"),
        ("1,2,3\n4,5,6\nabout,8,9\n", "line 3"),
        ("age,n\n0-4,#REF!\n5-9,1\n10+,2\n", "line 2"),
        ("age,n\nyoung,[x]\nadult,1\nold,2\n", "line 2"),
        ("age,n\nyoung,1\nadult,1\nold,few\n", "line 4"),
        ("age,n\nyoung,1\nadult,1\nold,\n", "line 4"),
        ("age,n\nyoung,1\nold,\nadult,1\n", "line 3"),
        ("100%\n60\n5%\n", "line 2.*no % sign"),
        ("100%,60,5%\n", "'60' has no % sign"),
    ],
)
def test_a_spoilt_cell_is_refused(save, text, message):
    with pytest.raises(InputError, match=message):
        read_labelled(save(text))


@pytest.mark.parametrize(
    ("text", "line"), [("1.5\n\n2\n", 2), ('days\n1.5\n""\n2\n', 3), ("days\n\n1.5\n2\n", 2)]
)
def test_an_empty_line_in_one_column_is_named(save, text, line):
    table = read_labelled(save(text))
    assert table.values.tolist() == [1.5, 2]
    assert f"line {line}" in table.notes[-1]
