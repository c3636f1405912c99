"""Scenarios that have weights, that are told apart on some date, or whose policy has levels."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize, minimize_scalar

import jaxflu as jf

CASES = Path(__file__).parents[1] / "problems" / "reactive"
slow = pytest.mark.slow

# x ends at the gain times the mean of u.
AIM = {
    "horizon": 1,
    "intervals": 4,
    "initial": {"x": 0},
    "parameters": {"gain": 1.0},
    "controls": {"u": [0, 5]},
    "equations": {"x": "gain*u"},
    "minimize": "integral(u^2)/4 + (final(x) - 2)^2",
}
GAINS = np.array([0.5, 1.0, 2.4])
WEIGHTS = np.array([0.5, 0.375, 0.125])
TABLE = pd.DataFrame({"gain": GAINS, "odds": 8 * WEIGHTS})


def costs(early, late, gains=GAINS):
    """For one level in each half of the horizon."""
    return (early**2 + late**2) / 8 + (gains * (early + late) / 2 - 2) ** 2


def test_learning_half_way_with_weights(tmp_path):
    solution = jf.solve(jf.Problem(**AIM), scenarios=TABLE, weights="odds", learn_at=0.5, starts=1)
    best = minimize(
        lambda z: WEIGHTS @ costs(z[0], z[1:]), np.ones(4), bounds=[(0, 5)] * 4, tol=1e-14
    )
    blind = minimize_scalar(lambda u: WEIGHTS @ costs(u, u)).fun
    perfect = WEIGHTS @ (1 / (GAINS**2 + 1 / 4))
    assert solution.status == "converged"
    assert solution.objective == pytest.approx(best.fun, rel=1e-6)
    np.testing.assert_allclose(solution.controls["u"][:, :2], best.x[0], rtol=1e-4)
    np.testing.assert_allclose(solution.controls["u"][:, 3], best.x[1:], atol=1e-4)
    assert solution.value_of_information == pytest.approx(blind - best.fun, rel=1e-5)
    assert solution.value_of_perfect_information == pytest.approx(blind - perfect, rel=1e-5)
    assert solution.without_learning.controls["u"].shape == (5,)
    mean = WEIGHTS @ GAINS
    np.testing.assert_allclose(
        solution.mean_policy.controls["u"], 2 * mean / (mean**2 + 1 / 4), 1e-5
    )
    assert solution.to_xarray()["u"].dims == ("scenario", "t")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learn_at": 0.3}, "learn_at: 0.3 misses the ends of the intervals.*Use 0.25 or 0.5"),
        ({"learn_at": 2}, "from 0 to the horizon"),
        ({"weights": "ods"}, "Did you mean 'odds'"),
        ({"weights": [1, 2], "scenarios": {"gain": GAINS}}, "got 2 for 3 scenarios"),
        ({"weights": [1, -1, 1], "scenarios": {"gain": GAINS}}, "scenario 2 has -1"),
        ({"weights": [0, 0, 0], "scenarios": {"gain": GAINS}}, "all 0"),
        ({"scenarios": None}, "weights: there are no scenarios"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.solve(jf.Problem(**AIM), **{"scenarios": TABLE, "weights": "odds"} | options)


@slow
@pytest.mark.parametrize("method", ["pontryagin", "direct"])
def test_a_weighted_tail_whose_edge_is_a_tie(method):
    gains = np.array([0.4, 0.5, 0.8, 1.0, 2.0, 2.4, 9.0])
    copies = np.array([1, 2, 4, 5, 3, 1, 0])

    def risk(u):
        return np.sort(np.repeat(costs(u, u, gains), copies))[-4:].mean()

    best = minimize_scalar(risk, bounds=(0, 5), options={"xatol": 1e-11})
    options = {"weights": copies, "risk": "cvar:0.75", "method": method, "starts": 1}
    solution = jf.solve(jf.Problem(**AIM), scenarios={"gain": gains}, **options)
    assert solution.status == "converged"
    assert solution.objective == pytest.approx(best.fun, rel=2e-6)


@slow
def test_levels_with_scenarios_beside_every_schedule():
    changes = {"controls": {"u": {"levels": [0, 1, 3]}}, "equations": {"x": "gain*u*(0.5 + t)"}}
    problem = jf.Problem(**AIM | changes, constraints={"cap": "final(x) <= 3"})
    schedules = np.array(list(itertools.product([0, 1, 3], repeat=4)))
    ends = np.outer(schedules @ (0.5 + np.arange(0.5, 4) / 4) / 4, GAINS)
    means = (schedules**2).mean(axis=1) / 4 + (ends - 2) ** 2 @ WEIGHTS
    means[(ends > 3).any(axis=1)] = np.inf
    solution = jf.solve(problem, scenarios=TABLE, weights="odds", starts=1)
    assert solution.status == "converged" and solution.checks["every_schedule"]
    assert solution.objective == pytest.approx(means.min(), rel=1e-7)
    np.testing.assert_array_equal(solution.controls["u"][:4], schedules[means.argmin()])
    assert set(np.asarray(solution.mean_policy.controls["u"])) <= {0, 1, 3}


@slow
def test_the_known_value_of_information(jaxflu_command, tmp_path):
    words = ["--scenarios", CASES / "replan.csv", "--learn-at", 21, "--starts", 1]
    status, printed, _ = jaxflu_command("solve", CASES / "replan.toml", *words, "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert status == 0 and "value of that information is 3.739" in printed
    assert summary["objective"] == pytest.approx(21.35596, rel=1e-5)
    assert summary["value_of_information"] == pytest.approx(25.09538 - 21.35596, rel=1e-4)
    assert summary["value_of_perfect_information"] == pytest.approx(25.09538 - 19.46243, rel=1e-4)
    assert pd.read_csv(tmp_path / "trajectory.csv")["t"].tolist() == pytest.approx([0, 7, 14])
