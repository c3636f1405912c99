"""Simulations whose numbers, or derivatives, a plain adaptive solver gets wrong."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxflu as jf
from jaxflu.integrate.runge_kutta import TSITOURAS, Scheme, take_step
from jaxflu.integrate.solvers import tableau_of


def test_a_seasonal_trough(known):
    result = jf.simulate(known("seasonal-trough"))
    assert result.converged and result.states["I"].min() < 1e-29
    assert result.outcomes["cases"] == pytest.approx(2.264408, rel=1e-6)


LATENT = jf.Problem(
    horizon=1500,
    intervals=30,
    initial={"S": 1, "E": 0, "I": 1e-3},
    parameters={"beta": 1.0, "opens": 1000},
    controls={"u": [0, 1]},
    flows={
        "infection": jf.Flow("S", "E", "beta*(t > opens)*S*I"),
        "onset": jf.Flow("E", "I", "E"),
        "recovery": jf.Flow("I", rate="I/4"),
    },
    minimize="integral(u^2)",
    outcomes={"end": "final(log(E + I))"},
)


def log_infected(beta):
    """The linear phase, in closed form: nobody is infected before day 1,000."""
    rates, vectors = np.linalg.eig([[-1, beta], [1, -0.25]])
    weights = np.linalg.solve(vectors, [0, 1]) * vectors.sum(axis=0)
    return np.log(1e-3) - 250 + np.log(weights @ np.exp(500 * rates))


def test_a_trough_below_1e_100_with_a_latent_stage():
    result = jf.simulate(LATENT)
    assert result.converged and result.states["I"].min() < 1e-110
    assert result.outcomes["end"] == pytest.approx(log_infected(1.0), abs=1e-6)


@pytest.mark.slow
def test_the_trough_in_a_gradient_and_in_the_check_of_a_solve():
    slope = jax.grad(lambda beta: jf.simulate(LATENT.set(beta=beta)).outcomes["end"])(1.0)
    assert slope == pytest.approx((log_infected(1.0001) - log_infected(0.9999)) / 2e-4, rel=1e-6)
    solution = jf.solve(LATENT, starts=1)
    assert solution.converged
    assert solution.outcomes["end"] == pytest.approx(log_infected(1.0), abs=1e-3)


def test_compartments_that_run_empty_or_sink_into_rounding_error_do_not_stall():
    problem = jf.Problem(
        horizon=400,
        initial={"stock": 1, "S": 0.9, "R": 0, "I": 0.1},
        equations={
            "stock": "-0.3*(stock > 0)",
            "S": "-0.8*S*I",
            "R": "0.4*(1 - S - R)",
            "I": "0.8*S*(1 - S - R) - 0.4*I",
        },
    )
    result = jf.simulate(problem)
    assert result.converged and abs(result.states["stock"][-1]) < 1e-9


def sir(rate, **more):
    return jf.Problem(
        horizon=100,
        initial={"S": 0.99, "I": 0.01},
        controls={"u": [0, 1]},
        flows={"infection": jf.Flow("S", "I", rate), "recovery": jf.Flow("I", rate="0.25*I")},
        outcomes={"cases": "integral(infection)"},
        **more,
    )


@pytest.mark.slow
def test_derivatives_by_a_threshold_and_by_a_jump_in_a_function():
    problem = sir("(1 - u)*where(S < level, 0.3, 0.5)*S*I", parameters={"level": 0.7})

    def cases(level, start):
        control = {"u": lambda t: jnp.where((t > start) & (t < start + 20), 0.5, 0)}
        return jf.simulate(problem.set(level=level), control).outcomes["cases"]

    gradient = jax.jit(jax.grad(cases, (0, 1)))
    assert gradient(0.7, 200.0)[0] == pytest.approx(-0.5335, rel=1e-3)
    assert gradient(0.0, 10.0)[1] == pytest.approx(-0.02073, rel=1e-3)


@pytest.mark.slow
def test_thresholds_that_are_crossed_together_each_get_their_own_derivative():
    problem = jf.Problem(
        horizon=3,
        initial={"x": [0, 0], "y": [0, 0], "z": 0},
        parameters={"level": [1.0, 1.0], "start": [1.0, 1.0], "week": 0.7, "kink": 0.405},
        equations={
            "x": lambda v: jnp.where(v.x < v.level, 1.0, jnp.array([2.0, 5.0])),
            "y": "[1, 3]*(t >= start)",
            "z": "(t % week < 0.1) + where(x[0] > kink, x[0] - kink, 0)",
        },
        outcomes={"end": "final(sum(x + y) + z)"},
    )

    def end(values):
        # Across a bend a derivative has about half the digits of the states.
        options = {"ts": [3.0], "adjoint": diffrax.ForwardMode(), "tolerance": 1e-12}
        return jf.simulate(problem.set(values), **options).outcomes["end"]

    slopes = jax.jacfwd(end)(problem.parameters)
    # x[0] is t until it reaches the level, and 2 t - level after; z integrates it above the kink.
    np.testing.assert_allclose(slopes["level"], [-1 - 2, -4], rtol=1e-5)
    np.testing.assert_allclose(slopes["start"], [-1, -3], rtol=1e-5)
    assert slopes["kink"] == pytest.approx(-2.595, rel=1e-5)
    assert slopes["week"] == pytest.approx(0, abs=1e-7)


GROWTH = sir("0.5*S*I", intervals=20)


def test_fixed_steps_are_checked():
    with pytest.warns(jf.JaxfluWarning, match="fixed steps are off by"):
        assert not jf.simulate(GROWTH, solver=diffrax.Euler()).converged
    exact = solve_ivp(
        lambda t, y: [-0.5 * y[0] * y[1], (0.5 * y[0] - 0.25) * y[1]],
        (0, 100),
        [0.99, 0.01],
        rtol=1e-10,
    )
    fine = jf.simulate(GROWTH, solver=jf.RK4(), substeps=10)
    assert fine.status == "converged"
    assert fine.states["S"][-1] == pytest.approx(exact.y[0, -1], rel=1e-4)


def test_our_tsit5_takes_the_same_step_as_diffrax():
    def field(t, y):
        return jnp.sin(t * y[::-1]) - y

    ours, theirs = (
        take_step(each, field, 0.5, 1.2, jnp.array([1.0, 2.0]))[:2]
        for each in (TSITOURAS, diffrax.Tsit5())
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-14)


@pytest.mark.parametrize("name", ["Heun", "Midpoint", "Ralston", "Bosh3", "Dopri5", "Dopri8"])
def test_a_solver_that_is_written_out_takes_the_same_step(name):
    solver = getattr(diffrax, name)()
    assert isinstance(tableau_of(solver), Scheme)
    ours, theirs = (
        take_step(each, lambda t, y: jnp.sin(t * y[::-1]) - y, 0.5, 1.2, jnp.array([1.0, 2.0]))[0]
        for each in (tableau_of(solver), solver)
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-14)


def test_rk4_runs_backward_in_diffrax():
    term = diffrax.ODETerm(lambda t, y, _: t * y)
    solution = diffrax.diffeqsolve(term, jf.RK4(), 1.0, 0.0, -0.01, jnp.array(1.0))
    assert solution.ys[0] == pytest.approx(np.exp(-0.5), rel=1e-9)


REFUSED = (
    *("LeapfrogMidpoint", "ReversibleHeun", "SemiImplicitEuler", "EulerHeun", "ItoMilstein"),
    *("StratonovichMilstein", "KenCarp3", "KenCarp4", "KenCarp5", "Sil3", "ShARK", "SEA", "SPaRK"),
)


@pytest.mark.parametrize("name", REFUSED)
def test_solvers_that_cannot_work_are_refused_by_name(name):
    for function in (jf.simulate, jf.solve):
        with pytest.raises(jf.InputError, match=name):
            function(LATENT, solver=getattr(diffrax, name)())


@pytest.mark.parametrize("name", ["BacksolveAdjoint", "ImplicitAdjoint"])
def test_adjoints_that_cannot_work_are_refused_by_name(name):
    with pytest.raises(jf.InputError, match=name):
        jf.simulate(GROWTH, adjoint=getattr(diffrax, name)())


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [diffrax.Heun(), diffrax.Dopri8(), diffrax.HalfSolver(diffrax.Midpoint()), diffrax.Kvaerno5()],
    ids=lambda solver: type(solver).__name__,
)
def test_other_solvers_agree(solver):
    result = jf.simulate(GROWTH, solver=solver, tolerance=1e-6)
    assert result.outcomes["cases"] == pytest.approx(0.790203, rel=1e-4)
