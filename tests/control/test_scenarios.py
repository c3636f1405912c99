"""One policy for many scenarios."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import jaxflu as jf

CASES = Path(__file__).parents[1] / "problems" / "uncertain"
slow = pytest.mark.slow

# With u constant, x ends at gain*u, so the best policy is one number.
AIM = {
    "horizon": 1,
    "intervals": 4,
    "initial": {"x": 0},
    "parameters": {"gain": 1.0, "most": 9.0},
    "controls": {"u": [0, 5]},
    "equations": {"x": "gain*u"},
    "minimize": "integral(u^2)/4 + (final(x) - 2)^2",
    "constraints": {"cap": "final(x) <= most"},
    "outcomes": {"reached": "final(x)"},
}
GAINS = np.array([0.5, 0.8, 1.0, 1.5, 2.4])


def costs(u):
    return u**2 / 4 + (GAINS * u - 2) ** 2


def best(weights, most=5):
    def risk(u):
        return np.sort(costs(u))[::-1] @ weights

    return minimize_scalar(risk, bounds=(0, most), options={"xatol": 1e-11})


@pytest.fixture(scope="module")
def aimed():
    return jf.solve(jf.Problem(**AIM).set(most=2.5), scenarios={"gain": GAINS}, starts=1)


def test_the_mean_under_a_limit_that_holds_in_each_scenario(aimed):
    assert aimed.status == "converged" and aimed.risk == "mean"
    np.testing.assert_allclose(aimed.controls["u"], 2.5 / 2.4, rtol=1e-5)
    np.testing.assert_allclose(aimed.scenarios.objective, costs(2.5 / 2.4), rtol=1e-5)
    np.testing.assert_allclose(aimed.outcomes["reached"], GAINS * 2.5 / 2.4, rtol=1e-5)
    price = (costs(2.501 / 2.4).mean() - costs(2.499 / 2.4).mean()) / 0.002
    assert aimed.constraints["cap"]["shadow_price"] == pytest.approx(price, rel=1e-4)
    naive = 2 * GAINS.mean() / (GAINS.mean() ** 2 + 1 / 4)
    assert aimed.mean_policy.objective == pytest.approx(costs(naive).mean(), rel=1e-5)
    assert aimed.mean_policy.constraints["cap"]["value"] == pytest.approx(2.4 * naive, rel=1e-5)


def test_tables_and_figures_have_each_scenario(aimed, tmp_path):
    frame, data = aimed.to_dataframe(), aimed.to_xarray()
    ends = frame[frame["t"] == 1].set_index("scenario")["x"]
    np.testing.assert_allclose(ends[[1, 5]], aimed.outcomes["reached"][::4])
    assert data["x"].dims == ("scenario", "t") and data["u"].dims == ("t",)
    np.testing.assert_allclose(data["objective"].mean(), data.attrs["objective"])
    data.to_netcdf(tmp_path / "policy.nc")
    control, objective, x, cap = aimed.plot().axes
    assert len(control.lines) == 2 and len(x.lines) == 10
    np.testing.assert_allclose(objective.lines[1].get_ydata(), np.sort(aimed.scenarios.objective))
    assert cap.lines[-1].get_ydata()[0] == 2.5


def test_a_limit_that_one_scenario_cannot_meet_names_it():
    rows = pd.DataFrame({"name": list("abcde"), "gain": [1, 1, 2, -1, 1]})
    problem = jf.Problem(**AIM | {"constraints": {"cap": "final(x) >= 1"}})
    with pytest.warns(jf.JaxfluWarning, match=r"in scenario 4 \(d\), the constraint 'cap' could"):
        assert not jf.solve(problem, scenarios=rows, starts=1).converged


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        ("", [], "rows.csv.*empty"),
        ("gain\n", [], "rows.csv.*no (rows|values|data)"),
        ("gian\n1\n2\n", [], "Did you mean 'gain'"),
        ("horizon\n1\n2\n", [], "the same in every scenario"),
        ("gain\n1\n2\n", ["--risk", "cvar:1.5"], "cvar:0.9"),
    ],
)
def test_bad_scenarios_are_refused(jaxflu_command, tmp_path, text, words, message):
    jf.Problem(**AIM).save(tmp_path / "aim.toml")
    (tmp_path / "rows.csv").write_text(text)
    status, _, error = jaxflu_command(
        "solve", tmp_path / "aim.toml", "--scenarios", tmp_path / "rows.csv", *words
    )
    assert status == 2 and pd.Series([" ".join(error.split())]).str.contains(message).all()


@slow
def test_a_smoothed_tail_on_each_backend(solve):
    gains = np.linspace(0.5, 2.4, 20)

    def risk(u):
        return np.sort(u**2 / 4 + (gains * u - 2) ** 2)[-5:].mean()

    problem = jf.Problem(**AIM | {"constraints": None})
    solution = solve(problem, scenarios={"gain": gains}, risk="cvar:0.75")
    assert solution.converged and solution.method == "pontryagin"
    least = minimize_scalar(risk, bounds=(0, 5), options={"xatol": 1e-11}).fun
    assert solution.objective == pytest.approx(least, rel=1e-5)


@slow
@pytest.mark.parametrize(
    ("risk", "weights"), [("worst", [1, 0, 0, 0, 0]), ("cvar:0.5", [0.4, 0.4, 0.2, 0, 0])]
)
def test_a_tail_of_the_lowest_gains_with_a_decision(risk, weights):
    changes = {"minimize": None, "maximize": "-level^2/4 - (final(x) - 2)^2", "controls": None}
    changes |= {"parameters": AIM["parameters"] | {"level": 1.0}, "equations": {"x": "gain*level"}}
    problem = jf.Problem(**AIM | changes, decisions={"level": [0, 5]})
    solution = jf.solve(problem, scenarios={"gain": GAINS}, risk=risk)
    assert solution.status == "converged"
    assert solution.objective == pytest.approx(-best(weights).fun, rel=1e-6)
    assert solution.decisions["level"] == pytest.approx(best(weights).x, rel=1e-4)


@slow
@pytest.mark.parametrize(
    ("name", "risk", "optimum", "naive", "tolerance"),
    [
        ("beds", "mean", 9.96489, 6.3334, 1e-3),
        ("two-measures", "mean", 18.18588, 18.4377, 1e-4),
        ("two-measures", "cvar:0.8", 20.48182, 24.0910, 1e-4),
        ("two-measures", "worst", 20.67137, 26.6080, 1e-4),
    ],
)
def test_known_policies(jaxflu_command, tmp_path, name, risk, optimum, naive, tolerance):
    words = [CASES / f"{name}.toml", "--scenarios", CASES / f"{name}.csv", "--risk", risk]
    status, printed, _ = jaxflu_command("solve", *words, "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert status == 0 and "policy for the mean values" in printed
    assert summary["objective"] == pytest.approx(optimum, rel=tolerance)
    assert summary["mean_policy"]["objective"] == pytest.approx(naive, rel=tolerance)
    results, policy = (
        pd.read_csv(tmp_path / f) for f in ("results-by-scenario.csv", "trajectory.csv")
    )
    first = jf.load(words[0]).set(pd.read_csv(words[2]).iloc[0].to_dict())
    run = jf.simulate(first, {name: policy[name].to_numpy() for name in first.controls})
    assert run.objective == pytest.approx(results["objective"][0], rel=1e-6)
