import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray as xr

import jaxflu as jf
from jaxflu.batch import modes, quantities
from jaxflu.runtime import xla


def least_cost(k, x):
    """From the Riccati equation P' = P^2 + 2 k P - 1, with P(1) = 0."""
    root = np.sqrt(k**2 + 1)
    return x**2 * np.tanh(root) / (root + k * np.tanh(root))


def test_a_grid_keeps_its_axes(regulator):
    design = jf.grid({"x": [3, 1, 2], "k": np.geomspace(0.1, 10, 23)})
    result = jf.sweep(regulator, design, mode="simulate", trajectories=True)
    assert result.end.dims == ("x", "k")
    assert result.x.values.tolist() == [3, 1, 2]
    np.testing.assert_allclose(result.end, result.x * np.exp(-result.k), rtol=1e-7)
    np.testing.assert_allclose(result.t, np.linspace(0, 1, 41))
    # The varied initial value keeps its name, and the trajectory is still there.
    np.testing.assert_allclose(result.state_x, result.x * np.exp(-result.k * result.t), rtol=1e-7)


def test_a_chunk_of_many_blocks_keeps_its_rows_in_order(regulator, backend):
    k = np.random.default_rng(0).uniform(0.1, 10, 2500)
    result = jf.sweep(regulator, {"k": k}, mode="simulate", chunk_size=len(k), backend=backend)
    np.testing.assert_allclose(result.end, np.exp(-k), rtol=1e-6)


def test_optima_match_the_riccati_equation(regulator, rows, backend):
    result = jf.sweep(regulator, rows, trajectories=True, backend=backend)
    assert result.converged.all()
    exact = least_cost(rows["k"], rows["x"])
    # Controls that are constant on 40 intervals cost a little more than the exact ones.
    excess = result.objective.values / exact - 1
    assert excess.min() > 0 and excess.max() < 2e-4
    np.testing.assert_allclose(result.costate_x[:, 0], 2 * exact / rows["x"], rtol=2e-4)
    np.testing.assert_allclose(result.state_x[:, -1], result.end)


@pytest.mark.parametrize("mode", ["solve", "simulate"])
def test_chunks_order_and_workers_change_nothing(regulator, rows, mode):
    plain = jf.sweep(regulator, rows, mode=mode, workers=1, chunk_size=100)
    order = np.random.default_rng(0).permutation(100)
    shuffled = {name: column[order] for name, column in rows.items()}
    other = jf.sweep(regulator, shuffled, mode=mode, workers=3, chunk_size=7)
    np.testing.assert_allclose(other.objective, plain.objective[order], rtol=1e-8)
    np.testing.assert_allclose(other.end, plain.end[order], rtol=1e-5)


@pytest.mark.slow
def test_bad_simulations_are_retried_or_flagged(regulator, backend):
    k, x = np.array([1, np.nan, 1e9, -1e4, 2, 1]), np.array([1, 1, 1, 1, 3, np.inf])
    with pytest.warns(jf.JaxfluWarning, match="3 of 6 scenarios did not converge"):
        result = jf.sweep(regulator, {"k": k, "x": x}, mode="simulate", backend=backend)
    good = [0, 2, 4]
    assert np.flatnonzero(result.converged).tolist() == good
    exact = x[good] ** 2 * -np.expm1(-2 * k[good]) / (2 * k[good])
    np.testing.assert_allclose(result.objective[good], exact, rtol=1e-4)
    assert np.isnan(result.objective[[1, 3, 5]]).all()
    for row, reason in {1: "k is missing", 3: "integration failed", 5: "not finite"}.items():
        assert reason in result.status.values[row]


@pytest.mark.slow
def test_bad_solves_spoil_no_others(regulator, rows):
    rows["k"][[3, 50]] = np.nan, -1e4
    with pytest.warns(jf.JaxfluWarning, match="2 of 100"):
        result = jf.sweep(regulator, rows)
    good = result.converged.values
    assert np.flatnonzero(~good).tolist() == [3, 50]
    assert np.isnan(result.objective[~good]).all()
    exact = least_cost(rows["k"], rows["x"])
    np.testing.assert_allclose(result.objective[good], exact[good], rtol=2e-4)


def test_a_sweep_of_only_bad_scenarios_has_every_column(regulator):
    with pytest.warns(jf.JaxfluWarning, match="2 of 2"):
        result = jf.sweep(regulator, {"k": [np.nan] * 2, "x": 1}, mode="simulate")
    assert np.isnan(result.objective).all() and np.isnan(result.end).all()


