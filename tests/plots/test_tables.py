"""A trajectory as an xarray Dataset and as long tables."""

import numpy as np
import pytest
import xarray
from numpy.testing import assert_array_equal

import jaxflu as jf

AWKWARD = [
    *(
        "cost/day",
        "cost_per_day",
        "cost (€)",
        "% ill",
        "trailing ",
        "doctor's",
        "a\tb",
        "_FillValue",
    ),
    *("float", "NAME", "coordinates", "title", "converged", "e\u0301", "x" * 300),
]


def simulation(problem, states, outcomes):
    """A result with the given arrays, for which nothing has to be compiled."""
    ts = np.arange(len(next(iter(states.values()))), dtype=float)
    return jf.Simulation(problem, ts, states, {}, None, outcomes, np.True_, np.int32(-1))


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_any_name_can_be_written_to_netcdf(engine, tmp_path):
    problem = jf.Problem(
        horizon=1,
        groups=["a", "b"],
        time_unit="days",
        initial={"group": [1, 2], "int": 1},
        equations={"group": "-group", "int": "-int"},
    )
    states = {"group": np.ones((3, 2)), "int": np.arange(3.0)}
    # SciPy's writer knows only Latin-1, though the format allows more.
    names = [name for name in AWKWARD if engine != "scipy" or "€" not in name]
    outcomes = {name: np.float64(100 + index) for index, name in enumerate(names)}
    simulation(problem, states, outcomes).to_xarray().to_netcdf(tmp_path / "run.nc", engine=engine)
    stored = xarray.load_dataset(tmp_path / "run.nc", engine=engine)
    assert set(stored.attrs.values()) >= set(outcomes.values())
    assert (stored.attrs["cost_per_day"], stored.attrs["cost_per_day_"]) == (101, 100)
    assert (stored.attrs["converged"], stored["int_"].attrs["given_name"]) == (1, "int")
    assert_array_equal(stored["t"], [0, 1, 2])


def test_named_axes_become_dimensions_and_columns(tmp_path):
    problem = jf.Problem(
        horizon=1,
        groups={"place": ["x", "y", "z"], "age": ["young", "old"]},
        initial={"S": np.ones((3, 2)), "beds": np.ones(3)},
        equations={"S": "-S", "beds": "-beds"},
    )
    people, beds = np.arange(24.0).reshape(4, 3, 2), np.arange(12.0).reshape(4, 3)
    outcomes = {"left/place": people[-1], "mixing": np.eye(2)}
    run = simulation(problem, {"S": people, "beds": beds}, outcomes)
    run.to_xarray().to_netcdf(tmp_path / "run.nc")
    stored = xarray.load_dataset(tmp_path / "run.nc")
    assert stored["S"].sel(t=2, place="z", age="young") == people[2, 2, 0]
    assert stored["left_per_place"].dims == ("place", "age")
    assert stored["mixing"].sel(age="old", mixing_age="old") == 1
    tables = run._tables()
    assert list(tables) == ["trajectory", "trajectory-by-place-age", "trajectory-by-place"]
    assert_array_equal(tables["trajectory"]["S[z,young]"], people[:, 2, 0])
    rows = set(zip(*tables["trajectory-by-place-age"].values(), strict=True))
    assert len(rows) == 24
    assert (2, "z", "young", people[2, 2, 0]) in rows
