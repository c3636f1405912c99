"""Runs by chance as users meet them: seeds, summaries, files, other commands and bad input."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxflu as jf
from jaxflu import Flow
from jaxflu.integrate.stochastic import sampling, statistics


@pytest.fixture(scope="module")
def home():
    return jf.load("care-home")


def decay(rate="0.1*I", initial=5, **keys):
    flows = {"recovery": Flow("I", None, rate)}
    return jf.Problem(**{"horizon": 50, "initial": {"I": initial}, "flows": flows} | keys)


def test_a_seed_gives_the_same_runs_however_they_are_shared_out(known, monkeypatch):
    def infections(runs, cores, seed=3):
        monkeypatch.setattr(sampling, "usable_cores", lambda: cores)
        result = jf.simulate(known("stochastic/city"), runs=runs, seed=seed, ts=[])
        return result.outcomes["infections"]

    many = infections(700, cores=1)
    np.testing.assert_array_equal(many, infections(700, cores=3))
    np.testing.assert_array_equal(many[:33], infections(33, cores=2))
    assert (many != infections(700, cores=1, seed=4)).mean() > 0.7


def test_the_result(home):
    runs = jf.simulate(home, {"antivirals": 0.1}, runs=500)
    assert isinstance(runs, jf.StochasticSimulation) and runs.status == "converged"
    assert runs.states["I"].shape == runs.controls["antivirals"].shape == (500, 301)
    np.testing.assert_array_equal(sum(runs.states.values()), 80)
    infections = runs.outcomes["infections"]
    np.testing.assert_array_equal(infections, 77 - runs.states["S"][:, -1])
    brief = jf.simulate(home, {"antivirals": 0.1}, runs=500, ts=[])
    np.testing.assert_array_equal(infections, brief.outcomes["infections"])
    spread = runs.spread["infections"]
    assert spread["standard_error"] == pytest.approx(infections.std(ddof=1) / np.sqrt(500))
    assert spread["quantiles"]["0.5"] == np.sort(infections)[249]
    assert runs.to_dataframe()["infections"].tolist() == infections.tolist()
    np.testing.assert_array_equal(runs.to_xarray()["I"].sel(run=7), runs.states["I"][7])
    assert len(runs.plot("I").axes) == len(runs.plot("outbreak").axes) == 1
    for misuse in (jf.tabulate, jf.effective_reproduction, lambda runs: runs.remainder(5)):
        with pytest.raises(jf.InputError, match="runs"):
            misuse(runs)
    with pytest.raises(jf.InputError, match="not kept"):
        brief.plot()


def test_standard_errors_are_those_of_repeated_samples():
    samples = np.random.default_rng(0).gamma(2.0, size=(2000, 1000))
    found = statistics.spread(samples)
    assert found["sd_standard_error"].mean() == pytest.approx(found["sd"].std(), rel=0.1)
    for level, errors in found["quantile_standard_errors"].items():
        assert errors.mean() == pytest.approx(found["quantiles"][level].std(), rel=0.1)
    assert statistics.least_chance(100, 100) == pytest.approx(0.05 ** (1 / 100))


def test_integrals_and_limits_of_counts():
    problem = decay(
        definitions={"paid": "where(I > 2, 10*recovery, recovery/2)"},
        outcomes={"paid": "integral(paid)", "curved": "integral(recovery^2 - 0.01*I^2)"},
        constraints={
            "weak": "I <= 5",
            "strict": "I < 5",
            "over": {"limit": "final(I) == 0", "chance": 0.9},
        },
    )
    runs = jf.simulate(problem, runs=2000, ts=[])
    assert np.median(runs.outcomes["paid"]) == 31
    np.testing.assert_allclose(runs.outcomes["curved"], 0, atol=1e-12)
    limits = runs.constraints
    assert [row["met"] for row in limits.values()] == [True, False, True]
    assert limits["over"]["share"] == pytest.approx((1 - np.exp(-5)) ** 5, abs=0.016)


def test_fractions_are_rounded_without_bias(agrees):
    problem = jf.Problem(
        horizon=1,
        initial={"S": 990.3, "I": 9.7},
        flows={"none": Flow("S", "I", "0*S")},
        events={
            "some": {"at": 0.5, "from": "S", "amount": 2.25},
            "all": {"at": 0.75, "from": "I", "amount": 10},
        },
        outcomes={"moved": "some"},
    )
    with pytest.warns(jf.JaxfluWarning) as caught:
        runs = jf.simulate(problem, runs=2000, ts=[0, 1])
    assert ["not whole" in str(caught[0].message), "found fewer" in str(caught[1].message)] == [
        1,
        1,
    ]
    np.testing.assert_array_equal(runs.states["S"][:, 0] + runs.states["I"][:, 0], 1000)
    agrees(runs.states["I"], [9.7, 0])
    agrees(runs.outcomes["moved"], 2.25)


@pytest.mark.slow
def test_under_jit_and_vmap(home, agrees):
    def infections(beta, seed):
        runs = jf.simulate(home.set(beta=beta), runs=1000, seed=seed, ts=[], backend="jax")
        return runs.outcomes["infections"]

    found = jax.jit(jax.vmap(infections))(jnp.array([0.5, 0.3]), jnp.array([1, 2]))
    agrees(found[0], 50.17594)
    outside = jf.simulate(home.set(beta=0.3), runs=1000, seed=2, ts=[])
    np.testing.assert_array_equal(found[1], outside.outcomes["infections"])
    with pytest.raises(jf.InputError, match="derivatives"):
        jax.grad(lambda beta: infections(beta, 0).mean())(0.5)


@pytest.mark.slow
def test_both_backends_leap_alike(known):
    city = known("stochastic/city")
    own, other = (jf.simulate(city, runs=64, ts=[40, 80], backend=b) for b in ("auto", "jax"))
    assert (own.states["I"] == other.states["I"]).mean() > 0.9


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (lambda: jf.load("lockdown-start"), {}, "initial.S.*share"),
        (lambda: decay("0.1*I - 0.25"), {}, "flows.recovery.*negative or not finite"),
        (lambda: decay("2"), {}, "flows.recovery.*does not vanish with its source"),
        (decay, {"runs": 10**8}, r"too many for memory.*ts=\[\]"),
        (decay, {"runs": 0}, "runs.*whole number"),
        (decay, {"seed": -1}, "seed"),
        (decay, {"leap": 2}, "leap"),
        (decay, {"runs": None, "seed": 1}, "Give runs too"),
        (decay, {"substeps": 2}, "runs cannot be combined with substeps"),
        (lambda: decay("0.1*lag(I, 1)"), {}, "runs cannot be combined with lag"),
        (lambda: decay(outcomes={"x": "eventual(I)"}), {}, "runs cannot be combined with eventual"),
        (lambda: decay(equations={"I": "1"}), {}, "flows.recovery.*equations"),
        (lambda: decay(flows=None, equations={"I": "1"}), {}, r"need \[flows\]"),
        (lambda: decay(constraints={"c": {"limit": "I <= 5", "chance": 90}}), {}, "chance"),
    ],
)
def test_bad_input(problem, options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.simulate(problem(), **{"runs": 50} | options)


def test_growth_without_limit_is_no_result():
    flows = {"birth": Flow(None, "I", "I^2")}
    with pytest.warns(jf.JaxfluWarning, match="not converged"):
        runs = jf.simulate(decay(flows=flows, outcomes={"x": "final(I)"}), runs=500, ts=[])
    assert np.isnan(runs.outcomes["x"]).all()


def test_a_chance_is_saved(known, tmp_path):
    problem = known("stochastic/school-rule")
    problem.save(tmp_path / "saved.toml")
    assert (
        jf.simulate(jf.load(tmp_path / "saved.toml"), runs=2, ts=[]).constraints["sick_bay"][
            "chance"
        ]
        == 0.9
    )


def test_the_command(jaxflu_command, home, tmp_path):
    words = ("simulate", "care-home", "--runs", 300, "--seed", 5, "--json", "--out", tmp_path)
    status, out, _ = jaxflu_command(*words)
    summary = json.loads(out)
    runs = jf.simulate(home, runs=300, seed=5, ts=[])
    assert status == 0 and summary["outcomes"]["infections"] == runs.outcomes["infections"].mean()
    assert summary["spread"]["objective"].keys() >= {"sd", "standard_error", "quantiles"}
    assert {"runs.csv", "trajectory.csv", "states.png", "outcomes.png"} <= {
        path.name for path in tmp_path.iterdir()
    }


@pytest.mark.slow
def test_a_report(jaxflu_command, tmp_path):
    status, _, _ = jaxflu_command("report", "care-home", "--runs", 200, "--out", tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert status == 0 and "was run 200 times" in page and "--runs 200" in page
    without = jf.simulate(jf.load("care-home"), runs=200, ts=[]).outcomes["infections"]
    assert f"{without.mean():.4g} ±" in page


def test_a_sweep(home, tmp_path):
    scenarios = {"beta": [0.5, 0.51, 0.5], "I": [3, 3, 0.5]}
    with pytest.warns(jf.JaxfluWarning, match="share"):
        result = jf.sweep(home, scenarios, runs=400, seed=2, out=tmp_path, chunk_size=1)
    alone = jf.simulate(home.set(beta=0.51), runs=400, seed=2, ts=[])
    assert result.infections[1] == alone.outcomes["infections"].mean()
    assert result.infections_standard_error[1] == alone.spread["infections"]["standard_error"]
    # On common random numbers, a difference far below the standard error has the right sign.
    assert 0 < result.infections[1] - result.infections[0] < 2
    assert result.converged.values.tolist() == [True, True, False]
    xr.testing.assert_identical(result, jf.open_sweep(tmp_path))
    for other in ({"runs": 400, "seed": 3}, {"mode": "simulate"}):
        with pytest.raises(jf.InputError, match="different sweep"):
            jf.sweep(home, scenarios, out=tmp_path, **other)


@pytest.mark.slow
def test_a_sweep_on_a_cluster(home):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    options["worker_dashboard_address"] = "127.0.0.1:0"
    scenarios = {"beta": [0.4, 0.5, 0.6]}
    with distributed.Client(processes=False, n_workers=2, **options) as client:
        remote = jf.sweep(home, scenarios, runs=200, client=client, trajectories=True)
    xr.testing.assert_identical(remote, jf.sweep(home, scenarios, runs=200, trajectories=True))


@pytest.mark.slow
def test_an_optimum_that_fades_out_is_tried_by_chance(jaxflu_command):
    summary = json.loads(jaxflu_command("solve", "pandemic-mitigation", "--json")[1])
    assert any("under one person" in note and "--runs" in note for note in summary["notes"])
    solution = jf.solve(jf.load("pandemic-mitigation"))
    runs = jf.simulate(solution, runs=400)
    np.testing.assert_allclose(runs.controls["u1"][0], solution.controls["u1"])
    left = sum(runs.states[name][:, -1] for name in "EIT")
    assert 0.5 < (left == 0).mean() < 1
