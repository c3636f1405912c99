"""Ordinary problems on which a local method, a coarse grid or a large size could mislead."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxflu as jf
from jaxflu.control import runner


def test_the_best_of_several_optima_by_default(known, solve):
    problem = known("suppress-or-mitigate")
    solution = solve(problem)
    assert solution.status == "converged"
    np.testing.assert_allclose(solution.optima, [29.098961, 38.5825], rtol=1e-5)
    assert solution.objective == solution.optima[0]
    single = solve(problem, starts=1)
    assert single.objective == pytest.approx(38.5825, rel=1e-5) and len(single.optima) == 1
    assert solve(problem, guess=single).objective == pytest.approx(29.098961, rel=1e-5)


@pytest.mark.parametrize(("name", "least"), [("hager", np.tanh(1) / 2), ("fixed-end", 4 / 3)])
def test_an_optimum_that_all_the_starts_reach_is_solved_once(known, name, least, monkeypatch):
    solves, solve = [], runner.Attempt.of
    monkeypatch.setattr(runner.Attempt, "of", lambda *x: solves.append(1) or solve(*x))
    solution = jf.solve(known(name))
    assert solution.converged and solution.objective == pytest.approx(least, rel=1e-5)
    assert len(solves) == 1


@pytest.mark.slow
def test_the_search_runs_under_jit_and_for_the_direct_method(known):
    problem = known("limited-treatment")
    for solution in (jax.jit(jf.solve)(problem), jf.solve(problem, method="direct")):
        assert solution.converged
        np.testing.assert_allclose(solution.optima, [6.834208, 35.8132], rtol=1e-5)


@pytest.mark.slow
def test_an_optimum_whose_control_is_too_fast_for_the_coarse_steps_is_found(known):
    def with_isolation(speed):
        changes = {
            "I = 0.46": "I = 0.46\nQ = 0",
            "price = 0.51": f"price = 0.2\nspeed = {speed}",
            "price*I +": "price*I + Q +",
            "[equations]": '[equations]\nQ = "0.01*I - speed*u*Q"',
        }
        return known("limited-treatment", changes)

    # A faster outflow of Q can only lower the cost of any policy, and Q adds little to it.
    slow = jf.solve(with_isolation(1))
    assert len(slow.optima) == 2
    singly = [jf.solve(with_isolation(speed)).objective for speed in (6, 8, 20)]
    assert slow.objective > singly[0] > singly[1] > singly[2] > 0.95 * slow.objective
    swept = jf.sweep(with_isolation(1), {"speed": [6, 8, 20]})
    np.testing.assert_allclose(swept["objective"], singly, rtol=1e-5)


def test_a_control_that_acts_only_through_a_comparison_is_refused():
    problem = jf.Problem(
        horizon=100,
        initial={"I": 1},
        controls={"start": [0, 80]},
        equations={"I": "-(start < t < start + 20)*I"},
        minimize="integral(I)",
    )
    with pytest.raises(jf.InputError, match="decision"):
        jf.solve(problem)


@pytest.mark.slow
def test_a_coarse_grid_is_reported_and_refined(known):
    problem = known("flatten-curve").set(horizon=2000)
    with pytest.warns(jf.JaxfluWarning, match="Raise intervals"):
        coarse = jf.solve(problem, starts=1)
    assert coarse.checks["grid"] == pytest.approx(1 - 2.338063 / float(coarse.objective), rel=0.7)
    with warnings.catch_warnings(action="error"):
        jf.solve(problem, starts=1, intervals=300)
        fine = jf.solve(problem, starts=1, intervals="auto")
    assert fine.converged and fine.objective == pytest.approx(2.338063, rel=1e-3)


@pytest.mark.slow
def test_a_price_whose_slope_no_grid_shows_and_an_outcome_that_jumps_give_nan(known):
    changes = {"<= 0.1": "<= c", "[parameters]": "[parameters]\nc = 0.1"}
    problem = known("flatten-curve", changes, '[outcomes]\nbusy = "integral(I > 0.05)"')

    def results(c):
        solution = jf.solve(problem.set(c=c), starts=1)
        price = solution.constraints["beds"]["shadow_price"]
        return jnp.stack([solution.objective, price, solution.outcomes["busy"]])

    objective, price, busy = jax.jacfwd(results)(0.1)
    # On this grid the slope wavers by a few per cent about the -63.4 of continuous time.
    above, below = (jf.solve(problem.set(c=0.1 + h), starts=1).objective for h in (1e-5, -1e-5))
    assert objective == pytest.approx(float(above - below) / 2e-5, rel=1e-5)
    assert np.isnan(price) and np.isnan(busy)


@pytest.mark.slow
def test_hessians_in_batches_without_a_limit_at_all_times():
    solution = jf.solve(jf.load("pandemic-mitigation"), method="direct", intervals=3000, starts=1)
    swept = jf.solve(jf.load("pandemic-mitigation"), intervals=3000, starts=1)
    assert solution.converged and solution.objective == pytest.approx(
        float(swept.objective), rel=1e-7
    )
    assert solution.objective == pytest.approx(1254.587, rel=1e-5)


@pytest.mark.slow
def test_twelve_ages_with_a_budget_cost_what_one_does(known):
    problem = jf.Problem(
        horizon=100,
        initial={"S": np.full(12, 0.99 / 12), "I": np.full(12, 0.01 / 12)},
        controls={"u": [0, 0.5]},
        flows={
            "infection": jf.Flow("S", "I", "(1 - u)*0.5*S*sum(I)"),
            "recovery": jf.Flow("I", rate="0.25*I"),
        },
        minimize="integral(sum(infection))",
        constraints={"budget": "integral(u) <= 10"},
    )
    solution = jf.solve(problem, starts=1)
    assert solution.converged and solution.objective == pytest.approx(0.5949025, rel=1e-4)


@pytest.mark.slow
def test_a_stiff_scenario_takes_down_no_sweep():
    result = jf.sweep(jf.load("lockdown-budget"), {"gamma": [0.25, 500]})
    assert result["converged"].all()
    # So fast a recovery leaves one generation, whose infections the budget halves.
    np.testing.assert_allclose(result["objective"], [0.5949025, 0.01 * 0.2475 / 500], rtol=1e-2)


def test_a_sound_problem_runs_under_debug_nans(known):
    with jax.debug_nans():
        assert jf.solve(known("suppress-or-mitigate")).converged


def test_an_optimiser_made_again_does_not_compile_again(known, compilations):
    def solve(rate):
        return jf.solve(known("hager"), optimizer=optax.sgd(rate), tolerance=1e-3)

    first = solve(0.1)
    compilations.clear()
    assert solve(0.1).objective == first.objective and not compilations
    assert first.objective == pytest.approx(np.tanh(1) / 2, rel=1e-4)
    from jaxflu.control.methods.optimizers import first_like

    assert first_like(optax.sgd(0.1)) is not first_like(optax.sgd(0.1 + 1e-12))


@pytest.mark.slow
def test_a_cheap_policy_that_looks_like_a_dear_one_is_found_by_every_route(known):
    # Both suppress at first, but only one for long enough. In a sweep a third candidate stalls,
    # so that the row changes its method.
    row = {
        "beta": 0.9726123864899519,
        "gamma": 0.18780241451680635,
        "treatment": 0.049414351307065056,
        "half": 0.05305344227071566,
        "price": 0.44788733655293467,
        "I": 0.5170271960500868,
        "horizon": 110.51497841209577,
    }
    problem = known("limited-treatment")
    swept = jf.sweep(problem, {name: [value] for name, value in row.items()}, starts=8)
    assert swept.converged.all() and (swept.optima >= 2).all()
    solves = [jf.solve(problem.set(row), method=method) for method in ("auto", "direct")]
    found = [swept.objective.item(), *(each.objective for each in solves)]
    np.testing.assert_allclose(found, 7.453166, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::jaxflu.JaxfluWarning")
def test_a_limit_binds_though_the_error_of_the_steps_leaves_it_slack():
    """So few steps overrate what is left of x by 3e-4 of itself."""
    problem = jf.Problem(
        horizon=1,
        intervals=10,
        initial={"x": 1},
        controls={"u": [0, 10]},
        equations={"x": "-u*x"},
        minimize="integral(u^2)",
        constraints={"left": "final(x) <= exp(-3)"},
    )
    left = jf.solve(problem, substeps=1, starts=1).constraints["left"]
    assert left["value"] < left["limit"] * (1 - 2e-4) and left["binding"]
    # The least cost is the square of the limit's logarithm.
    assert float(left["shadow_price"]) == pytest.approx(-6 * np.exp(3), rel=2e-3)
