"""Named axes, and tables that are matched to them by their labels."""

import numpy as np
import pandas as pd
import pytest

import jaxflu as jf
from jaxflu.cli.options import assignments
from jaxflu.model import dynamics
from jaxflu.model.file import loads
from jaxflu.model.problem import spec_of, value_of
from jaxflu.model.schedule import Schedule
from jaxflu.model.writing import file_text

AGES = ["young", "adult", "old"]
MODEL = """horizon = 10
[groups]
place = ["north", "south"]
age = ["young", "adult", "old"]
[initial]
x = { values = 1, axes = ["place", "age"] }
[equations]
x = "-x"
[parameters]
"""


def grid(places, **changes):
    """Places by three ages. With three places, lengths do not tell the axes apart."""
    keys = {
        "horizon": 1,
        "groups": {"place": ["a", "b, c", "d"][:places], "age": AGES},
        "initial": {"S": "N"},
        "parameters": {
            "N": np.arange(1.0, 1 + 3 * places).reshape(places, 3),
            "C": np.arange(9.0).reshape(3, 3),
            "bare": [1, 2, 3],
            "risk": {"values": [1, 10, 100], "axes": ["age"]},
            "size": {"values": [2, 3, 5][:places], "axes": ["place"]},
        },
        "controls": {"u": {"bounds": [0, 1], "off": 0.5, "axes": ["place"]}},
        "equations": {"S": "-S"},
    }
    return jf.Problem(**keys | changes)


@pytest.mark.parametrize("places", [2, 3])
@pytest.mark.parametrize(
    ("text", "truth", "dims"),
    [
        ("S*risk", lambda N, C, risk, size: N * risk, ("place", "age")),
        ("size*u*S", lambda N, C, risk, size: N * size[:, None] / 2, ("place", "age")),
        ("S/sum(S, age)", lambda N, C, risk, size: N / N.sum(1)[:, None], ("place", "age")),
        ("sum(N, place)", lambda N, C, risk, size: N.sum(0), ("age",)),
        ("sum(transpose(S), age)", lambda N, C, risk, size: N.sum(1), ("place",)),
        ("transpose(S)*risk", lambda N, C, risk, size: (N * risk).T, ("age", "place")),
        ("max(S, size)", lambda N, C, risk, size: np.maximum(N.T, size).T, ("place", "age")),
        ("sum(S @ transpose(C), age)", lambda N, C, risk, size: (N @ C.T).sum(1), ("place",)),
        (
            "(S @ risk > 400)*S",
            lambda N, C, risk, size: ((N @ risk > 400) * N.T).T,
            ("place", "age"),
        ),
        ("risk + size", lambda N, C, risk, size: size[:, None] + risk, ("place", "age")),
        ("risk @ S", lambda N, C, risk, size: N @ risk, ("place",)),
        ("S[old]", lambda N, C, risk, size: N[:, 2], ("place",)),
        ("S['b, c']", lambda N, C, risk, size: N[1], ("age",)),
        ("S[0]*S", lambda N, C, risk, size: N[0] * N, ("place", "age")),
    ],
)
def test_vectors_spread_and_sums_run_along_their_own_axes(places, text, truth, dims):
    problem = grid(places, definitions={"y": text})
    given = [problem.parameters[name] for name in ("N", "C", "risk", "size")]
    for copy in (problem, loads(file_text(problem))):
        state, off = dynamics.initial_state(copy), dynamics.control_box(copy)[2]
        value = dynamics.scope_at(copy, 0.0, state, off)["y"]
        np.testing.assert_allclose(value, truth(*given))
        assert spec_of(copy).dims("y", value.shape) == dims


@pytest.mark.parametrize(
    ("places", "changes", "message"),
    [
        (3, {"definitions": {"y": "S*bare"}}, "not clear whether a vector"),
        (3, {"constraints": {"c": "S <= bare"}}, "not clear whether a vector"),
        (3, {"equations": {"S": "transpose(S)"}}, "mismatched axes"),
        (3, {"definitions": {"y": "S @ size"}}, "mismatched axes"),
        (2, {"definitions": {"y": "sum(C, age)"}}, "ambiguous"),
        (2, {"definitions": {"y": "sum(size, age)"}}, "does not run over age"),
        (2, {"definitions": {"y": "sum(S, ages)"}}, "Did you mean 'age'"),
        (2, {"initial": {"S": np.ones((4, 3))}}, "an array over up to 4 axes"),
        (2, {"initial": {"S": {"values": [1, 2], "axes": ["age"]}}}, "does not run over"),
    ],
)
def test_what_is_ambiguous_or_does_not_fit_is_refused(places, changes, message):
    with pytest.raises(jf.InputError, match=message):
        grid(places, **changes)


@pytest.mark.parametrize("places", [2, 3])
def test_entries_of_a_matrix_are_named_and_set_by_their_labels(places):
    problem = grid(places).set({"N[b, c,old]": 70, "N[a, adult]": 80, "C[old,young]": 9})
    assert problem.initial["S"][:2].tolist() == [[1, 80, 3], [4, 5, 70]]
    assert value_of(problem, "C[2, 0]") == 9
    spec = spec_of(problem)
    assert spec.columns(spec.state_layout)[2:4] == ["S[a,old]", "S[b, c,young]"]
    with pytest.raises(jf.InputError, match="unknown entry"):
        problem.set({"N[old,a]": 1})
    changed = problem.set({"S[a,old]": 0})
    assert spec_of(loads(file_text(changed))) == spec_of(changed)


