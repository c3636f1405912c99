import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxflu as jf
from jaxflu.control.transcription.program import Unknown
from jaxflu.control.transcription.resolution import Resolution
from jaxflu.control.transcription.setup import transcribe
from jaxflu.integrate.integrator import Integrator


@pytest.mark.parametrize(
    ("name", "optimum", "tolerance", "without"),
    [
        ("h1n1-vaccination", 17515.75, 1e-4, 1.0831565e8),
        ("pandemic-mitigation", 1254.587, 1e-4, 290486.3),
        ("swine-quarantine", 13092.23, 1e-4, 71516.32),
        ("imperfect-vaccine", 8.508218, 1e-4, 22.328916),
        ("hager", np.tanh(1) / 2, 1e-5, None),
        ("active-bound", 192.93038, 1e-5, None),
        ("tuberculosis", 5152.0731, 1e-5, None),
    ],
)
def test_known_optima(known, name, optimum, tolerance, without, solve):
    solution = solve(known(name))
    assert (solution.status, solution.method) == ("converged", "pontryagin")
    assert solution.objective == pytest.approx(optimum, rel=tolerance)
    if without:
        assert jf.simulate(solution.problem).objective == pytest.approx(without, rel=1e-6)


def middles(series):
    return {name: np.asarray(values[1:] + values[:-1]) / 2 for name, values in series.items()}


LAWS = {
    "h1n1-vaccination": lambda x, c, p: {"u": (c["S"] - c["R"]) * x["S"] / p["A"]},
    "pandemic-mitigation": lambda x, c, p: {
        "u1": (c["E"] - c["S"])
        * p["beta"]
        * p["eps1"]
        * x["S"]
        * (x["I"] + x["T"])
        / (p["W1"] * sum(x.values())),
        "u2": (c["S"] - c["V"]) * p["eps2"] * x["S"] / p["W2"],
        "u3": (c["I"] - c["R"]) * p["eps3"] * x["I"] / p["W3"],
        "u4": (c["T"] - c["R"]) * p["eps4"] * x["T"] / p["W4"],
    },
    "swine-quarantine": lambda x, c, p: {
        "u1": (c["E"] - c["S"]) * p["gamma"] * (x["Is"] + x["Ia"]) * x["S"] / p["c1"],
        "u2": (c["Is"] - c["Q"]) * x["Is"] / p["c2"],
    },
    "imperfect-vaccine": lambda x, c, p: {
        "u1": (c["S"] - c["V"]) * p["k"] * x["V"] / p["C1"],
        "u2": (c["E"] - c["S"]) * p["alpha2"] * x["S"] * x["I"] / p["C2"],
        "u3": (c["I"] - c["R"]) * x["I"] / p["C3"],
        "u4": (c["T"] - c["R"]) * x["T"] / p["C4"],
    },
}


@pytest.mark.parametrize("name", LAWS)
def test_controls_follow_the_papers_laws(name, solve):
    problem = jf.load(name)
    solution = solve(problem)
    laws = LAWS[name](middles(solution.states), middles(solution.costates), problem.parameters)
    for control, law in laws.items():
        errors = np.abs(np.clip(law, *problem.controls[control]) - solution.controls[control][:-1])
        # Averaging the nodes is itself coarse in the first intervals, where the state moves fast.
        assert errors[10:].max() < 2e-3
        assert errors.mean() < 1e-3


def test_closed_form_policies_and_costates(known, solve):
    hager, bound = solve(known("hager")), solve(known("active-bound"))
    t = middles({"t": hager.ts})["t"]
    law = -(np.tanh(1 - t) + 0.5) * np.cosh(1 - t) / np.cosh(1)
    np.testing.assert_allclose(hager.controls["u"][:-1], law, atol=1e-5)
    np.testing.assert_allclose(hager.states["x"], np.cosh(1 - hager.ts) / np.cosh(1), atol=1e-5)
    np.testing.assert_allclose(bound.controls["u"][:-1], np.minimum(5, np.exp(4 - 4 * t) / 2), 1e-3)
    np.testing.assert_allclose(bound.costates["x"], np.exp(4 - bound.ts), rtol=1e-6)


def test_the_objective_is_what_scipy_finds_for_those_controls(solve):
    problem = jf.load("h1n1-vaccination")
    solution, p = solve(problem), problem.parameters

    def field(t, y, u):
        s, i, r, _ = y
        new = p["beta"] * s * i / (s + i + r)
        return [
            p["Lambda"] - new - (u + p["mu"]) * s,
            new - (p["r"] + p["d"] + p["mu"]) * i,
            p["r"] * i + u * s - p["mu"] * r,
            i + p["A"] / 2 * u**2,
        ]

    y = [30e6, 30, 28, 0]
    for u in np.asarray(solution.controls["u"][:-1]):
        y = solve_ivp(field, (0, 1 / 3), y, args=(u,), rtol=1e-11, atol=1e-11).y[:, -1]
    assert solution.objective == pytest.approx(y[3], rel=1e-7)


def test_the_first_costate_is_the_slope_of_the_optimum(solve):
    problem = jf.load("swine-quarantine")
    above, below = (float(solve(problem.set(E=50 + step)).objective) for step in (0.1, -0.1))
    assert solve(problem).costates["E"][0] == pytest.approx((above - below) / 0.2, rel=1e-3)


def test_subsets_guesses_and_new_values_need_no_compilation(compilations):
    problem = jf.load("pandemic-mitigation")
    solution = jf.solve(problem)
    compilations.clear()
    alone = jf.solve(problem, only=["u3"])
    assert alone.objective == pytest.approx(104492.9, rel=1e-4)
    assert not np.asarray(alone.controls["u1"]).any()
    assert jf.solve(jf.load("pandemic-mitigation").set(beta=1, I=50)).converged
    assert not compilations
    assert jf.solve(problem, guess=solution).iterations == 0


