"""Problems that are stiff or degenerate, or whose limits can hide between the steps.

The values are from CasADi's collocation, from SciPy, from dynamic programming or from the papers
that the problem files name.
"""

import json

import diffrax
import jax
import numpy as np
import pytest

import jaxflu as jf


def test_a_limit_holds_through_a_cycle_as_long_as_an_interval(known):
    solution = jf.solve(known("faults/daily-cycle"))
    assert solution.converged and solution.objective == pytest.approx(0.348, abs=2e-3)
    ts = np.linspace(0, 60, 6001)
    infectious = jf.simulate(solution.problem, solution.controls, ts=ts).states["I"]
    assert np.max(infectious * (1 + 0.5 * np.sin(2 * np.pi * ts))) < 0.16 * 1.001


def test_a_limit_on_one_date_is_written_with_at(known):
    with pytest.raises(jf.InputError, match=r"at\(S, 10\) <= 0.5"):
        known("faults/instant-limit")
    solution = jf.solve(known("faults/instant-limit", {"where(t == 10, S, 0)": "at(S, 10)"}))
    assert solution.objective == pytest.approx(1 + np.log(2) ** 2 / 10, rel=1e-6)


def test_a_narrow_valley_is_found(known):
    assert jf.solve(known("faults/missed-optimum")).objective == pytest.approx(13.347615, rel=1e-4)


def test_a_start_that_stalls_in_a_narrow_valley_is_finished_there(known):
    problem = known("faults/missed-optimum").set(beta=0.872, price=0.087, I=0.456, horizon=273)
    assert jf.solve(problem).optima == pytest.approx([16.284225, 19.589719], rel=1e-4)


def test_newton_steps_stay_in_a_narrow_valley(known):
    problem = known("faults/missed-optimum", add='\n[constraints]\nslack = "integral(u) <= 1000"')
    solution = jf.solve(problem.set(beta=0.872, price=0.087, I=0.456, horizon=273))
    assert solution.method == "direct"
    assert solution.optima == pytest.approx([16.284225, 19.589719], rel=1e-4)


@pytest.mark.parametrize("left", [1e-9, 1e-12, 0.0, -4e-9])
def test_a_used_budget_has_the_price_of_its_first_unit(known, left):
    solution = jf.solve(known("faults/used-budget").set(left=left))
    assert solution.converged
    assert solution.constraints["budget"]["shadow_price"] == pytest.approx(-35.03, abs=0.01)


@pytest.mark.slow
def test_a_used_budget_has_that_gradient_too(known):
    problem = known("faults/used-budget")
    slope = jax.grad(lambda left: jf.solve(problem.set(left=left)).objective)
    assert slope(1e-12) == pytest.approx(-35.03, abs=0.01)


@pytest.mark.slow
def test_a_price_under_a_peak_agrees_with_differences(known):
    problem = known("faults/peak-price")
    price = jf.solve(problem).constraints["budget"]["shadow_price"]
    less, more = (jf.solve(problem.set(B=budget)).objective for budget in (5.95, 6.05))
    assert price == pytest.approx(float(more - less) / 0.1, rel=5e-3)
    # By IPOPT, with the peak held down at 1,600 steps.
    assert price == pytest.approx(-0.003429, rel=5e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:a decision lies on its bound")
def test_a_derivative_by_a_delay_agrees_with_differences(known):
    problem = known("faults/delay-gradient")

    def objective(delay):
        return jf.solve(problem.set(dl=delay), starts=1).objective

    assert jax.grad(objective)(3.0) == pytest.approx(-0.009870, abs=2e-6)


@pytest.mark.parametrize(
    ("name", "objective"), [("shares", 0.0251888), ("do-nothing", 0), ("stiff", 20.89955)]
)
def test_a_degenerate_or_stiff_problem_is_solved(known, name, objective):
    solution = jf.solve(known(f"faults/{name}"))
    assert solution.converged
    assert solution.objective == pytest.approx(objective, rel=1e-5, abs=1e-9)
    assert ("Kvaerno3" in solution.execution["integrator"]) == (name == "stiff")


@pytest.mark.slow
def test_an_implicit_solver_may_be_given(known, solve):
    solution = solve(known("faults/stiff"), solver=diffrax.Kvaerno5(), starts=1)
    assert solution.converged and solution.objective == pytest.approx(20.89955, rel=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:a decision lies on its bound", "ignore:the 300 intervals")
@pytest.mark.parametrize(
    ("name", "objective", "digits"),
    [
        ("saturating", 1890.81, 1e-5),
        ("penicillin", 87.99, 1e-3),
        ("periodic-bioreactor", 0.614134, 1e-5),
    ],
)
def test_rates_that_saturate(known, name, objective, digits):
    solution = jf.solve(known(f"faults/{name}"))
    assert solution.converged and solution.objective == pytest.approx(objective, rel=digits)


@pytest.mark.parametrize(("horizon", "state"), [(15, "rising"), (25, "% of their peak"), (200, "")])
def test_the_summary_says_if_the_epidemic_outlasts_the_horizon(
    jaxflu_command, tmp_path, horizon, state
):
    jf.Problem(
        horizon=horizon,
        intervals=50,
        initial={"S": 0.99, "I": 0.01},
        controls={"u": [0, 0.1]},
        flows={
            "infection": jf.Flow("S", "I", "(1 - u)*0.5*S*I"),
            "recovery": jf.Flow("I", None, "0.25*I"),
        },
        minimize="integral(u^2 + 0.1*I)",
    ).save(path := tmp_path / "sir.toml")
    notes = json.loads(jaxflu_command("solve", path, "--json")[1])["notes"]
    assert [state in note for note in notes] == [True] * bool(state)
    assert all(note in jaxflu_command("solve", path)[1] for note in notes)


def test_a_guess_that_all_but_meets_an_equality_is_finished(known):
    problem = known("fixed-end")
    best = jf.solve(problem)
    for error in (1e-4, 1e-7):
        guess = {name: values[:-1] * (1 - error) for name, values in best.controls.items()}
        solution = jf.solve(problem, guess=guess, starts=1)
        assert solution.converged and solution.iterations < 20
        assert solution.objective == pytest.approx(float(best.objective), rel=1e-7)


def test_the_gradient_of_a_peak_between_two_edges():
    # No effort is worth its price, so x peaks at t = b, at a height of exp(b^2/2).
    problem = jf.Problem(
        horizon=6,
        intervals=20,
        initial={"x": 1.0},
        parameters={"b": 1.002},
        controls={"u": [0, 1]},
        equations={"x": "(b - t - u)*x"},
        minimize="peak(x) + integral(100*u)",
    )
    slope = jax.grad(lambda b: jf.solve(problem.set(b=b), starts=1).objective)(1.002)
    assert slope == pytest.approx(1.002 * np.exp(1.002**2 / 2), rel=1e-5)
