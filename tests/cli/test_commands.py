import csv
import json
import subprocess
import sys

import pytest

import jaxflu as jf

TANK = """title = "A $1 tank with $_ in [bold]its[/] name"
horizon = 2
minimize = "integral(sum(x^2 + u^2))"
groups = ["=1+1", "_b"]
[initial]
x = [1, 2]
[parameters]
k = 0
[controls]
u = [[-5, -5], [5, 5]]
[equations]
x = "u + k*x"
[outcomes]
"=spent" = "integral(sum(u))"
[labels]
u = '$\\broken{ pump$'
"""


@pytest.fixture
def tank(tmp_path):
    path = tmp_path / "tank.toml"
    path.write_text(TANK)
    return path


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_list_and_show_give_problems_that_load(jaxflu_command, tmp_path):
    status, listed, _ = jaxflu_command("list", "--json")
    assert status == 0 and "lockdown-budget" in strict(listed)["problems"]
    (tmp_path / "mine.toml").write_text(
        jaxflu_command("show", "h1n1-vaccination", "--set", "A=5")[1]
    )
    assert jf.load(tmp_path / "mine.toml").parameters["A"] == 5


def test_solve_writes_results_and_a_failed_run_keeps_them(jaxflu_command, tank, tmp_path):
    out = tmp_path / "results"
    status, table, _ = jaxflu_command("solve", tank, "--out", out, "--format", "svg")
    assert status == 0 and "[bold]its[/]" in table
    summary = strict((out / "summary.json").read_text())
    assert summary["objective"] == pytest.approx(5 * 0.9640276, rel=1e-4)  # 5 tanh(2)
    assert summary["uncontrolled"]["objective"] == pytest.approx(10)
    with (out / "trajectory.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header[:3] == ["t", "x[=1+1]", "x[_b]"] and len(header) == 7 and len(rows) == 301
    assert "pump" in (out / "controls.svg").read_text()

    before = {path: path.read_bytes() for path in out.iterdir()}
    assert jaxflu_command("solve", tank, "--set", "k=nan", "--out", out)[0] == 2
    status, printed, _ = jaxflu_command(
        "solve", tank, "--max-iterations", 1, "--out", out, "--json"
    )
    assert status == 3 and strict(printed)["converged"] is False
    assert before == {path: path.read_bytes() for path in out.iterdir() if path.is_file()}

    status, printed, _ = jaxflu_command(
        "simulate", tank, "--schedule", out / "trajectory.csv", "--json"
    )
    assert status == 0 and strict(printed)["objective"] == pytest.approx(summary["objective"])


def test_a_repeat_solve_imports_no_solver_and_no_heavy_library(jaxflu_command, tank):
    first = strict(jaxflu_command("solve", tank, "--json")[1])
    script = (
        "import atexit, sys; from jaxflu.cli import main; "
        "heavy = {'diffrax', 'optax', 'pandas', 'xarray', 'matplotlib'}; "
        "atexit.register(lambda: print(heavy & set(sys.modules) or 'light', file=sys.stderr)); "
        "main()"
    )
    words = [sys.executable, "-c", script, "solve", tank, "--json"]
    runs = [subprocess.run(words, capture_output=True, text=True, check=True) for _ in range(2)]
    assert runs[1].stderr.strip() == "light"
    assert strict(runs[1].stdout) == first


def test_simulate_with_a_constant_and_a_spreadsheet_schedule(jaxflu_command, tank, tmp_path):
    printed = jaxflu_command("simulate", tank, "--control", "u=−0.5", "--json")[1]
    assert strict(printed)["outcomes"]["=spent"] == pytest.approx(-2)
    (tmp_path / "plan.csv").write_text("Day;U\n1,5;0\n0,25;1\n", encoding="utf-16")
    printed = jaxflu_command("simulate", tank, "--schedule", tmp_path / "plan.csv", "--json")[1]
    assert strict(printed)["outcomes"]["=spent"] == pytest.approx(2.5)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["solve", "pandemic-mitigaton"], "Did you mean 'pandemic-mitigation'"),
        (["solve", "missing.toml"], "missing.toml: cannot read"),
        (["solve", "h1n1-vaccination", "--set", "bta=1"], "Did you mean 'beta'"),
        (["solve", "h1n1-vaccination", "--set", "beta"], "NAME=VALUE"),
        (["solve", "h1n1-vaccination", "--only", "w"], "unknown control"),
        (["solve", "h1n1-vaccination", "--intervals", "99999999"], "limit"),
        (["solve", "h1n1-vaccination", "--out", __file__], "not a folder"),
        (["simulate", "h1n1-vaccination", "--control", "u=2"], "outside the bounds"),
    ],
)
def test_bad_input_gets_status_2_and_one_message(jaxflu_command, words, message):
    status, printed, errors = jaxflu_command(*words)
    assert (status, printed) == (2, "")
    assert message in errors and len(errors.splitlines()) == 1


def test_text_that_a_spreadsheet_would_run_is_guarded(tmp_path):
    from jaxflu.data.writing import write_csv

    write_csv(tmp_path / "t.csv", {"=a": ["@b", "c"], "n": [-1.5, float("nan")]})
    assert (tmp_path / "t.csv").read_text() == "'=a,n\n'@b,-1.5\nc,\n"