@pytest.mark.parametrize("error", [ZeroDivisionError("by zero"), jf.InputError("by zero")])
def test_an_exception_fails_only_its_own_scenario(regulator, monkeypatch, tmp_path, error):
    simulated = modes.simulated

    def fragile(problem, values, *others, **options):
        if (values["k"] >= 6).any():
            raise error
        return simulated(problem, values, *others, **options)

    monkeypatch.setattr(modes, "simulated", fragile)
    # The first chunk has no result at all, and so cannot show which results there are.
    k = np.array([6, 7, 8, 9, 2, 6, 3, np.nan, 4, 5])
    with pytest.warns(jf.JaxfluWarning, match="6 of 10"):
        result = jf.sweep(regulator, {"k": k}, mode="simulate", chunk_size=4, out=tmp_path)
    np.testing.assert_allclose(result.end, np.where(k < 6, np.exp(-k), np.nan), rtol=1e-7)
    assert ["by zero" in status for status in result.status.values] == (k >= 6).tolist()
    xr.testing.assert_identical(jf.open_sweep(tmp_path), result)
    if isinstance(error, jf.InputError):
        with pytest.raises(jf.InputError, match="by zero"):
            jf.sweep(regulator.set(k=6), {"k": [7, 8]}, mode="simulate")


def test_names_that_netcdf_refuses_are_changed_only_there(tmp_path):
    names = ["cost/day", "cost_per_day", "% left", "tab\t", "end ", ".", "é" * 200, "é" * 201]
    problem = jf.Problem(
        horizon=1,
        intervals=1,
        initial={"x": 1},
        parameters={"k": 1},
        equations={"x": "0"},
        outcomes={name: f"{factor}*k*final(x)" for factor, name in enumerate(names, 1)},
    )
    with pytest.warns(jf.JaxfluWarning) as notes:
        result = jf.sweep(problem, {"k": [1, 2], "a/b": ["x", "y"]}, out=tmp_path / "out")
    assert "outcome cost/day is called outcome_cost_per_day" in str(notes[-1].message)
    result.to_netcdf(tmp_path / "result.nc")
    for other in (xr.load_dataset(tmp_path / "result.nc"), jf.open_sweep(tmp_path / "out")):
        xr.testing.assert_identical(other, result)
    found = {each.attrs["given_name"]: each.values[0] for each in result.values()}
    assert [found[name] for name in names] == list(range(1, 9))
    assert quantities.table(result)["% left"].tolist() == [3, 6]
    assert quantities.outcome(result, "% left").values.tolist() == [3, 6]


def test_r0_under_a_constant_control(sir):
    design = jf.grid({"beta": [0.2, 0.9], "gamma": [0.1, 0, 0.5]})
    with pytest.warns(jf.JaxfluWarning, match="R0 is not defined"):
        result = jf.sweep(sir, design, mode="r0", controls={"u": 0.25})
    assert result.converged.values.tolist() == [[True, False, True]] * 2
    np.testing.assert_allclose(result.r0[:, ::2], 0.75 * result.beta / result.gamma[::2])


def test_vectors_horizons_and_clashing_names(tmp_path):
    problem = jf.Problem(
        horizon=1,
        intervals=4,
        groups=["young", "old/frail"],
        initial={"β": [1, 1]},
        parameters={"objective": [1, 1], "scenario": 1, "status": 1},
        flows={"loss": jf.Flow("β", None, "objective*scenario*β")},
        outcomes={"scenario": "final(sum(β))", "β": "final(β)", "t": "integral(1)"},
    )
    rates, horizon = np.array([[1, 2], [3, 4], [1, 1], [1, 1]]), np.array([1, 2, -1, 1])
    scenarios = {"objective": rates, "scenario": 0.5, "status": 0, "horizon": horizon}
    scenarios |= {"β[young]": [2, 3, 1, -1], "name": ["", "", "", "é"]}
    with pytest.warns(jf.JaxfluWarning) as notes:
        result = jf.sweep(problem, scenarios, trajectories=True, out=tmp_path, chunk_size=2)
    assert "outcome scenario is called outcome_scenario" in str(notes[0].message)
    assert result.converged.values.tolist() == [True, True, False, False]
    assert "not a final time" in result.status.values[2] and "negative" in result.status.values[3]
    exact = np.array([[2, 1], [3, 1]]) * np.exp(-0.5 * rates[:2] * horizon[:2, None])
    np.testing.assert_allclose(result["outcome_β"][:2], exact)
    np.testing.assert_allclose(result["outcome_scenario"][:2], exact.sum(axis=1))
    np.testing.assert_allclose(result["outcome_t"][:2], [1, 2])
    np.testing.assert_allclose(result.t[:2, -1], [1, 2])
    assert result["state_β"].dims == ("scenario", "t_index", "group")
    table = quantities.table(result)
    assert table["β[young]"].tolist() == [2, 3, 1, -1]
    np.testing.assert_allclose(table["outcome_β[old/frail]"][:2], exact[:, 1])
    assert table["varied_status"].tolist() == [0] * 4 and table["name"][3] == "é"
    xr.testing.assert_identical(jf.open_sweep(tmp_path), result)


