import numpy as np
import pandas as pd
import pytest

import jaxflu as jf
from jaxflu.designs.scenarios import as_design, setting_order


def test_a_latin_hypercube_has_one_point_in_each_stratum():
    values = jf.sample({"a": (2, 4), "b": (1, 1e4, "log")}, 50, seed=3).values
    assert sorted(np.floor((values["a"] - 2) / 2 * 50)) == list(range(50))
    assert sorted(np.floor(np.log10(values["b"]) / 4 * 50)) == list(range(50))


def test_a_sobol_sample_fills_every_square():
    values = jf.sample({"a": (0, 8), "b": (0, 8)}, 64, method="sobol").values
    assert len(set(zip(np.floor(values["a"]), np.floor(values["b"]), strict=True))) == 64


@pytest.mark.parametrize("method", ["latin", "sobol", "saltelli"])
def test_the_seed_fixes_a_sample(method):
    first, same, other = (jf.sample({"a": (0, 1)}, 8, method=method, seed=s) for s in (0, 0, 1))
    assert first.description() == same.description()
    assert not np.allclose(first.values["a"], other.values["a"])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jf.grid({}), "at least one name"),
        (lambda: jf.grid({"a": []}), "a: there are no values"),
        (lambda: jf.grid({"a": [1, 1]}), "twice"),
        (lambda: jf.grid({"a": ["1"]}), "expected numbers"),
        (lambda: jf.grid({"a": [[1, 2], [3, 4]]}), "single numbers"),
        (lambda: jf.grid(dict.fromkeys("abcdefghij", np.arange(1000))), "too many for memory"),
        (lambda: jf.sample({"a": (0, 1)}, 10**13), "too many for memory"),
        (lambda: jf.sample({"a": (2, 1)}, 4), "reversed"),
        (lambda: jf.sample({"a": (0, np.inf)}, 4), "endless"),
        (lambda: jf.sample({"a": (0, 1, "log")}, 4), "above 0"),
        (lambda: jf.sample({"a": (0, 1, 5)}, 4), "expected a range"),
        (lambda: jf.sample({"a": (0, 1)}, 0), "samples"),
        (lambda: jf.sample({"a": (0, 1)}, 4, method="sobel"), "Did you mean 'sobol'"),
    ],
)
def test_bad_designs_are_refused(make, message):
    with pytest.raises(jf.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("scenarios", "options", "message"),
    [
        ({"kk": [1]}, {}, "Did you mean 'k'"),
        ({"u": [1]}, {}, "control"),
        ({"intervals": [10, 20]}, {}, "structure"),
        ({"k": [1, 2], "x": [1]}, {}, "differ in length"),
        ({"k": ["fast"]}, {}, "column 'k': expected numbers"),
        ({"k": [[1, 2]]}, {}, "mismatched shapes"),
        ({"k": []}, {}, "no values"),
        ({}, {}, "nothing varies"),
        ([1, 2], {}, "expected scenarios"),
        ({"k": [1]}, {"mode": "simulat"}, "Did you mean 'simulate'"),
        ({"k": [1]}, {"mode": "r0"}, "infected"),
        ({"k": [1]}, {"mode": "solve", "controls": {"u": 1}}, "controls: it has no use"),
        ({"k": [1]}, {"controls": {"u": 9}}, "outside the bounds"),
        ({"k": [1]}, {"method": "newton"}, "newton"),
        ({"k": [1]}, {"only": ["v"]}, "unknown control 'v'"),
        ({"k": [1]}, {"starts": 0}, "starts"),
        ({"k": [1]}, {"guess": {"v": 1}}, "guess: unknown control"),
        ({"k": [1]}, {"mode": "simulate", "starts": 2}, "starts: it has no use"),
        ({"k": [1]}, {"mode": "simulate", "tolerance": 2.0}, "tolerance"),
        ({"k": [1]}, {"workers": 0}, "workers"),
        ({"k": [1]}, {"chunk_size": 1.5}, "chunk_size"),
        ({"k": [1]}, {"client": 3}, "Dask client"),
        ({"k": [1]}, {"client": "nonsense://127.0.0.1:1"}, "cannot reach"),
    ],
)
def test_bad_sweeps_are_refused_before_anything_is_written(
    regulator, tmp_path, scenarios, options, message
):
    with pytest.raises(jf.InputError, match=message):
        jf.sweep(regulator, scenarios, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_trajectories_that_would_not_fit_are_refused(regulator, rows_run):
    scenarios = jf.grid({"k": np.arange(2000), "x": np.arange(2000)})
    with pytest.raises(jf.InputError, match="keep no trajectories"):
        jf.sweep(regulator.set(intervals=100_000), scenarios, trajectories=True)
    assert not rows_run


def test_two_names_for_one_value_are_refused():
    problem = jf.load("age-vaccination")
    for names in (["N", "N[0]"], ["N[0]", "N[children]"], ["C[0,1]", "C[0, 1]"]):
        with pytest.raises(jf.InputError, match="set the same value"):
            setting_order(problem, names)
    assert setting_order(problem, ["S[0]", "N[1]", "q"]) == ["q", "N[1]", "S[0]"]


def test_a_file_keeps_its_labels_and_missing_cells(regulator, tmp_path):
    path = tmp_path / "scenarios.csv"
    path.write_text("id;Season;K;x\n7;mild;0,5;1\n8;=severe;;2\n", encoding="utf-8-sig")
    with pytest.warns(jf.JaxfluWarning) as notes:
        design = as_design(regulator, path)
    assert any("'K' was taken for k" in str(note.message) for note in notes)
    np.testing.assert_equal(design.values, {"k": np.array([0.5, np.nan]), "x": np.array([1, 2])})
    labels = {name: each.tolist() for name, each in design.labels.items()}
    assert labels == {"id": ["7", "8"], "Season": ["mild", "=severe"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("k,kay\n1,2\n", "unknown parameter or compartment 'kay'"),
        ("k,K\n1,2\n", "two columns"),
        ("k,x\n", "no (rows|values|data)"),
        ("", "empty"),
        ("k,x\n1,2\n2,3\n3,oops\n", "line 4"),
    ],
)
def test_a_bad_file_is_named(regulator, tmp_path, text, message):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(jf.InputError, match=f"s.csv.*{message}"):
        as_design(regulator, tmp_path / "s.csv")


def test_a_frame_keeps_its_index(regulator):
    frame = pd.DataFrame({"k": pd.array([1, None], dtype="Int64")}, index=["low", "high"])
    design = as_design(regulator, frame)
    assert design.labels["index"].tolist() == ["low", "high"]
    np.testing.assert_equal(design.values["k"], [1, np.nan])