def test_a_solve_that_is_cut_short_says_so():
    with pytest.warns(jf.JaxfluWarning, match="optimality residual is still"):
        assert not jf.solve(jf.load("pandemic-mitigation"), max_iterations=3).converged


def test_the_textbook_sweep_and_a_coarse_euler_step(known):
    problem = known("hager")
    textbook = jf.solve(problem, relaxation=0.5)
    assert textbook.objective == pytest.approx(np.tanh(1) / 2, rel=1e-5)
    assert textbook.iterations > jf.solve(problem).iterations
    with pytest.warns(jf.JaxfluWarning, match="too fast for the step"):
        jf.solve(known("active-bound"), relaxation=0.5, solver=diffrax.Euler(), substeps=1)


def test_a_fast_model_is_refined_or_under_jit_reported():
    problem = jf.Problem(
        horizon=200,
        initial={"x": 0},
        parameters={"k": 20},
        controls={"u": [0, 1]},
        equations={"x": "k*(u - x)"},
        minimize="integral((x - 1)^2 + u^2)",
    )
    solution = jf.solve(problem)
    assert solution.converged and solution.substeps > 4
    np.testing.assert_allclose(solution.controls["u"][5:-5], 0.5, atol=1e-5)
    traced = jax.jit(jf.solve)(problem)
    assert not traced.converged
    assert "too fast for the step" in traced.status


def test_a_negative_compartment_is_not_a_solution():
    problem = jf.Problem(
        horizon=2,
        initial={"S": 1},
        controls={"u": [0, 1]},
        flows={"vaccination": jf.Flow("S", rate="u")},
        minimize="integral(10*S + u^2)",
    )
    with pytest.warns(jf.JaxfluWarning, match="drives compartment S negative"):
        assert not jf.solve(problem).converged


def test_doing_nothing_is_not_mistaken_for_a_minimum():
    problem = jf.Problem(
        horizon=1,
        initial={"x": 0},
        controls={"u": [0, 1], "w": [0, 1]},
        equations={"x": "u*w"},
        minimize="integral(u^2 + w^2) - 3*final(x)",
    )
    assert jf.solve(problem).objective == pytest.approx(-1)


def test_a_jump_on_the_state_is_reported_and_a_kink_is_not():
    problem = jf.Problem(
        horizon=2,
        initial={"x": 0},
        parameters={"jump": 0},
        controls={"u": [0, 1]},
        equations={"x": "1 - u"},
        minimize="integral(u^2 + where(x > 0.5, jump + (x - 0.5)^2, 0))",
    )
    assert jf.solve(problem).converged
    with pytest.warns(jf.JaxfluWarning, match="jumps where a compartment"):
        assert not jf.solve(problem.set(jump=1), max_iterations=50).converged


def test_functions_and_a_module_under_vmap():
    gain = eqx.nn.Lambda(jnp.square)
    problem = jf.Problem(
        horizon=1,
        initial={"x": 1},
        parameters={"square": gain},
        controls={"u": [-np.inf, np.inf]},
        equations={"x": lambda v: v.x / 2 + v.u},
        minimize=lambda v: v.integral(v.square(v.u) + v.x * v.u + 5 / 4 * v.x**2) / 2,
    )
    starts = jnp.array([1.0, 2.0, jnp.nan])
    batch = jax.vmap(lambda x: jf.solve(problem.set(x=x)))(starts)
    np.testing.assert_allclose(batch.objective[:2], np.tanh(1) / 2 * starts[:2] ** 2, rtol=1e-5)
    assert batch.converged.tolist() == [True, True, False]
    assert "not finite" in batch.status[2]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("hager", {"method": "pontriagin"}, "Did you mean 'pontryagin'"),
        ("hager", {"only": ["w"]}, "unknown control 'w'"),
        ("hager", {"intervals": 0}, "whole number"),
        ("hager", {"relaxation": 2}, "relaxation"),
        ("flatten-curve", {"method": "pontryagin"}, "takes no .constraints"),
        ("malaria", {}, "nothing to optimise"),
    ],
)
def test_bad_options_are_refused(known, name, options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.solve(known(name), **options)


@pytest.mark.parametrize("solver", [None, diffrax.Euler(), diffrax.Bosh3()])
def test_the_adjoint_from_stored_stages_is_the_derivative_of_the_steps(solver):
    problem = jf.Problem(
        horizon=2,
        intervals=5,
        initial={"x": [1, 2], "y": 0.5},
        controls={"u": [0, 1]},
        equations={"x": "sin(t)*y - u*x^2", "y": "sum(x)*exp(-y)*(t < 1.1)"},
        events={"dose": {"at": 0.7, "from": "y", "amount": "u*y^2/9"}},
        minimize="integral(sum(x)*y + u^2) + final(y)^2",
    )

    @jax.jit
    def gradients(problem):
        steps = Resolution(Integrator(solver, uses_diffrax=False), substeps=2, spare=3)
        model = transcribe(steps, problem, np.ones(1, bool))
        z = Unknown(jnp.linspace(0.2, 0.9, 5)[:, None], jnp.zeros(0))
        return model.forward_backward(z)[0].gradient, jax.grad(
            lambda z: model.cost(model.rollout(z), z)
        )(z)

    stored, plain = gradients(problem)
    np.testing.assert_allclose(stored.controls, plain.controls, rtol=1e-12)