@pytest.mark.slow
def test_constraints_hold_in_every_scenario():
    # The cheapest way from 0 to `goal` in unit time is the constant u = goal.
    problem = jf.Problem(
        horizon=1,
        intervals=10,
        initial={"x": 0},
        parameters={"goal": 1},
        controls={"u": [-2, 2]},
        equations={"x": "u"},
        minimize="integral(u^2)",
        constraints={"arrive": "final(x) == goal"},
    )
    with pytest.warns(jf.JaxfluWarning, match="1 of 4"):
        result = jf.sweep(problem, jf.grid({"goal": [-1, 0.5, 1.5, 3]}))
    assert result.converged.values.tolist() == [True, True, True, False]
    np.testing.assert_allclose(result.objective[:3], result.goal[:3] ** 2, rtol=1e-5)


def test_new_values_and_sizes_compile_nothing(regulator, rows):
    compiled = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            compiled.append(event)

    for mode in ("solve", "simulate"):
        jf.sweep(regulator, rows, mode=mode)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for mode in ("solve", "simulate"):
            jf.sweep(regulator.set(c=0.1), {"x": np.ones(333), "k": np.arange(333) / 99}, mode=mode)
        assert not compiled
        jax.jit(lambda x: x + 1)(1.0)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(
    ("options", "programs"),
    [
        ({"mode": "simulate"}, 2),
        ({"mode": "r0"}, 2),
        pytest.param({"mode": "solve"}, 3, marks=pytest.mark.slow),
        pytest.param({"method": "direct"}, 3, marks=pytest.mark.slow),
    ],
)
def test_a_sweep_is_exported_for_a_gpu(
    regulator, sir, options, programs, monkeypatch, forget_programs
):
    exported, start = [], xla._Compiler.start

    def exported_too(compiler):
        def flat(*leaves):
            arguments = jax.tree.unflatten(compiler.structure, leaves)
            return jax.tree.leaves(compiler.computation(*arguments))

        exported.append(jax.export.export(jax.jit(flat), platforms=["cuda"])(*compiler.types))
        return start(compiler)

    monkeypatch.setattr(xla._Compiler, "start", exported_too)
    options = options | {"backend": "jax"}
    problem, name = (sir, "beta") if options.get("mode") == "r0" else (regulator, "k")
    assert jf.sweep(problem, {name: [1.0, 2.0]}, workers=1, **options).converged.all()
    assert len(exported) == programs
    assert not any("callback" in each.mlir_module() for each in exported)


@pytest.mark.slow
def test_the_search_for_other_optima_can_be_steered():
    # Two wells, at u = -1 and u = 1. The sign of `tilt` says which is the deeper.
    problem = jf.Problem(
        horizon=1,
        intervals=1,
        initial={"x": 0},
        parameters={"tilt": 0.2},
        controls={"u": [-2, 2]},
        equations={"x": "u"},
        minimize="integral(1 + (u^2 - 1)^2 + tilt*(u^3/3 - u))",
        outcomes={"end": "final(x)"},
    )
    searched = jf.sweep(problem, {"tilt": [-0.3, 0.3]})
    np.testing.assert_allclose(searched.end, [-1, 1], rtol=1e-5)
    np.testing.assert_allclose(searched.objective, 0.8, rtol=1e-6)
    assert (searched.optima >= 2).all()
    local = jf.sweep(problem, {"tilt": [-0.3, 0.3]}, starts=1, guess=0.95, tolerance=1e-9)
    np.testing.assert_allclose(local.objective, [1.2, 0.8], rtol=1e-6)
    assert (local.optima == 1).all() and (local.check_optimality <= 1e-9).all()


