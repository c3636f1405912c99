"""Policies that are chosen and compared by chance, against exact optima."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxflu as jf
from jaxflu import Flow

SCHOOL = Path(__file__).parents[1] / "problems" / "stochastic" / "school-rule.toml"


def arrivals(**keys):
    """Cases arrive at the rate 10*(1 - u) for one day, so their number is Poisson."""
    usual = {
        "horizon": 1,
        "initial": {"I": 0},
        "parameters": {"level": 0.0, "beds": 6},
        "controls": {"u": [0, 1]},
        "rules": {"u": "level"},
        "decisions": {"level": [0, 0.9]},
        "flows": {"infection": Flow(None, "I", "10*(1 - u)")},
        "minimize": "integral(u)",
        "constraints": {"ward": {"limit": "I <= beds", "chance": 0.8}},
        "outcomes": {"infections": "integral(infection)", "spending": "integral(u)"},
    }
    return jf.Problem(**usual | keys)


@pytest.mark.slow
def test_the_school_closes_at_the_exact_optimum_or_its_neighbour(jaxflu_command, tmp_path):
    status, out, _ = jaxflu_command("solve", SCHOOL, "--runs", 2000, "--json", "--out", tmp_path)
    summary = json.loads(out)
    high, share = summary["decisions"].values()
    exact = {(13, 13): 2.20625, (13, 12): 2.33467}[np.ceil(high), np.ceil(high * share)]
    assert status == 0 and summary["constraints"]["sick_bay"]["lower_bound"] >= 0.9
    assert summary["objective"] == pytest.approx(exact, abs=4 * summary["standard_error"])


@pytest.mark.slow
def test_a_limit_is_met_with_little_to_spare():
    solution = jf.solve(arrivals(), runs=1000)
    assert isinstance(solution, jf.StochasticSolution) and solution.converged
    assert 0.8 < stats.poisson.cdf(6, 10 * (1 - solution.decisions["level"])) < 0.84
    with pytest.warns(jf.JaxfluWarning, match="does not show a chance of 0.8"):
        hopeless = jf.solve(arrivals().set(beds=1), runs=100)
    assert not hopeless.converged and not hopeless.constraints["ward"]["met"]


@pytest.mark.slow
def test_a_risk():
    problem = arrivals(minimize="integral(infection + 10*u^2)", constraints=None)
    levels = np.linspace(0, 0.9, 91)
    tail = stats.poisson.ppf(np.linspace(0.8, 1, 2001)[:-1, None] + 5e-5, 10 * (1 - levels))
    risks = tail.mean(axis=0) + 10 * levels**2
    solution = jf.solve(problem, runs=1000, risk="cvar:0.8")
    exact = np.interp(solution.decisions["level"], levels, risks)
    # The search has a tenth of the fresh runs, and cannot tell apart less than their error.
    assert exact < risks.min() + solution.standard_error * np.sqrt(10)
    assert solution.objective == pytest.approx(exact, abs=4 * solution.standard_error)


@pytest.mark.slow
def test_strategies_are_compared_on_common_random_numbers():
    none, rule = jf.compare(arrivals(), runs=400).strategies
    assert not none.converged and rule.converged
    assert rule.averted == pytest.approx(10 * rule.cost, abs=4 * rule.standard_errors["averted"])
    # Those averted are a Poisson number themselves. Independent runs would give 20 - averted.
    variance = 400 * rule.standard_errors["averted"] ** 2
    assert variance == pytest.approx(rule.averted, rel=0.3)

    planned = jf.compare(jf.load("care-home"), runs=400)
    assert planned.converged and planned.to_dataframe()["averted_standard_error"][1] > 0


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (lambda: jf.load("care-home"), {}, "runs.*control antivirals"),
        (lambda: arrivals(decisions=None), {}, r"no \[decisions\]"),
        (arrivals, {"scenarios": {"beds": [5, 6]}}, "runs cannot be combined with scenarios"),
        (arrivals, {"method": "direct"}, "runs cannot be combined with method"),
        (arrivals, {"risk": "worst"}, "runs cannot be combined with the risk worst"),
    ],
)
def test_what_runs_cannot_optimise(problem, options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.solve(problem(), runs=100, **options)


def growth(limit):
    """Keeping exp(r - u) under 2 takes u = r - log(2) for the highest r that counts."""
    return jf.Problem(
        horizon=1,
        intervals=16,
        initial={"I": 1},
        parameters={"r": 1.0},
        controls={"u": [0, 3]},
        equations={"I": "(r - u)*I"},
        minimize="integral(u^2)",
        constraints={"beds": {"limit": limit, "chance": 0.75}},
    )


@pytest.mark.slow
def test_a_chance_over_scenarios(tmp_path):
    # No policy could hold the last.
    rates = {"r": [1.0, 2.0, 1.5, 1.2, 0.8, 1.7, 1.1, 5.0]}
    solution = jf.solve(growth("2 >= final(I)"), scenarios=rates)
    assert solution.converged and solution.constraints["beds"]["share"] == 0.75
    assert float(solution.objective) == pytest.approx((1.7 - np.log(2)) ** 2, rel=1e-4)
    rows = solution.scenarios.constraints["beds"]
    np.testing.assert_allclose(rows["value"], 2 * np.exp(np.array(rates["r"]) - 1.7), rtol=1e-3)
    assert list(solution.problem.parameters) == ["r"]
    solution.problem.save(tmp_path / "saved.toml")
    assert "chance = 0.75" in (tmp_path / "saved.toml").read_text()

    weighted = jf.solve(growth("2 >= final(I)"), scenarios=rates, weights=[6, 1, 1, 2, 6, 1, 2, 1])
    assert float(weighted.objective) == pytest.approx((1.2 - np.log(2)) ** 2, rel=1e-4)


def test_where_a_chance_is_not_supported():
    problem = growth("I <= 2")
    assert "chance" in jf.derive(problem).omitted["hamiltonian"]
    with pytest.raises(jf.InputError, match="trade-off cannot be combined with a limit's chance"):
        jf.tradeoff(problem, ["a", "b"])
    with pytest.raises(jf.InputError, match="learn_at cannot be combined with a chance"):
        jf.solve(problem, scenarios={"r": [1, 2]}, learn_at=0.5)
