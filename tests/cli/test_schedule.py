import json

import pytest

PROBLEM = """
horizon = 2
initial = { x = 0 }
controls = { u = [0, 1], v = [0, 1] }
equations = { x = "u + 10*v" }
outcomes = { total = "final(x)" }
"""


@pytest.fixture
def simulate(jaxflu_command, tmp_path):
    def run(schedule, *options):
        (tmp_path / "model.toml").write_text(PROBLEM)
        (tmp_path / "plan.csv").write_text(schedule)
        files = (tmp_path / "model.toml", "--schedule", tmp_path / "plan.csv")
        return jaxflu_command("simulate", *files, "--json", *options)

    return run


def test_a_control_without_a_column_gets_a_note(simulate):
    status, printed, notes = simulate("t,u\n0,1\n1,0.5\n")
    assert status == 0 and json.loads(printed)["outcomes"]["total"] == pytest.approx(1.5)
    assert "without a column is off throughout: v." in notes


def test_a_control_that_is_given_otherwise_gets_none(simulate):
    status, _, notes = simulate("t,u\n0,1\n", "--control", "v=1")
    assert (status, notes) == (0, "")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,1,0\n1,,0\n", "line 5, column 'u': the value is missing"),
        ("0,1,0\n\n1,0,NA\n", "line 6, column 'v': the value is missing"),
        ("0,1,0\n,0,0\n", "line 5, column 't': the value is missing"),
        ("0,inf,0\n1,0,0\n", "line 4, column 'u': 'inf' is not a finite number"),
        ("0,1,0\n1,half,0\n2,0,0\n", "line 5, column 'u': 'half' is not a number"),
        ("0,1,0\n1,on,0\n2,off,0\n", "line 5, column 'u': 'on' is not a finite number"),
        ("0,1,0\n1,0,1.5\n", "line 5: control v: the value 1.5 is outside the bounds"),
        ("0,1,0\n1,0,0\n1,1,0\n", "line 6: this time is listed twice"),
    ],
)
def test_a_bad_cell_is_refused_with_its_line(simulate, rows, message):
    status, _, error = simulate(f"Our plan\n\nt,u,v\n{rows}")
    assert status == 2 and f"plan.csv: {message}" in error
