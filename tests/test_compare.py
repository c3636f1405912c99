"""Comparing strategies: their optima, and their cost-effectiveness."""

import csv
import itertools
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflu as jf
from jaxflu.economics.dominance import average_ratios, rank

NAN = np.nan


@pytest.fixture(scope="module")
def pandemic():
    return jf.compare(jf.load("pandemic-mitigation"))


def test_single_control_optima(pandemic):
    known = {
        (): 290486.3,
        ("u1",): 21218.2,
        ("u2",): 242917.6,
        ("u3",): 104492.9,
        ("u4",): 111766.9,
        ("u1", "u2", "u3", "u4"): 1254.6136,
    }
    found = {each.controls: each.objective for each in pandemic.strategies}
    assert pandemic.converged
    assert len(found) == 16
    assert {controls: found[controls] for controls in known} == pytest.approx(known, rel=1e-4)


def test_adding_a_control_never_hurts(pandemic):
    for part, whole in itertools.permutations(pandemic.strategies, 2):
        if set(part.controls) < set(whole.controls):
            assert whole.objective < part.objective
    for each in pandemic.strategies:
        assert {n for n, u in each.solution.controls.items() if u.any()} == set(each.controls)


def test_ratios_of_a_problem_solved_on_paper():
    # Each control goes to its bound of 1, so a averts 10 for 1, b 4 for 2, and c nothing for 0.
    problem = jf.Problem(
        horizon=1,
        initial={"x": 0},
        controls={"a": [0, 1], "b": [0, 1], "c": [0, 1]},
        equations={"x": "20 - 10*a - 4*b"},
        maximize="-final(x) - integral(a^2 + b^2 + c^2)",
        outcomes={"harm": "final(x)", "paid": "integral([a, 2*b, c])"},
    )
    chosen = ["b", ["b", "a"], ["a"], ["a", "c"]]
    table = jf.compare(problem, chosen, cost="paid", effect="harm").to_dataframe()
    assert list(table["controls"]) == ["no control", "b", "a + b", "a", "a + c"]
    assert_allclose(table["objective"], [-20, -17, -8, -11, -11])
    assert_allclose(table["cost"], [0, 2, 3, 1, 1], atol=1e-9)
    assert_allclose(table["averted"], [0, 4, 14, 10, 10])
    assert_allclose(table["acer"], [NAN, 2 / 4, 3 / 14, 1 / 10, 1 / 10])
    assert_allclose(table["icer"], [NAN, NAN, 2 / 4, 1 / 10, NAN])
    assert list(table["dominated"]) == [False, True, False, False, True]


def test_strict_and_extended_dominance():
    costs = np.array([0, 100, 300, 320, 400, 450, 900, NAN])
    averted = np.array([0, 10, 12, 11, 20, 25, 30, 99])
    ratios, dominance = rank(costs, 100.0 - averted)
    # 300 falls to the mix of 100 and 400, and then 400 to the mix of 100 and 450.
    assert dominance == [None, None, "extended", "strict", "extended", None, None, None]
    assert_allclose(ratios, [NAN, 10, NAN, NAN, NAN, 350 / 15, 90, NAN])


def test_frontier_holds_the_best_option_at_every_price():
    random = np.random.default_rng(0)
    for _ in range(50):
        costs, harms = random.normal(size=(2, 12))
        ratios, dominance = rank(costs, harms)
        prices = np.geomspace(1e-5, 1e5, 20_000)[:, None]
        best = set(np.argmin(costs + prices * harms, axis=1))
        assert best == {index for index, kind in enumerate(dominance) if kind is None}
        for index in np.flatnonzero(np.isfinite(ratios)):
            assert np.argmin(costs + ratios[index] * (1 + 1e-9) * harms) == index


def test_a_strategy_that_averts_nothing_has_no_average_ratio():
    ratios = average_ratios(np.array([1.0, 2, 3, 5]), np.array([10, 10 - 1e-9, 12, 8]))
    assert_allclose(ratios, [NAN, NAN, NAN, 2])


@pytest.mark.slow
def test_a_local_optimum_is_retried_from_the_best_part():
    # From zero, b falls into a shallow well that shuts a out of the deep one.
    problem = jf.Problem(
        horizon=1,
        intervals=1,
        initial={"x": 0},
        controls={"a": [0, 1], "b": [0, 1]},
        equations={"x": "a + b"},
        minimize="integral(a^2/2 + b^2/2 - 2*a - 6*a^4 - 3*b + 8*a*b + 6*a^4*b)",
        outcomes={"spending": "final(x)", "infections": "-final(x)"},
    )
    result = jf.compare(problem)
    assert result.converged
    assert_allclose([each.objective for each in result.strategies], [0, -7.5, -2.5, -7.5], 0, 1e-5)


def test_infeasible_strategies_are_not_ranked():
    problem = jf.Problem(
        horizon=1,
        intervals=2,
        initial={"x": 1},
        controls={"weak": [0, 0.1], "strong": [0, 1]},
        equations={"x": "-weak - strong"},
        minimize="integral(weak^2 + strong^2)",
        constraints={"target": "final(x) <= 0.5"},
        outcomes={"spending": "integral(weak^2 + strong^2)", "infections": "final(x)"},
    )
    with pytest.warns(jf.JaxfluWarning, match="1 of 4 strategies.*With weak, the constraint"):
        result = jf.compare(problem)
    _, weak, strong, both = result.strategies
    assert np.isnan([weak.averted, weak.acer, weak.icer]).all()
    assert_allclose([strong.cost, both.cost, both.averted], [0.25, 0.17, 0.5], rtol=1e-4)
    assert (strong.dominance, both.dominance) == ("strict", None)
    assert "2 infeasible or not converged" in result.plot().axes[0].get_title()
    assert jf.compare(problem, [["strong"]]).converged


def test_command_writes_the_table_and_figures(pandemic, tmp_path, jaxflu_command):
    words = ["--strategy", "u1", "--strategy", "u3,u1", "--effect", "deaths"]
    status, printed, _ = jaxflu_command("compare", "pandemic-mitigation", *words, "--out", tmp_path)
    assert status == 0
    assert "deaths averted" in printed
    strategies = json.loads((tmp_path / "summary.json").read_text())["strategies"]
    assert [each["controls"] for each in strategies] == [[], ["u1"], ["u1", "u3"]]
    assert strategies[0]["icer"] is None
    none, first = (each.solution.outcomes["deaths"] for each in pandemic.strategies[:2])
    assert strategies[1]["averted"] == pytest.approx(none - first)
    with (tmp_path / "strategies.csv").open() as file:
        assert [row["controls"] for row in csv.DictReader(file)] == ["no control", "u1", "u1 + u3"]
    assert {file.stem for file in tmp_path.glob("*.png")} == {"frontier", "objective"}


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("lockdown-budget", {}, r"unknown outcome 'spending'.*\[outcomes\]"),
        ("swine-quarantine", {"effect": "death"}, "Did you mean 'deaths'"),
        ("swine-quarantine", {"strategies": [["u3"]]}, "unknown control 'u3'"),
        ("swine-quarantine", {"strategies": "u1"}, "a list of strategies"),
        ("swine-quarantine", {"strategies": []}, "none to set against"),
        ("swine-quarantine", {"method": "newton"}, "unknown method"),
    ],
)
def test_bad_input_is_explained(name, options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.compare(jf.load(name), **options)
