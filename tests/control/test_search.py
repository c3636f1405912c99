"""The starts of the search for other optima, and which of their ends are finished."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflu as jf
from jaxflu.control.search import clusters
from jaxflu.control.search.budgets import within_budgets
from jaxflu.control.transcription.program import Unknown
from jaxflu.control.transcription.resolution import Resolution
from jaxflu.control.transcription.setup import transcribe
from jaxflu.integrate.integrator import Integrator

THREE_EFFORTS = jf.Problem(
    horizon=10,
    intervals=10,
    initial={"x": 1},
    parameters={"budget": 1.0},
    controls={"paid": [0, 1], "free": [0, 1], "steady": {"bounds": [0, 1], "rate": 0.01}},
    equations={"x": "(0.5 - paid - free - steady)*x"},
    minimize="integral(paid + free + steady)",
    constraints={"money": "integral(paid) <= budget", "cap": "x <= 0.1"},
)


@jax.jit
def scaled_start(problem):
    resolution = Resolution(Integrator(uses_diffrax=False), substeps=1)
    model = transcribe(resolution, problem, np.ones(3, bool))
    early = np.repeat(np.arange(10)[:, None] < 5, 3, axis=1) * 1.0
    return within_budgets(model, Unknown(jnp.asarray(early), jnp.zeros(0))).controls


@pytest.mark.parametrize(
    ("budget", "least", "most"), [(6.0, 5, 5), (1.0, 0.6, 1), (0.1, 0.06, 0.1), (0.0, 1e-3, 0.02)]
)
def test_only_the_control_that_overspends_is_scaled_down(budget, least, most):
    paid, free, steady = scaled_start(THREE_EFFORTS.set(budget=budget)).sum(axis=0)
    assert least <= paid <= most
    assert free == steady == 5


def test_an_end_is_dropped_only_if_it_has_settled_far_behind_two_others():
    merit = jnp.array([1.0, 1.5, 1.005, 2.0, 3.0, jnp.inf])
    ends = clusters.Ends.at(Unknown(jnp.zeros((6, 1, 1)), jnp.zeros((6, 0))))
    has_settled = jnp.array([True, True, True, False, True, False])

    def kept(merit):
        left = clusters.without_outclassed(ends._replace(merit=merit), has_settled)
        return clusters.leading(left).tolist()

    assert kept(merit) == [True, False, True, True, False, False]
    assert kept(merit.at[2].set(4.0)) == [True, True, False, True, False, False]
    assert kept(merit.at[1].set(1.007)) == [True, True, True, True, False, False]


def test_a_control_that_only_touches_its_bound_is_soon_placed():
    """After t = 1 nothing presses u against 0, and plain Newton steps would only halve it."""
    problem = jf.Problem(
        horizon=2,
        intervals=20,
        initial={"x": 0},
        controls={"u": [0, 5]},
        equations={"x": "u*(t < 1)"},
        minimize="integral(u^2)",
        constraints={"goal": "final(x) >= 1"},
    )
    solution = jf.solve(problem, starts=1)
    assert solution.converged and solution.iterations <= 16
    np.testing.assert_allclose(solution.controls["u"][:20], np.repeat([1, 0], 10), atol=1e-5)


@pytest.mark.slow
def test_finer_steps_that_mend_nothing_are_given_up(known):
    """The search's best start runs S far below a limit of 3e-29, which no run can resolve."""
    solution = jf.solve(known("faults/vanishing-limit"))
    assert solution.converged and solution.substeps <= 240
    run = jf.simulate(solution.problem, solution.controls)
    assert run.objective == pytest.approx(float(solution.objective), rel=1e-6)


@pytest.mark.slow
def test_finer_steps_that_become_unstable_are_refined_further(known):
    solution = jf.solve(known("faults/doses-run-out"))
    assert solution.converged
    run = jf.simulate(solution.problem, solution.controls)
    assert run.objective == pytest.approx(float(solution.objective), rel=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxflu.JaxfluWarning")
def test_optima_that_differ_only_in_timing_are_told_apart(known):
    solution = jf.solve(known("faults/recurring-pulses"))
    # IPOPT's best. The next two optima are 0.14% and 0.26% dearer.
    assert solution.converged and solution.objective == pytest.approx(84_046_112, rel=1e-5)


@pytest.mark.slow
def test_the_best_timing_of_a_few_pulses(known, solve):
    """Every even start closes the schools in weeks 0, 2 and 3, which costs 4.6% more."""
    problem = known("faults/closure-weeks")
    found = solve(problem)
    weeks = np.arange(26)
    closures = [np.isin(weeks, (0, 2, last)) * 0.95 for last in range(3, 9)]
    each = [solve(problem, starts=1, guess={"close": x, "v": 0.002}).objective for x in closures]
    assert found.converged and found.objective == pytest.approx(float(min(each)), rel=1e-6)
    assert np.flatnonzero(found.controls["close"] > 0.5).tolist() == [0, 2, 4]


def test_optima_are_told_apart_when_the_cost_is_a_small_difference():
    """The cost is N - S, and both of its minima are under a ten-thousandth of N."""
    problem = jf.Problem(
        horizon=1,
        intervals=1,
        initial={"S": "N"},
        parameters={"N": 1e5},
        controls={"u": [-2, 2]},
        equations={"S": "-(u^2 - 1)^2 - 0.1*u - 1"},
        minimize="final(N - S)",
    )
    minima = np.sort(np.roots([4, 0, -4, 0.1]).real)[[0, 2]]
    expected = (minima**2 - 1) ** 2 + 0.1 * minima + 1
    np.testing.assert_allclose(jf.solve(problem).optima, expected, rtol=1e-6)
