import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxflu as jf
from jaxflu.control.linear.bounds import within_bounds
from jaxflu.control.linear.dense import Dense
from jaxflu.control.linear.interface import LinearSolverKind
from jaxflu.control.linear.riccati import Riccati
from jaxflu.control.transcription.program import Unknown
from jaxflu.control.transcription.resolution import Resolution
from jaxflu.control.transcription.setup import transcribe
from jaxflu.integrate.integrator import Integrator


def policy(solution):
    """The middles of the intervals, and the control there."""
    ts = np.asarray(solution.ts)
    return (ts[1:] + ts[:-1]) / 2, np.asarray(solution.controls["u"][:-1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["h1n1-vaccination", "pandemic-mitigation", "swine-quarantine", "imperfect-vaccine"]
)
def test_both_methods_agree(name):
    problem = jf.load(name)
    sweep, direct = jf.solve(problem), jf.solve(problem, method="direct")
    assert (direct.status, direct.method) == ("converged", "direct")
    assert direct.objective == pytest.approx(float(sweep.objective), rel=1e-6)
    for control, values in sweep.controls.items():
        np.testing.assert_allclose(direct.controls[control], values, atol=1e-3)
    for state, values in sweep.costates.items():
        np.testing.assert_allclose(direct.costates[state], values, atol=1e-3 * abs(values).max())


def test_adam_comes_near():
    problem = jf.load("h1n1-vaccination")
    solution = jf.solve(problem, optimizer=optax.adam(0.01), tolerance=1e-3)
    assert solution.converged
    assert solution.objective == pytest.approx(17515.75, rel=1e-3)


def test_an_optax_optimiser_meets_a_constraint(known):
    solution = jf.solve(known("fixed-end"), optimizer=optax.lbfgs(), tolerance=1e-4)
    assert solution.converged
    assert solution.objective == pytest.approx(4 / 3, rel=1e-3)


def test_a_final_state_and_its_shadow_price(known, solve):
    solution = solve(known("fixed-end"))
    t, u = policy(solution)
    assert solution.converged
    assert solution.objective == pytest.approx(4 / 3, rel=1e-4)
    np.testing.assert_allclose(u, np.maximum(0, (t - 2) / 2), atol=1e-3)
    # The optimum for final(x) == b is 4/3 b^1.5.
    assert solution.constraints["arrive"]["shadow_price"] == pytest.approx(2, rel=1e-4)


def test_a_singular_arc_does_not_chatter(known, solve):
    solution = solve(known("singular-arc"))
    t, u = policy(solution)
    assert (solution.status, solution.method) == ("converged", "direct")
    assert solution.objective == pytest.approx(8 / 15, rel=1e-4)
    assert (u[t < 0.98] == 0).all()
    np.testing.assert_allclose(u[t > 1.05], 2 * t[t > 1.05], atol=1e-2)


def test_a_budget_buys_one_block_at_its_shadow_price(known, solve):
    problem = known(
        "lockdown-budget", {"<= 10": "<= days", "[parameters]": "[parameters]\ndays=10"}
    )
    solution = solve(problem)
    t, u = policy(solution)
    assert solution.converged
    assert solution.objective == pytest.approx(0.5949025, rel=1e-4)
    assert (u[(t > 14.6) & (t < 33.8)] == 0.5).all() and (u[(t < 13.8) | (t > 34.6)] == 0).all()
    budget = solution.constraints["budget"]
    assert budget["binding"] and budget["value"] == pytest.approx(10, rel=1e-4)
    above, below = (float(solve(problem.set(days=days)).objective) for days in (10.2, 9.8))
    assert budget["shadow_price"] == pytest.approx((above - below) / 0.4, rel=1e-2)
    slack = solve(problem.set(days=80)).constraints["budget"]
    none, little = (solve(problem.set(days=days)) for days in (0, 0.01))
    first_unit = float(little.objective - none.objective) / 0.01
    assert none.converged
    assert none.constraints["budget"]["shadow_price"] == pytest.approx(first_unit, rel=1e-2)
    assert not slack["binding"] and slack["shadow_price"] == 0


@pytest.fixture(scope="module")
def beds(known):
    return known("flatten-curve", {"<= 0.1": "<= beds", "[parameters]": "[parameters]\nbeds=0.1"})


def test_a_limit_that_barely_binds_is_worth_far_more_than_the_cost(beds):
    # Without a lockdown, the peak is 1 - (1 + log(0.99 R0))/R0.
    peak = 1 - (1 + np.log(0.99 * 2)) / 2
    near, nearer = (jf.solve(beds.set(beds=peak - short)) for short in (2e-4, 1e-4))
    assert near.converged and nearer.converged
    slope = float(nearer.objective - near.objective) / 1e-4
    assert nearer.constraints["beds"]["shadow_price"] == pytest.approx(slope, rel=0.01)
    assert -slope * peak > 1000 * nearer.objective


@pytest.mark.slow
@pytest.mark.parametrize("solver", [diffrax.Tsit5(), diffrax.HalfSolver(diffrax.Heun())])
def test_a_diffrax_solver_with_several_stages(beds, solver):
    solution = jf.solve(beds, solver=solver, starts=1)
    assert solution.converged
    assert solution.objective == pytest.approx(2.338063, rel=1e-3)


def test_a_limit_at_all_times(beds, solve):
    solution = solve(beds)
    t, infected = np.asarray(solution.ts), np.asarray(solution.states["I"])
    assert solution.converged
    assert solution.objective == pytest.approx(2.338063, rel=1e-3)
    assert infected.max() <= 0.1 * (1 + 1e-4)
    np.testing.assert_allclose(infected[(t > 11.4) & (t < 21.9)], 0.1, rtol=1e-4)
    above, below = (float(solve(beds.set(beds=limit)).objective) for limit in (0.10001, 0.09999))
    price = solution.constraints["beds"]["shadow_price"]
    assert price == pytest.approx((above - below) / 2e-5, rel=1e-3)


@pytest.mark.slow
def test_a_weekly_policy_keeps_its_limit_between_the_nodes(beds):
    weekly = beds.set(horizon=98, intervals=14)
    solution = jf.solve(weekly)
    assert solution.converged and solution.ts.shape == (15,)
    fine = jf.simulate(weekly, solution.controls, ts=np.linspace(0, 98, 1000))
    assert 0.0999 < fine.states["I"].max() <= 0.1 * (1 + 1e-3)
    assert fine.objective == pytest.approx(float(solution.objective), rel=1e-7)


def test_a_limit_that_cannot_be_met_is_named_with_how_near_it_came(beds):
    # With the strongest measures throughout, R0 is 1.5 and the peak has a closed form.
    least_peak = 1 - (1 + np.log(0.99 * 1.5)) / 1.5
    with pytest.warns(jf.JaxfluWarning, match="'beds' could not be met: it came to 0.0"):
        solution = jf.solve(beds.set(beta=0.75, beds=0.02))
    assert not solution.converged
    assert solution.constraints["beds"]["value"] == pytest.approx(least_peak, rel=0.05)


@pytest.mark.slow
def test_age_groups_share_a_supply(solve):
    solution = solve(jf.load("age-vaccination"))
    assert solution.converged
    assert solution.objective == pytest.approx(361.57, rel=1e-4)
    doses = (solution.controls["u"] * solution.states["S"]).sum(axis=1)
    assert doses.max() == pytest.approx(5000, rel=1e-4)
    assert solution.plot("constraints").axes[0].get_legend()


def test_bryson_and_denham_with_functions_as_constraints():
    problem = jf.Problem(
        horizon=1,
        initial={"y": [0, 1]},
        controls={"u": [-np.inf, np.inf]},
        equations={"y": "[y[1], u]"},
        maximize="-integral(u^2)/2",
        constraints={"end": "final(y) == [0, -1]", "wall": lambda v: 1 / 9 - v.y[0] >= 0},
    )
    solution = jf.solve(problem)
    # The optimum for a wall at l is -4/(9 l).
    assert solution.converged
    assert solution.objective == pytest.approx(-4, rel=1e-4)
    assert solution.constraints["wall"]["shadow_price"] == pytest.approx(-36, rel=1e-3)


def test_several_starts_keep_the_best_and_report_disagreement():
    problem = jf.Problem(
        horizon=1,
        intervals=4,
        initial={"x": 0},
        controls={"u": [-3, 3]},
        equations={"x": "u"},
        minimize="integral(u^2)/10 - final(exp(-9*(x - 0.3)^2) + 3*exp(-9*(x + 2)^2))",
    )
    with pytest.warns(jf.JaxfluWarning, match="starts disagree"):
        best = jf.solve(problem, starts=12)
    assert best.converged and best.objective < -2.5


@pytest.mark.parametrize(
    ("ending", "once"),
    [
        ("final(last^2)", "integral(u*x)"),
        ("final(last*unread) + integral(x)^2", "final(x)"),
        ("final(3*last)", "final(unread)"),
    ],
)
@pytest.mark.parametrize("kind", [kind for kind in LinearSolverKind if "RICCATI" in kind.name])
def test_a_newton_step_is_exact_whichever_states_are_read(ending, once, kind):
    problem = jf.Problem(
        horizon=2,
        intervals=4,
        initial={"unread": 0, "x": 1, "limited": [0, 1], "jolting": 1, "last": 0},
        controls={"u": [0, 1]},
        equations={"unread": "x", "x": "-u*x", "limited": "x^2", "jolting": "u", "last": "u^2*x"},
        events={"jolt": {"at": 0.7, "to": "x", "amount": "jolting^2"}},
        minimize=f"integral(u^2 + x^2) + {ending}",
        constraints={"cap": "limited^2 <= 9", "budget": f"{once} <= 1"},
    )

    @jax.jit
    def steps(problem):
        model = transcribe(Resolution(Integrator(), substeps=2, spare=2), problem, np.ones(1, bool))
        z = Unknown(jnp.linspace(0.2, 0.5, 4)[:, None], jnp.zeros(0))
        prices, ones = jnp.full(model.equality.shape, 0.1), jnp.ones(4)
        point, found = model.evaluate(model.rollout(z), z, prices), []
        for solver in (Riccati(model, kind), Dense(model)):
            local = solver.expand(z, point, prices)
            factors = solver.factor(local, prices, 99 * ones, ones > 0)
            found.append(solver.solve(local, factors, ones, prices)[:2])
        return found

    for by_stages, whole in zip(*steps(problem), strict=True):
        np.testing.assert_allclose(by_stages, whole, rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("intervals", [5, 40])
def test_a_rough_hessian_is_near_the_exact_one(intervals):
    """The limit binds as each interval opens, where the control has not yet moved the state."""
    problem = jf.Problem(
        horizon=2,
        intervals=intervals,
        initial={"S": 1, "I": 0.2},
        controls={"v": [0, 1]},
        equations={"S": "-S*I - v*S", "I": "S*I - I/2"},
        minimize="integral(I^2)",
        constraints={"doses": "v*S <= 1"},
    )

    @jax.jit
    def expansions(problem):
        model = transcribe(Resolution(Integrator(), substeps=8), problem, np.ones(1, bool))
        z = Unknown(jnp.full((intervals, 1), 0.3), jnp.zeros(0))
        prices = (np.arange(len(model.equality)) % 16 == 0) * 0.1 / intervals
        point = model.evaluate(model.rollout(z), z, prices)
        solver = Riccati(model, LinearSolverKind.RICCATI_BY_INTERVAL)
        return [solver.expand(z, point, prices, is_rough) for is_rough in (True, False)]

    rough, exact = expansions(problem)
    np.testing.assert_allclose(rough.dynamics, exact.dynamics, rtol=1e-12)
    np.testing.assert_allclose(rough.path, exact.path, rtol=1e-12)
    np.testing.assert_allclose(rough.hessian, exact.hessian, atol=0.01 * abs(exact.hessian).max())


def test_controls_that_share_a_limit_make_up_for_one_on_its_bound():
    hessian = 1e4 * np.ones((4, 4)) + np.diag([1.0, 2.0, 3.0, 4.0])
    best, lower, upper = np.array([-0.5, 0.9, 0.7, -0.1]), np.zeros(4), np.ones(4)
    found = within_bounds(best, lower, upper, np.linalg.inv(hessian), True)
    root = np.linalg.cholesky(hessian).T
    expected = scipy.optimize.lsq_linear(root, root @ best, (lower, upper), method="bvls").x
    np.testing.assert_allclose(found, expected, atol=1e-9)