def test_the_command_line_takes_labels_with_commas_and_equals_signs():
    words = ["N[Texas,>=65] = 5e6", "k=[1, 2]", "C[0,1]=4"]
    assert assignments("--set", words) == {"N[Texas,>=65]": "5e6", "k": "[1, 2]", "C[0,1]": "4"}


def test_a_schedule_spreads_numbers_over_a_matrix_control():
    problem = grid(2, controls={"u": [0, "1 + 0*N"]})
    schedule = Schedule.of(problem, {"u": ([0, 0.5], [0.1, 0.2])})
    assert schedule.timetables["u"][1].tolist() == [[[0.1] * 3] * 2, [[0.2] * 3] * 2]


@pytest.fixture
def read(tmp_path):
    def read(table, model=MODEL, entry=""):
        (tmp_path / "p.csv").write_text(table)
        return loads(model + f'p = {{ file = "p.csv"{entry} }}', tmp_path)

    return read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("age,n\nold,3\nYoung,1\nadult ,2\n", [1, 2, 3]),
        ("old,young,adult\n3,1,2\n", [1, 2, 3]),
        (",old,young,adult\nsouth,6,4,5\nnorth,3,1,2\n", [[1, 2, 3], [4, 5, 6]]),
        ("age,south,north\nadult,5,2\nold,6,3\nyoung,4,1\n", [[1, 2, 3], [4, 5, 6]]),
        (",adult,old,young\nold,8,9,7\nyoung,2,3,1\nadult,5,6,4\n", np.arange(1, 10).reshape(3, 3)),
        ("V1,V2,V3\n1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]]),
    ],
)
def test_rows_and_columns_each_follow_their_labels(read, table, expected):
    np.testing.assert_array_equal(read(table).parameters["p"], expected)


def test_labels_also_order_a_plain_list_of_groups_and_pandas_objects():
    keys = {"horizon": 1, "groups": AGES, "initial": {"x": "N"}, "equations": {"x": "-x"}}
    problem = jf.Problem(**keys, parameters={"N": pd.Series({"old": 3, "young": 1, "adult": 2})})
    assert problem.initial["x"].tolist() == [1, 2, 3]
    changed = problem.set(N=pd.Series({"adult": 5, "old": 6, "young": 4}))
    assert changed.initial["x"].tolist() == [4, 5, 6]


def test_labels_that_match_in_part_are_an_error_and_others_a_warning(read):
    with pytest.raises(jf.InputError, match="only in part .missing: old; unknown: senior"):
        read("age,n\nyoung,1\nadult,2\nsenior,3\n")
    with pytest.warns(jf.JaxfluWarning, match="table's own order"):
        assert read("age,n\nc,1\nb,2\na,3\n").parameters["p"].tolist() == [1, 2, 3]
    with pytest.warns(jf.JaxfluWarning, match="rows have no labels"):
        problem = read("old,young,adult\n9,7,8\n3,1,2\n6,4,5\n")
    assert problem.parameters["p"].ravel().tolist() == list(range(1, 10))


def test_without_groups_tables_must_agree_with_each_other():
    tables = {"a": pd.Series({"x": 1, "y": 2}), "b": pd.Series({"y": 2, "x": 1})}
    with pytest.raises(jf.InputError, match="a and b have the same labels in different orders"):
        jf.Problem(horizon=1, initial={"z": 1}, equations={"z": "-z"}, parameters=tables)


@pytest.mark.parametrize(("corner", "option"), [("place", ""), ("state", ", header = true")])
def test_the_labels_of_an_axis_can_come_from_a_file(read, corner, option):
    model = MODEL.replace('["north", "south"]', '{ file = "p.csv" }')
    model = model.replace('["young", "adult", "old"]', f'{{ file = "p.csv"{option} }}')
    problem = read(f"{corner},0-4,5-64,65+\nOhio,1,2,3\nIowa,4,5,6\n", model)
    assert spec_of(problem).axes == {"place": ("Ohio", "Iowa"), "age": ("0-4", "5-64", "65+")}
    assert value_of(problem, "p[Iowa,65+]") == 6


def test_fifty_thousand_entries_load_change_and_save(tmp_path):
    people = np.random.default_rng(0).uniform(1e3, 1e6, (2500, 20))
    problem = jf.Problem(
        horizon=1,
        groups={"place": [f"p{i}" for i in range(2500)], "age": list(map(str, range(20)))},
        initial={"S": people},
        parameters={"N": people},
        controls={"u": {"bounds": [0, 1], "axes": ["place"]}},
        equations={"S": "-u*S"},
    ).set({"S[p2499,19]": 5})
    problem.save(tmp_path / "large.toml")
    assert (tmp_path / "large.toml").stat().st_size > 2 * 2**20
    assert dynamics.initial_state(jf.load(tmp_path / "large.toml"))[-1] == 5


@pytest.mark.slow
def test_us_vaccination_has_the_known_admissions_without_vaccine():
    problem = jf.load("us-vaccination")
    assert problem.parameters["N"].sum() == 333_849_724
    assert value_of(problem.set({"N[Texas,65+]": "5e6"}), "S[Texas,65+]") == 5e6
    assert jf.simulate(problem).objective == pytest.approx(959_684.6, rel=1e-6)
