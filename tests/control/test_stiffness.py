"""The steps that a fast model needs, found without a solve for each guess at them."""

import diffrax
import numpy as np
import pytest

import jaxflu as jf
from jaxflu.control import runner
from jaxflu.control.plan import Request
from jaxflu.control.planner import plan_for
from jaxflu.control.steps.stiffness import fastest_rate, with_stable_steps


def tracking(rates):
    return jf.Problem(
        horizon=300,
        initial={"x": np.ones(len(rates))},
        parameters={"k": rates},
        controls={"u": [0, 1]},
        equations={"x": "k*(u - x)"},
        minimize=f"integral(sum((x - 1)^2)/{len(rates)} + u^2)",
    )


@pytest.mark.parametrize(
    ("equations", "rate"),
    [
        ({"x": "-40*x", "y": "1e9*x - y"}, 40),
        ({"x": "-40*x + 30*y", "y": "-30*x - 40*y"}, 50),
        ({"x": "-3*x*y", "y": "0*y"}, 6),
    ],
)
def test_the_fastest_rate_is_the_spectral_radius_whatever_the_units(equations, rate):
    problem = jf.Problem(horizon=10, intervals=5, initial={"x": 1, "y": 2}, equations=equations)
    assert fastest_rate(problem) == pytest.approx(2 * rate, rel=0.03)


@pytest.mark.parametrize(
    ("count", "fastest", "attempts"),
    [(2, 100, [(1, True)]), (12, 25, [(16, False)])],
)
def test_a_fast_model_goes_straight_to_stable_steps(count, fastest, attempts, monkeypatch):
    taken, attempt_of = [], runner.Attempt.of

    def counted(job, solved):
        taken.append((job.plan.numerics.resolution.substeps, job.plan.findings.is_stiff))
        return attempt_of(job, solved)

    monkeypatch.setattr(runner.Attempt, "of", counted)
    solution = jf.solve(tracking(np.linspace(fastest / 2, fastest, count)), starts=1)
    assert solution.converged and taken == attempts
    np.testing.assert_allclose(solution.controls["u"][5:-5], 0.5, atol=1e-4)


def test_a_rate_that_is_fast_only_at_the_start_takes_no_more_steps():
    problem = jf.Problem(
        horizon=300,
        initial={"waiting": 0},
        controls={"u": [0, 1]},
        equations={"waiting": "2 - u - waiting/(waiting + 0.01)"},
        minimize="integral(u^2 + waiting)",
    )
    assert fastest_rate(problem) == pytest.approx(100)
    plan = plan_for(Request(), problem)
    assert with_stable_steps(plan, problem) is plan


@pytest.mark.parametrize("job", ["simulations", "solves", "one policy"])
def test_implicit_steps_of_diffrax_take_a_state_with_an_array_for_each_name(job):
    """Rows that are stepped together have such a state. x follows u at once, and y follows x."""
    problem = jf.Problem(
        horizon=1,
        intervals=5,
        initial={"x": [0.0, 0.0], "y": 1.0},
        parameters={"k": 1e5},
        controls={"u": [0, 1]},
        equations={"x": "k*(u - x)", "y": "-sum(x)"},
        minimize="final(y) + integral(2*u^2)",
    )
    rates = {"k": [1e5, 2e5]}
    if job == "simulations":
        options = {"mode": "simulate", "controls": {"u": 0.5}, "solver": diffrax.Kvaerno5()}
        found = jf.sweep(problem, rates, **options)
    else:
        options = {"backend": "jax", "starts": 1, "solver": diffrax.Kvaerno3()}
        solve = jf.sweep if job == "solves" else lambda p, r, **o: jf.solve(p, scenarios=r, **o)
        found = solve(problem, rates, **options)
    np.testing.assert_allclose(found.objective, 0.5, rtol=1e-4)
