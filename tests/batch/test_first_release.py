"""Folders and a result that release 0.1.0 wrote. Never write them again."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import jaxflu as jf

STORED = Path(__file__).parent / "stored-first-release"

pytestmark = pytest.mark.filterwarnings("ignore::jaxflu.JaxfluWarning")


@pytest.fixture
def half_finished(tmp_path):
    def copy(name):
        shutil.copytree(STORED / name, tmp_path / name)
        (tmp_path / name / "chunks" / "000001.nc").unlink()
        return tmp_path / name

    return copy


def test_a_folder_opens_as_the_result_that_was_saved():
    saved = xr.load_dataset(STORED / "result.nc")
    xr.testing.assert_identical(jf.open_sweep(STORED / "built-in"), saved)
    cells = jf.plot_sweep(saved, outcome="doses").axes[0].collections[0].get_array()
    np.testing.assert_array_equal(cells, saved.doses.T)


def test_a_sweep_of_a_built_in_problem_resumes(half_finished, rows_run):
    problem, out = jf.load("h1n1-vaccination"), half_finished("built-in")
    design = jf.grid({"beta": problem.parameters["beta"] * np.array([0.8, 1]), "A": [1, 5]})
    with pytest.raises(jf.InputError, match="another problem"):
        jf.sweep(problem.set(horizon=99), design, out=out)
    with pytest.raises(jf.InputError, match="another choice of starts"):
        jf.sweep(problem, design, out=out, starts=4)
    with jax.enable_x64(False), pytest.raises(jf.InputError, match="begun in float64"):
        jf.sweep(problem, design, out=out)
    with pytest.warns(jf.JaxfluWarning, match="solved from one start"):
        result = jf.sweep(problem, design, out=out)
    assert rows_run == [2] and result.converged.all()
    saved = jf.open_sweep(STORED / "built-in")
    np.testing.assert_allclose(result.objective, saved.objective, rtol=1e-6)
    xr.testing.assert_identical(jf.open_sweep(out), result)


def test_a_sweep_of_python_functions_resumes_if_they_give_the_same_results(half_finished):
    def problem(rate):
        outcomes = {"cost/day": "integral(x)"}
        numbers = {"horizon": 1, "intervals": 2, "initial": {"x": 1}, "parameters": {"k": 1}}
        return jf.Problem(**numbers, equations={"x": rate}, outcomes=outcomes)

    k, out = np.array([1, 2, 3, 4]), half_finished("functions")
    with pytest.raises(jf.InputError, match="another problem"):
        jf.sweep(problem(lambda v: -(v.k**1.001) * v.x), {"k": k}, out=out)
    result = jf.sweep(problem(lambda v: -v.k * v.x), {"k": k}, out=out)
    np.testing.assert_allclose(result.cost_per_day, -np.expm1(-k) / k, rtol=1e-7)


def test_a_sweep_of_matrices_under_given_controls_resumes(half_finished):
    problem = jf.Problem(
        horizon=1,
        intervals=2,
        groups=["young", "old"],
        initial={"x": [1, 1]},
        parameters={"k": 1, "C": [[1, 0], [0, 1]]},
        controls={"u": [0, 1]},
        equations={"x": "u - k*(C @ x)"},
        outcomes={"left": "final(x)"},
    )
    scenarios = {"C": np.multiply.outer([1, 2, 3, 4], np.eye(2)), "k": 1}
    out = half_finished("matrices")
    result = jf.sweep(problem, scenarios, controls={"u": 0.5}, trajectories=True, out=out)
    assert result.C.dims == ("scenario", "C_entry", "C_entry2")
    xr.testing.assert_allclose(result, jf.open_sweep(STORED / "matrices"), rtol=1e-7)
