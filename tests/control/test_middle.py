"""Models of middle size, against IPOPT's optima."""

import jax
import numpy as np
import pytest

import jaxflu as jf
from jaxflu.control import runner


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "optimum"), [("viruses-4", 1.51098), ("ages-4", 455.1966), ("stages-29", 2.64749)]
)
def test_the_first_plan_converges_to_the_optimum(known, solve, name, optimum, monkeypatch):
    # Any other plan would take as long again to compile.
    plans, attempt_of = set(), runner.Attempt.of
    monkeypatch.setattr(
        runner.Attempt, "of", lambda job, solved: plans.add(job.plan) or attempt_of(job, solved)
    )
    solution = solve(known(f"middle/{name}"))
    assert solution.converged and len(plans) == 1
    assert solution.objective == pytest.approx(optimum, rel=2e-4)


@pytest.mark.native
def test_newton_steps_with_rough_hessians_reach_the_same_optimum(known):
    solution = jf.solve(known("middle/viruses-4"), starts=1, backend="native")
    assert solution.converged and solution.method == "direct" and solution.iterations < 18
    # IPOPT's, with the limit at every step.
    assert solution.objective == pytest.approx(1.511051, rel=2e-6)


@pytest.mark.slow
@pytest.mark.native
@pytest.mark.parametrize(("name", "parameter"), [("stages-29", "beta"), ("ages-16", "q")])
def test_sweeps_and_gradients_agree_with_single_solves(known, name, parameter):
    problem = known(f"middle/{name}")
    value = float(problem.parameters[parameter])

    def optimum(x):
        return jf.solve(problem.set({parameter: x}), starts=1, backend="native").objective

    values = value * np.array([0.998, 1.002])
    swept = jf.sweep(problem, {parameter: values}, starts=1, backend="native")["objective"].values
    assert swept[0] == pytest.approx(float(optimum(values[0])), rel=1e-5)
    slope = (swept[1] - swept[0]) / (values[1] - values[0])
    assert float(jax.grad(optimum)(value)) == pytest.approx(slope, rel=2e-3)


def test_a_limit_with_many_steps_for_each_unknown(solve):
    """With so many steps, the barrier's first multipliers would lie on their bounds."""
    problem = jf.Problem(
        horizon=1,
        intervals=10,
        initial={"x": 0},
        controls={"u": [0, 2]},
        equations={"x": "2 - u"},
        minimize="integral(u^2)",
        constraints={"cap": "x <= 1"},
    )
    solution = solve(problem, starts=1)
    assert solution.converged and solution.objective == pytest.approx(1.0, rel=1e-6)


@pytest.mark.slow
def test_a_stiff_model_has_the_optimum_of_its_limit(known, solve):
    """A latent period of half a minute is as good as none."""
    stiff = known("middle/viruses-4", {'"0.5*E"': '"3000*E"'})
    limit = known("middle/viruses-4", {'from = "S", to = "E"': 'from = "S", to = "I"'})
    found, expected = (solve(problem, starts=1) for problem in (stiff, limit))
    assert found.converged and "Kvaerno3" in found.execution["integrator"]
    assert found.objective == pytest.approx(float(expected.objective), rel=5e-4)
