import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxflu as jf

DECAY = jf.Problem(
    horizon=4,
    intervals=4,
    initial={"x": 1},
    parameters={"k": 0.3, "switch": 1.234},
    controls={"u": [0, 5]},
    equations={"x": "-(u + k*(t > switch))*x"},
    outcomes={"exposure": "integral(u)", "end": "final(x)"},
)
BACKGROUND = 0.3 * (4 - 1.234)


@pytest.mark.parametrize(
    ("control", "area"),
    [
        (0.5, 2.0),
        ([1, 0, 2, 0.5], 3.5),
        (([2.5, 0.001, 2.5001], [5, 1, 0]), 2.499 + 5e-4),
        (lambda t: jnp.where(t < np.pi / 2, t, 0.0), np.pi**2 / 8),
    ],
    ids=["number", "array", "timetable", "function"],
)
def test_controls_of_every_form_are_right_across_their_jumps(control, area):
    result = jf.simulate(DECAY, {"u": control})
    assert result.outcomes["exposure"] == pytest.approx(area, rel=1e-7)
    assert result.states["x"][-1] == pytest.approx(np.exp(-area - BACKGROUND), rel=1e-7)


def test_gradients_reach_rates_and_switch_times():
    def end(values):
        return jf.simulate(DECAY.set(values)).outcomes["end"]

    gradient = jax.grad(end)({"k": 0.3, "switch": 1.234, "horizon": 4.0})
    expected = {"k": -(4 - 1.234), "switch": 0.3, "horizon": -0.3}
    for name, slope in expected.items():
        assert gradient[name] == pytest.approx(slope * np.exp(-BACKGROUND), rel=1e-6)


def test_the_time_of_a_jump_has_a_derivative():
    problem = jf.Problem(
        horizon=4,
        initial={"x": 0},
        parameters={"middle": 2.0, "half": 0.001, "phase": 0.1},
        controls={"u": [0, 1]},
        equations={"x": "u + t*(abs(t - middle) < half) + (sin(t - phase) > 0)"},
        outcomes={"end": "final(x)"},
    )

    def end(values, opens):
        return jf.simulate(problem.set(values), {"u": (opens, [1.0])}).outcomes["end"]

    gradient, by_opening = jax.grad(end, (0, 1))(problem.parameters, jnp.array([1.0]))
    np.testing.assert_allclose([gradient["middle"], gradient["half"], *by_opening], [0.002, 4, -1])
    # Both ends of the half wave move alike.
    assert gradient["phase"] == pytest.approx(0, abs=1e-9)


def test_other_solvers_and_chosen_times():
    result = jf.simulate(DECAY, solver=diffrax.Kvaerno3(), ts=[4, 0, 2.5], tolerance=1e-7)
    np.testing.assert_allclose(result.states["x"], np.exp([-BACKGROUND, 0, -0.3 * 1.266]), 1e-5)


def test_a_peak_narrower_than_an_interval_is_found():
    problem = jf.Problem(
        horizon=200,
        initial={"S": 0.999, "I": 0.001},
        flows={"infection": jf.Flow("S", "I", "40*S*I"), "out": jf.Flow("I", rate="20*I")},
        outcomes={"top": "peak(I)"},
    )
    expected = 1 - 0.5 * (1 + np.log(0.999 / 0.5))
    assert jf.simulate(problem).outcomes["top"] == pytest.approx(expected, rel=1e-5)


def test_age_groups_match_scipy():
    problem = jf.load("age-vaccination")
    p, u = problem.parameters, np.array([0.001, 0.002, 0.02])

    def field(t, y):
        s, i, _ = y.reshape(3, 3)
        new = p["q"] * s * (p["C"] @ (i / p["N"]))
        return np.concatenate([-new - u * s, new - p["gamma"] * i, p["gamma"] * i + u * s])

    start = np.concatenate(list(problem.initial.values()))
    expected = solve_ivp(field, (0, 150), start, rtol=1e-11, atol=1e-11).y[6:, -1]
    result = jf.simulate(problem, {"u": u})
    np.testing.assert_allclose(result.states["R"][-1], expected, rtol=1e-7)
    assert result.to_dataframe()["R[seniors]"].iloc[-1] == result.states["R"][-1, 2]
    assert result.to_xarray()["R"].sel(group="adults")[-1] == result.states["R"][-1, 1]


