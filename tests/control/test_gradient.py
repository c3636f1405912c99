"""The method that needs only gradients, and problems of national size."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxflu as jf
from jaxflu.control import memory
from jaxflu.control.methods.gradient import lbfgs, penalty
from jaxflu.control.methods.gradient.timeline import Timeline


def tanks(count, constraints):
    """Each tank fills at its own rate u, at a cost of weight*u^2, and is paid for its level."""
    return jf.Problem(
        horizon=1,
        intervals=4,
        initial={"x": np.zeros(count)},
        parameters={"weight": np.geomspace(0.01, 100, count), "most": 5.0},
        controls={"u": [np.zeros(count), np.full(count, 100)]},
        equations={"x": "u"},
        minimize="integral(sum(weight*u^2)) - final(sum(x))",
        constraints=constraints,
    )


def test_a_shared_supply_with_its_price_and_the_gradient_of_the_objective():
    problem = tanks(150, {"supply": "sum(u) <= most"})
    weight = problem.parameters["weight"]
    rates = 5 / weight / np.sum(1 / weight)
    solution = jf.solve(problem)
    assert (solution.status, solution.method) == ("converged", "gradient")
    assert solution.objective == pytest.approx(weight @ rates**2 - 5, rel=1e-5)
    price = 2 * weight[0] * rates[0] - 1
    assert solution.constraints["supply"]["shadow_price"] == pytest.approx(price, rel=1e-3)


@pytest.mark.slow
def test_a_cap_in_each_place_and_its_derivatives():
    problem = tanks(150, {"full": "x <= most"})
    weight = problem.parameters["weight"]
    rates = np.minimum(1 / (2 * weight), 5)
    solution = jf.solve(problem)
    assert (solution.status, solution.method) == ("converged", "gradient")
    assert solution.objective == pytest.approx(np.sum(weight * rates**2 - rates), rel=1e-5)
    prices = 2 * weight * rates - 1
    np.testing.assert_allclose(solution.constraints["full"]["shadow_price"], prices, atol=2e-3)
    slope = jax.grad(lambda most: jf.solve(problem.set(most=most)).objective)(5.0)
    assert slope == pytest.approx(prices.sum(), rel=1e-3)
    # Too large for a Newton system, so this is refused by a NaN.
    assert np.isnan(jax.grad(lambda x: jf.solve(problem.set(most=x)).states["x"][-1, 0])(5.0))


@pytest.mark.slow
def test_it_agrees_with_newton_on_an_epidemic(known):
    problem = known("flatten-curve").set(intervals=50)
    newton, gradient = (jf.solve(problem, method=name, starts=1) for name in ("direct", "gradient"))
    assert gradient.status == "converged"
    assert gradient.objective == pytest.approx(float(newton.objective), rel=1e-4)


def test_the_products_that_are_updated_match_those_formed_afresh():
    random, size = np.random.default_rng(0), 400
    curvatures, free = random.uniform(1, 9, size), np.ones(size, bool)
    remember, minimise = jax.jit(lbfgs.remember), jax.jit(lbfgs.minimise)
    held, gradient = lbfgs.empty(size, jnp.ones(())), random.normal(size=size)
    # The oldest pairs are dropped, and both few and many unknowns change sides.
    for changes in [2, 0, 100, 3] * 4:
        step = random.normal(size=size)
        free[random.choice(size, changes, replace=False)] ^= True
        held = remember(held, step, curvatures * step)
        _, (found, products) = minimise(held, gradient, -9.0 * free, 9.0 * free)
        held = held._replace(free=found, free_products=products)
        np.testing.assert_array_equal(found, free)
        np.testing.assert_allclose(products, held.pairs[:, free] @ held.pairs[:, free].T, atol=1e-9)


@pytest.mark.slow
def test_a_large_problem_takes_long_steps_only_if_its_model_allows():
    problem = tanks(150, {"supply": "sum(u) <= most"})
    leaking = jf.Problem(
        horizon=1,
        intervals=4,
        initial={"x": np.ones(150)},
        parameters={"leak": 60.0},
        controls={"u": [np.zeros(150), np.ones(150)]},
        equations={"x": "u - leak*x"},
        minimize="integral(sum(u^2) - sum(x))",
        constraints={"supply": "sum(u) <= 0.75"},
    )
    assert jf.solve(problem).substeps == 1
    solution, u, kept = jf.solve(leaking), 0.75 / 150, (1 - np.exp(-60)) / 60
    assert solution.converged and solution.substeps > 15
    exact = 150 * (u**2 - kept - u / 60 * (1 - kept))
    assert solution.objective == pytest.approx(exact, rel=1e-5)


def test_a_solve_that_cannot_fit_is_refused_before_it_starts(monkeypatch):
    monkeypatch.setattr(memory, "usable_bytes", lambda: 2e9)
    problem = tanks(1000, {"supply": "sum(u) <= most"}).set(intervals=50)
    with pytest.raises(jf.InputError, match='forms matrices over its 1,000 .*method="gradient"'):
        jf.solve(problem, method="direct")


def test_a_solve_whose_guess_alone_would_not_fit_is_refused():
    with pytest.raises(jf.InputError, match="GB of memory"):
        jf.solve(tanks(90_000, {}).set(intervals=100_000))


@pytest.mark.slow
def test_the_united_states(jaxflu_command, tmp_path):
    status, output, _ = jaxflu_command("solve", "us-vaccination", "--json", "--out", tmp_path)
    summary = json.loads(output)
    assert (status, summary["method"]) == (0, "gradient")
    # Other optimisers found this around a separate RK4 loop.
    assert summary["objective"] == pytest.approx(4664.59, rel=1e-4)
    header = (tmp_path / "trajectory-by-place-age.csv").read_text().partition("\n")[0]
    assert header.startswith("t,place,age,")


@pytest.mark.parametrize("share", [0.0, 0.1, 1.0])
def test_the_multipliers_are_the_same_whichever_rows_were_active_nearby(share):
    random, count = np.random.default_rng(0), 60
    correlations = random.uniform(0.9, 0.999, count)
    logs = np.cumsum(np.log(correlations))
    root = np.linalg.cholesky(np.exp(-np.abs(logs[:, None] - logs))).T
    values = np.sin(np.linspace(0, 9, count)) + random.normal(0, 0.01, count)
    expected = scipy.optimize.nnls(root, np.linalg.solve(root.T, values))[0]

    timeline = Timeline(scenarios=1, moments=count, entries=1, once=0)
    ones = jnp.ones(count)
    norm = penalty.Penalty(ones, correlations[:, None], 0 * ones)
    nearby = (random.random(count) < share) * 1.0
    found = jax.jit(penalty.evaluate, static_argnums=0)(
        timeline, norm, values, ones > 0, ones < 0, nearby
    )
    np.testing.assert_allclose(found[1], expected, atol=1e-9)
