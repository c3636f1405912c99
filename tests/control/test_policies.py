"""Decisions, peaks, final sizes, kinks, rates, events and delays in a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog, minimize_scalar

import jaxflu as jf

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "optimum", "tolerance", "decisions"),
    [
        ("lockdown-start", 0.5949025, 1e-4, {"start": 14.180}),
        ("campaigns", 0.2265999, 1e-4, {"p1": 0.3943, "p2": 0.3900, "p3": 0.3324}),
        ("policy/eradication-time", 3.184033, 1e-4, {"T": 3.184}),
        ("policy/lowest-peak", 0.1015077, 1e-3, {}),
        ("policy/final-size", 0.2846440, 1e-4, {}),
        ("policy/overflow", 6.5607, 1e-3, {}),
        ("policy/gradual-lockdown", 3.03245, 1e-3, {}),
        ("policy/delayed-tuberculosis", 26788.24, 1e-4, {}),
        ("policy/deliveries", 0.2649496, 1e-4, {}),
    ],
)
@pytest.mark.filterwarnings("error::jaxflu.JaxfluWarning")
def test_known_optima(known, name, optimum, tolerance, decisions):
    solution = jf.solve(known(name))
    assert solution.status == "converged"
    assert solution.objective == pytest.approx(optimum, rel=tolerance)
    assert solution.decisions == pytest.approx(decisions, rel=1e-3)
    assert all(solution.problem.parameters[n] == solution.decisions[n] for n in decisions)


JOURNEY = jf.Problem(
    horizon="T",
    intervals=10,
    initial={"x": 0},
    parameters={"T": 1, "far": 2.0, "longest": 9.0},
    decisions={"T": [0.1, "longest"], "x": [-1, 1]},
    controls={"u": [-9, 9]},
    equations={"x": "u"},
    minimize="T + integral(u^2)/2",
    constraints={"arrive": "final(x) == far"},
)


def test_a_free_final_time_and_an_initial_value_with_their_derivatives():
    with pytest.warns(jf.JaxfluWarning, match="lies on its bound: x = 1"):
        solution = jf.solve(JOURNEY.set(far=3), starts=1)
    assert solution.checks["decisions_on_bounds"] == 1
    assert solution.decisions == pytest.approx({"T": 2**0.5, "x": 1}, rel=1e-6)
    assert solution.ts[-1] == solution.decisions["T"]

    def results(far):
        solution = jf.solve(JOURNEY.set(far=far), starts=1)
        return jnp.stack([solution.objective, solution.decisions["T"], solution.ts[5]])

    with pytest.warns(jf.JaxfluWarning):
        np.testing.assert_allclose(jax.jacrev(results)(3.0), np.array([2, 1, 0.5]) / 2**0.5, 1e-5)


def test_the_time_of_an_event_is_chosen_beside_a_control_that_leaps_there():
    problem = jf.Problem(
        horizon=1,
        intervals=50,
        initial={"x": 0, "stock": 1},
        parameters={"day": 0.2, "fee": 0.5},
        decisions={"day": [0, 1]},
        controls={"u": [-5, 5]},
        events={"harvest": {"at": "day", "from": "x", "amount": "x/2"}},
        equations={"x": "u"},
        minimize="integral(u^2)/2 - harvest + fee*day^2",
    )
    # Until the harvest u = 1/2, which earns day/8. So the best day is 1/(16 fee).
    for fee in (0.5, 0.1, 0.137):
        solution = jf.solve(problem.set(fee=fee))
        days = np.linspace(0, 1, 51)
        assert solution.status == "converged"
        assert solution.objective == pytest.approx(np.min(fee * days**2 - days / 8), rel=1e-4)


def test_a_peak_in_the_cost_and_in_a_constraint_at_once(known):
    changes = {"integral(u)": "integral(u) + 60*peak(I)", "I <= 0.1": "peak(I) <= beds"}
    problem = known("flatten-curve", changes | {"[parameters]": "[parameters]\nbeds = 0.15"})

    def cost(peak):
        return (0.158452 - peak) / (0.25 * peak) + 60 * peak

    free, held = jf.solve(problem, starts=1), jf.solve(problem.set(beds=0.09), starts=1)
    assert free.converged and not free.constraints["beds"]["binding"]
    best = minimize_scalar(cost, bounds=(0.05, 0.15))
    assert free.objective == pytest.approx(best.fun, rel=1e-3)
    assert free.constraints["beds"]["value"] == pytest.approx(best.x, rel=2e-2)
    assert held.objective == pytest.approx(cost(0.09), rel=1e-3)
    price = (cost(0.0901) - cost(0.0899)) / 2e-4
    assert held.constraints["beds"]["shadow_price"] == pytest.approx(price, rel=0.1)


def test_a_final_size_with_a_control_that_is_off_at_one(known):
    changes = {"(1 - u)": "u", "u = [0, 1]": "u = { bounds = [0, 1], off = 1 }"}
    solution = jf.solve(known("policy/final-size", changes), starts=1)
    assert solution.converged
    assert solution.objective == pytest.approx(0.2846440, rel=1e-4)


def test_kinks_in_a_python_function_with_the_optimum_on_them():
    problem = jf.Problem(
        horizon=2,
        intervals=8,
        initial={"x": 1},
        parameters={"price": 0.1},
        controls={"u": [-1, 1]},
        equations={"x": "u"},
        minimize=lambda v: (
            v.integral(jnp.abs(v.x) + v.price * jnp.abs(v.u)) + jnp.abs(v.final(v.x))
        ),
        constraints={"gentle": "max(u, -2*u) <= 1.6"},
    )
    solution = jf.solve(problem, starts=1)
    # At the greatest speed allowed, 0.8, x reaches zero at t = 1.25 and stays there.
    assert solution.status == "converged"
    assert solution.objective == pytest.approx(1.25 / 2 + 0.1, rel=1e-4)


def test_a_rate_for_each_group_against_a_linear_program():
    problem = jf.Problem(
        horizon=10,
        intervals=20,
        initial={"x": [0, 0]},
        parameters={"gentle": [0.2, 0.5]},
        controls={"u": {"bounds": [[0, 0], [1, 1]], "rate": "gentle"}},
        equations={"x": "u"},
        maximize="integral(sum(cos(t)*u))",
    )
    worth, change = np.diff(np.sin(np.linspace(0, 10, 21))), np.diff(np.eye(20), axis=0)
    limits = np.vstack([change, -change])
    best = [linprog(-worth, limits, np.full(38, r / 2), bounds=(0, 1)).fun for r in (0.2, 0.5)]
    solution = jf.solve(problem, starts=1)
    assert solution.converged
    assert solution.objective == pytest.approx(-sum(best), rel=1e-6)


def test_a_delayed_control_with_a_budget_and_the_derivative_by_its_delay():
    problem = jf.Problem(
        horizon=2,
        intervals=20,
        initial={"x": 0},
        parameters={"delay": 0.53, "budget": 0.5},
        controls={"u": [0, 9]},
        equations={"x": "lag(u, delay)"},
        maximize="final(x)",
        constraints={"effort": "integral(u^2) <= budget"},
    )

    def best(delay):
        """By the Cauchy-Schwarz inequality, with the share of each interval that arrives."""
        shares = np.clip((2 - delay) / 0.1 - np.arange(20), 0, 1)
        return np.sqrt(0.5 * 0.1 * shares @ shares)

    value, slope = jax.value_and_grad(
        lambda delay: jf.solve(problem.set(delay=delay), starts=1).objective
    )(0.53)
    assert value == pytest.approx(best(0.53), rel=1e-6)
    assert slope == pytest.approx((best(0.5301) - best(0.5299)) / 2e-4, rel=1e-4)


def test_a_start_written_in_python_is_located_too():
    problem = jf.Problem(
        horizon=10,
        initial={"x": 0},
        parameters={"start": [1.0, 1.0]},
        decisions={"start": [0, 9]},
        equations={"x": lambda v: jnp.sum((v.t >= v.start) * (v.t - jnp.array([3.3, 7.0])))},
        maximize="final(x)",
    )
    solution = jf.solve(problem, starts=1)
    assert solution.converged
    np.testing.assert_allclose(solution.decisions["start"], [3.3, 7.0], rtol=1e-5)