@pytest.mark.slow
def test_decisions_are_chosen_in_each_scenario():
    # final(x) = dose*exp(-k) meets its target at dose = exp(k), where the bounds allow.
    problem = jf.Problem(
        horizon=1,
        intervals=4,
        initial={"x": "dose"},
        parameters={"k": 1, "dose": 1},
        decisions={"dose": [0, 5]},
        equations={"x": "-k*x"},
        minimize="1 + (final(x) - 1)^2",
    )
    with pytest.warns(jf.JaxfluWarning, match="In 1 scenarios a decision lies on its bound"):
        result = jf.sweep(problem, jf.grid({"k": [0.5, 1, 2]}))
    np.testing.assert_allclose(quantities.table(result)["dose"], [np.exp(0.5), np.e, 5], rtol=1e-4)


def test_events_delays_and_tables_vary_and_are_checked():
    problem = jf.Problem(
        horizon=2,
        intervals=4,
        initial={"x": 1, "y": 0, "z": 0},
        parameters={"day": 0.5, "delay": 0.25, "change": 1, "share": 0.5},
        events={"pulse": {"at": "day", "from": "x", "amount": "share*x"}},
        equations={"x": "0", "y": "lag(x, delay)", "z": "steps(t, [0, change], [1, 3])"},
        outcomes={"y": "final(y)", "z": "final(z)"},
    )
    day, delay, change = np.array([[0.3, 1.1, 7, 8], [0.4, 0.05, 1, 1], [0.7, 1.3, 1, 1]])
    scenarios = {"day": [*day, 1, 1, 1], "delay": [*delay, -1, 1, 1]}
    scenarios |= {"change": [*change, 1, -1, 1], "share": [0.5] * 6 + [2]}
    with pytest.warns(jf.JaxfluWarning) as notes:
        result = jf.sweep(problem, scenarios, chunk_size=3)
    assert sum("outside the horizon" in str(note.message) for note in notes) == 1
    np.testing.assert_allclose(result.y[:4], 1 + np.minimum(day + delay, 2) / 2, rtol=1e-7)
    np.testing.assert_allclose(result.z[:4], 6 - 2 * change, rtol=1e-7)
    for status, reason in zip(
        result.status.values[4:], ("negative", "order", "event"), strict=True
    ):
        assert reason in status


def test_named_axes_are_dimensions(tmp_path):
    problem = jf.Problem(
        horizon=1,
        intervals=1,
        groups={"place": ["New York", "Utah", "Ohio"], "status": ["young", "old"]},
        initial={"x": np.ones((3, 2))},
        parameters={"C": np.eye(2)},
        equations={"x": "-x @ C"},
        outcomes={"left": "final(x)"},
    )
    scenarios = {"C": np.multiply.outer([1, 2], np.eye(2)), "x[New York, old]": [3, 4]}
    result = jf.sweep(problem, scenarios, out=tmp_path)
    assert result.left.dims == ("scenario", "place", "group_status")
    assert result.C.dims == ("scenario", "group_status", "group_status_2")
    exact = [3, 4] * np.exp([-1, -2])
    np.testing.assert_allclose(result.left.sel(place="New York", group_status="old"), exact)
    np.testing.assert_allclose(quantities.table(result)["left[New York,old]"], exact)
    xr.testing.assert_identical(jf.open_sweep(tmp_path), result)


SEVERAL_DEVICES = """
import sys, numpy as np, jaxflu as jf
from jaxflu.batch.job import Job
used, run = set(), Job.run
Job.run = lambda self, values, on, stop: (used.add(on.id), run(self, values, on, stop))[1]
k = np.linspace(0.5, 3, 100)
result = jf.sweep(jf.load(sys.argv[1]), {"k": k}, mode="simulate", chunk_size=10, workers=2)
print(len(used), *result.end.values)
"""


@pytest.mark.slow
def test_every_device_is_used(regulator_file):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    command = [sys.executable, "-c", SEVERAL_DEVICES, regulator_file]
    devices, *ends = map(float, subprocess.check_output(command, env=environment).split())
    assert devices == 2
    np.testing.assert_allclose(ends, np.exp(-np.linspace(0.5, 3, 100)), rtol=1e-7)
