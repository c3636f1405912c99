"""Solves with rules, against optima that are known in closed form."""

import jax
import numpy as np
import pytest

import jaxflu as jf


def tank(**keys):
    """x rises at the rate `pace` until the rule stops it for good. It should end near 3."""
    base = {
        "horizon": 10,
        "intervals": 10,
        "initial": {"x": 0.0},
        "parameters": {"pace": 1.0, "high": 8.0},
        "controls": {"u": [0, 1]},
        "rules": {"u": {"watch": "x", "on": "high", "values": [0, 1], "review": 1}},
        "decisions": {"high": [0, 9]},
        "equations": {"x": "pace*(1 - u)"},
        "minimize": "1 + final((x - 3.2)^2)",
        "outcomes": {"spending": "integral(u)", "infections": "final(x)"},
    }
    return jf.Problem(**base | keys)


def test_the_middle_of_the_best_step_of_a_staircase_is_found():
    solution = jf.solve(tank())
    assert solution.converged and solution.method == "search" and "search" in solution.status
    assert solution.objective == pytest.approx(1.04)
    assert solution.decisions["high"] == pytest.approx(2.5, abs=0.01)
    assert solution.switches["u"].tolist() == pytest.approx([3])
    assert solution.relaxed_objective == pytest.approx(1, abs=1e-6)
    watched, control = solution.plot("rules").axes
    on, _, switches = watched.lines[1:]
    assert on.get_ydata() == pytest.approx(2.5, abs=0.01)
    assert np.ravel(switches.get_data()) == pytest.approx([3, 3])
    assert control.get_title() == "u"


def test_a_sweep_and_a_comparison_solve_with_the_rule():
    swept = jf.sweep(tank(), {"pace": [1.0, 1.5]})
    np.testing.assert_allclose(swept.objective, [1.04, 1.04])
    np.testing.assert_allclose(swept.high, [2.5, 2.25], atol=0.01)
    nothing, ruled = jf.compare(tank()).strategies
    assert (nothing.cost, ruled.cost, ruled.averted) == pytest.approx((0, 7, 7))


@pytest.mark.slow
def test_one_rule_serves_every_scenario_within_a_limit():
    problem = tank(constraints={"cap": "x <= 2.9"})
    solution = jf.solve(problem, scenarios={"pace": [1.0, 0.7]})
    # Any threshold from 1.4 to 2 stops the two at 2 and 2.1. A higher one takes the first to 3.
    assert solution.converged and solution.decisions["high"] == pytest.approx(1.7, abs=0.01)
    np.testing.assert_allclose(solution.scenarios.objective, [1 + 1.2**2, 1 + 1.1**2])
    assert solution.constraints["cap"]["value"] == pytest.approx(2.1)
    assert solution.to_xarray().u.shape == (2, 11)


@pytest.mark.slow
def test_a_free_control_is_tuned_beside_the_rule():
    problem = tank(
        controls={"u": [0, 1], "v": [-1, 1]},
        rules={"u": {"watch": "x", "on": "high", "off": -9, "values": [0, 1]}},
        equations={"x": "(1 + v)*(1 - u)"},
        decisions={"high": [3, 9]},
        minimize="integral(v^2 + 1.25*(1 - u))",
    )
    with pytest.warns(jf.JaxfluWarning, match="high = 3"):
        solution = jf.solve(problem)
    # Reaching 3 at the pace 1 + v costs 3*(v^2 + 1.25)/(1 + v), which is least at v = 0.5.
    assert solution.converged and solution.objective == pytest.approx(3, rel=1e-4)
    np.testing.assert_allclose(solution.controls["v"][:2], 0.5, atol=0.01)


@pytest.mark.slow
def test_a_flat_objective_without_a_rule_is_searched():
    problem = jf.Problem(
        horizon=70,
        intervals=10,
        initial={"x": 0.0, "pace": 1.0, "y": 0.0},
        parameters={"stop": 3.0},
        controls={"v": [0, 5]},
        decisions={"stop": [0, 100]},
        equations={"x": "pace", "y": "v/70"},
        events={"review": {"at": np.arange(7, 70, 7), "from": "pace", "amount": "pace*(x > stop)"}},
        minimize="1 + final((x + y - 15)^2) + integral(v^2)/70",
        outcomes={"spending": "integral(v)", "infections": "final((x + y - 15)^2)"},
    )
    # x stops at a whole week, best at 14. The control then makes up half of what is missing.
    for strategy, objective in zip(jf.compare(problem, starts=1).strategies, (2, 1.5), strict=True):
        solution = strategy.solution
        assert solution.converged and solution.method == "search"
        assert solution.objective == pytest.approx(objective)
        assert solution.decisions["stop"] == pytest.approx(10.5, abs=0.05)


@pytest.mark.slow
def test_a_formula_is_solved_by_its_gradient_and_listed_as_a_control():
    problem = jf.Problem(
        horizon=12,
        intervals=60,
        initial={"x": 1.0},
        parameters={"k": 1.0},
        controls={"u": [-10, 10]},
        rules={"u": "-k*x"},
        decisions={"k": [0.9, 6]},
        equations={"x": "0.75*x + u"},
        minimize="integral(x^2 + u^2)",
    )
    solution = jf.solve(problem, starts=1)
    # From the Riccati equation.
    assert solution.status == "converged" and solution.objective == pytest.approx(2, rel=1e-5)
    np.testing.assert_allclose(solution.controls["u"], -2 * solution.states["x"], rtol=2e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "direct"}, 'method="direct" cannot be combined with a rule that steps'),
        ({"backend": "native"}, 'backend="native" cannot be combined with a rule that steps'),
        ({"intervals": "auto"}, "intervals cannot be combined with a rule that steps"),
    ],
)
def test_what_a_search_cannot_do_is_refused(options, words):
    with pytest.raises(jf.InputError, match=words):
        jf.solve(tank(), **options)
    with pytest.raises(jf.InputError, match="cannot run under jit"):
        jax.jit(lambda pace: jf.solve(tank().set(pace=pace)).objective)(1.0)
