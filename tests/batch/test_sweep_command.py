import json

import numpy as np
import pandas as pd
import pytest

from jaxflu.cli import main


@pytest.fixture
def sweep(regulator_file, capsys):
    def run(*words):
        with pytest.raises(SystemExit) as ended:
            main(["sweep", str(regulator_file), *map(str, words)])
        return ended.value.code, *capsys.readouterr()

    return run


def test_a_grid_writes_its_table_and_figures(sweep, tmp_path):
    words = ["--vary", "k=0.1:10:3:log", "--vary", "x=1,1/2", "--mode", "simulate", "--json"]
    status, out, err = sweep(*words, "--out", tmp_path)
    summary = json.loads(out)
    assert (status, summary["scenarios"], summary["converged"]) == (0, 6, 6)
    assert summary == json.loads((tmp_path / "summary.json").read_text())
    assert "a second" in err and "left" in err
    table = pd.read_csv(tmp_path / "summary.csv")
    assert list(table) == ["k", "x", "objective", "converged", "end", "status"]
    np.testing.assert_allclose(table[["k", "x"]].T, [[0.1, 0.1, 1, 1, 10, 10], [1, 0.5] * 3])
    np.testing.assert_allclose(table.end, table.x * np.exp(-table.k), rtol=1e-7)
    assert (tmp_path / "heatmap-objective.png").read_bytes().startswith(b"\x89PNG")


def test_a_sample_reports_sensitivity_under_optimal_control(sweep, tmp_path):
    words = ["--vary", "k=0.5:3", "--vary", "x=1:2", "--samples", 60, "--outcome", "end"]
    status, out, _ = sweep(*words, "--out", tmp_path)
    assert status == 0 and "Sensitivity of end" in out
    indices = pd.read_csv(tmp_path / "sensitivity.csv", index_col="input")
    assert indices.prcc_high["k"] < -0.8 and indices.prcc_low["x"] > 0.5
    assert (tmp_path / "tornado-end.png").exists()


def test_the_search_options_reach_the_solves(sweep, tmp_path):
    (tmp_path / "plan.csv").write_text("t,u\n0,-0.3\n0.5,-0.1\n")
    words = ["--vary", "k=1,2", "--vary", "x=1", "--starts", 1, "--tolerance", 1e-10, "--guess"]
    assert sweep(*words, tmp_path / "plan.csv", "--out", tmp_path / "out")[0] == 0
    table = pd.read_csv(tmp_path / "out" / "summary.csv")
    assert (table.check_optimality <= 1e-10).all() and (table.optima == 1).all()
    for guess in ("0.1", "u=0.1"):
        status, _, errors = sweep(*words, guess, "--out", tmp_path / "out")
        assert status == 2 and "another choice of guess" in errors


def test_a_failed_row_stays_and_sets_the_status(sweep, tmp_path):
    (tmp_path / "s.csv").write_text("scenario,k,x\n=1+1,1,1\nblank,,1\nlast,2,1\n")
    # The second run finds the first one's results, and must write to the same place.
    for _ in range(2):
        status, out, _ = sweep("--scenarios", tmp_path / "s.csv", "--out", tmp_path / "out")
        assert status == 3 and "2 of 3 scenarios converged" in out and "k is missing" in out
    assert not (tmp_path / "out" / "not-converged").exists()
    table = pd.read_csv(tmp_path / "out" / "summary.csv")
    assert table.label_scenario.tolist() == ["'=1+1", "blank", "last"]
    assert table.converged.tolist() == table.objective.notna().tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "either --vary or --scenarios"),
        ("--vary k=1:2", "--samples"),
        ("--vary k=1:2:0.1", "how many values"),
        ("--vary k=1:2:0", "how many values"),
        ("--vary k=1:2:1e15", "too many for memory"),
        ("--vary k=0:2:5:log", "above 0"),
        ("--vary k=1:2:5 --samples 9", "needs a range"),
        ("--vary k=1:two:5", "'two' is not a number"),
        ("--vary k=1,2 --vary k=3", "twice"),
        ("--vary k=1,2 --set k=3", "both set and varied"),
        ("--vary k=1,2 --seed 3", "no use without --samples"),
        ("--vary k=1,2 --outcome ends", "Did you mean 'end'"),
        ("--vary k=1:2 --samples 0", "samples"),
        ("--scenarios absent.csv", "absent.csv"),
    ],
)
def test_bad_words_are_explained(sweep, words, message):
    status, out, err = sweep(*words.split())
    assert (status, out) == (2, "")
    assert message in err
