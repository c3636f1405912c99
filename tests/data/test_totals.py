"""A total is no group, wherever it stands."""

import pytest

import jaxflu as jf
from jaxflu.data.labelled import read_labelled
from jaxflu.data.table import read_table

BANDS = ("0-17", "18-64", "65+")
ROWS = '0-17,"1,000"\n18-64,"3,500"\n65+,"1,500"\n'
PROBLEM = """
horizon = 1
{groups}
[parameters]
N = {{ file = "table.csv", column = "People" }}
[initial]
S = "N"
[flows]
out = {{ from = "S", rate = "0*S" }}
[outcomes]
people = "final(sum(S))"
"""


@pytest.mark.parametrize(
    "groups", ["", 'groups = ["0-17", "18-64", "65+"]', 'groups.age = { file = "table.csv" }']
)
def test_a_census_table_in_a_problem(save, groups):
    path = save(f'Age,People\nAll ages,"6,000"\n{ROWS}').with_name("model.toml")
    path.write_text(PROBLEM.format(groups=groups))
    with pytest.warns(jf.JaxfluWarning) as caught:
        problem = jf.load(path)
    assert any("'All ages', which is a total" in str(each.message) for each in caught)
    assert problem.parameters["N"].tolist() == [1000, 3500, 1500]
    assert jf.simulate(problem).outcomes["people"] == 6000


@pytest.mark.parametrize("on_top", [True, False])
@pytest.mark.parametrize(
    "label",
    [
        *("Total", "TOTAL:", "All ages", "All persons", "Total - Age groups", "Insgesamt"),
        *("Tous âges", "Todas las edades", "Total: All usual residents", "Всего", "総数"),
        *("Canada", "Total 0-99"),
    ],
)
def test_a_row(save, label, on_top):
    total = f'{label},"6,000"\n'
    table = read_labelled(save("Age,People\n" + (total + ROWS if on_top else ROWS + total)))
    assert (table.values.tolist(), table.rows) == ([1000, 3500, 1500], BANDS)
    assert any(label in note for note in table.notes)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("age,rate\nAll ages,0.2\nyoung,0.1\nold,0.4\n", [0.1, 0.4]),
        ("age,n\nAll ages,\nyoung,1\nold,4\n", [1, 4]),
        ("All ages,5\nyoung,1\nold,4\n", [1, 4]),
        ("years,n\nTotal,6\n0,1\n5,3\n18,2\n", [1, 3, 2]),
        ("place,n\nCanada,369915\nEast,210000\nWest,159920\n", [210000, 159920]),
        ("code,name,n\nK0,All areas,5\nE1,East,1\nW1,West,4\n", [1, 4]),
        ("All ages,young,old\n5,1,4\n", [1, 4]),
        ("young,old,Total\n1,4,5\n", [1, 4]),
        ("age,Persons,Males,Females\na,3014,1500,1514\nb,21,10,11\n", [[1500, 1514], [10, 11]]),
        (",a,b,Total\na,1,2,3\nb,3,4,7\nTotal,4,6,10\n", [[1, 2], [3, 4]]),
        (",All,a,b\nAll,10,4,6\na,3,1,2\nb,7,3,4\n", [[1, 2], [3, 4]]),
    ],
)
def test_other_layouts(save, text, values):
    assert read_labelled(save(text)).values.tolist() == values


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("age,n\nyoung,1\nadult,2\nold,3\n", [1, 2, 3]),
        ("cause,n\nflu,1\nRSV,2\nAll other,7\n", [1, 2, 7]),
        ("age,sex,n\nyoung,Total,1\nadult,Total,2\nold,Total,7\n", [1, 2, 7]),
        ("age,n\nyoung,5\nadult,0\nold,0\nolder,5\n", [5, 0, 0, 5]),
        ("age,Total\nyoung,1\nold,2\n", [1, 2]),
        ("age,n\nAll ages,6\n", [6]),
    ],
)
def test_groups_that_only_look_like_totals(save, text, values):
    table = read_labelled(save(text))
    assert (table.values.tolist(), table.notes) == (values, [])


def test_the_models_groups_decide_a_doubt(save):
    path = save("place,n\nLand,60\nEast,10\nWest,20\nNorth,30\n")
    alone = read_labelled(path)
    assert alone.values.tolist() == [60, 10, 20, 30]
    assert "'Land' is the sum of the others" in alone.notes[0]
    assert read_labelled(path, axes=[("East", "West", "North")]).values.tolist() == [10, 20, 30]
    assert read_labelled(path, axes=[("East", "West", "North", "Land")]).notes == []


def test_a_group_may_be_called_all(save):
    table = read_labelled(save("plan,n\nall,3\nsome,2\nfew,1\n"), axes=[("few", "some", "all")])
    assert table.values.tolist() == [3, 2, 1]
    assert read_table(save("name,u\nsome,0.5\nall,1\n"))["u"].tolist() == [0.5, 1]


@pytest.mark.parametrize(
    "text",
    [
        "date,n\nTotal,6\n2024-01-01,1\n2024-01-02,2\n2024-01-03,3\n",
        "week,n\nAll weeks,6\n1,1\n2,2\n3,3\n",
        "year,week,n\n2023,Total,1\n2023,52,1\n2024,Total,5\n2024,1,2\n2024,2,3\n",
        "día,n\n1,1\n2,2\n3,3\nTotal general,6\n",
        "region,Total,2024-01-01,2024-01-02,2024-01-03\nNorth,6,1,2,3\n",
    ],
)
def test_in_a_series(read, text):
    assert read(text).iloc[:, 2].tolist() == [1, 2, 3]