def test_random_closed_models_conserve_their_population():
    rng = np.random.default_rng(0)
    names = list("ABCD")
    pairs = [(a, b) for a in names for b in names if a != b]
    problem = jf.Problem(
        horizon=10,
        initial=dict.fromkeys(names, 1),
        parameters={"k": np.ones((len(pairs), 3))},
        flows={
            a + b: jf.Flow(a, b, f"{a}*(k[{i},0] + k[{i},1]*{b} + k[{i},2]*sin(t)^2)")
            for i, (a, b) in enumerate(pairs)
        },
    )
    for _ in range(25):
        rates = rng.exponential(size=(len(pairs), 3)) * (rng.random((len(pairs), 3)) < 0.3)
        start = dict(zip(names, rng.exponential(size=4), strict=True))
        result = jf.simulate(problem.set(start, k=rates))
        assert result.converged
        np.testing.assert_allclose(sum(result.states.values()), sum(start.values()), rtol=1e-12)


def test_a_negative_compartment_and_a_blow_up_are_reported():
    problem = jf.Problem(
        horizon=2,
        initial={"S": 1},
        parameters={"doses": 1, "growth": 0},
        flows={"vaccination": jf.Flow("S", rate="doses")},
        equations={"S": "growth*S^2"},
    )
    with pytest.warns(jf.JaxfluWarning, match="drives compartment S negative"):
        assert not jf.simulate(problem).converged
    with pytest.warns(jf.JaxfluWarning, match="integration failed"):
        assert not jf.simulate(problem.set(doses=0, growth=1)).converged


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        ({"w": 1}, "unknown control 'w'"),
        ({"u": 9}, "outside the bounds"),
        ({"u": lambda t: 2 * t}, "outside the bounds"),
        ({"u": [1, 2]}, "2 values for 4 intervals"),
        ({"u": ([1, 1], [0, 1])}, "listed twice"),
        ({"u": lambda t: 1 if t < 2 else 0}, "jnp.where"),
    ],
)
def test_bad_controls_are_refused(controls, message):
    with pytest.raises(jf.InputError, match=message):
        jf.simulate(DECAY, controls)


def test_a_dip_below_zero_within_a_step_is_reported():
    # x = (t - low)^2 - 5e-7, which is positive at both ends and the middle of every step.
    problem = jf.Problem(
        horizon=1,
        parameters={"low": 0.5 + 1 / 1200},
        initial={"x": "low^2 - 5e-7"},
        flows={"drain": jf.Flow("x", rate="2*(low - t)")},
    )
    with pytest.warns(jf.JaxfluWarning, match="drives compartment x negative"):
        assert not jf.simulate(problem).converged


@pytest.mark.slow
@pytest.mark.parametrize("solver", [diffrax.Dopri5(), diffrax.Kvaerno3(), diffrax.Heun()])
def test_gradients_go_through_diffrax_s_own_solvers(solver):
    problem = jf.Problem(horizon=2, initial={"x": 1}, parameters={"k": 1}, equations={"x": "-k*x"})

    def end(k):
        return jf.simulate(problem.set(k=k), solver=solver, tolerance=1e-7).states["x"][-1]

    assert jax.jit(jax.grad(end))(0.5) == pytest.approx(-2 / np.e, rel=1e-5)


@pytest.mark.slow
def test_reverse_mode_agrees_with_forward_mode_where_steps_are_many_or_few():
    problem = jf.Problem(
        horizon=60,
        initial={"S": 0.99, "I": 0.01, "fast": 0},
        parameters={"beta": 0.5, "k": 1.0},
        equations={"S": "-beta*S*I", "I": "beta*S*I - 0.25*I", "fast": "k*(I - fast)"},
        outcomes={"total": "peak(fast) + integral(S)"},
    )

    def total(x, adjoint=None):
        return jf.simulate(problem.set(beta=x[0], k=x[1]), adjoint=adjoint).outcomes["total"]

    points = np.array([[0.5, 1.0], [0.7, 400.0]])
    expected = jax.jit(jax.vmap(jax.jacfwd(lambda x: total(x, diffrax.ForwardMode()))))(points)
    found = jax.jit(jax.vmap(jax.grad(total)))(points)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)
