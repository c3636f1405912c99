"""Models with hundreds of groups, against NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflu as jf
from jaxflu.analysis.r0 import r0_and_fault
from jaxflu.model.reproduction import dense
from jaxflu.model.schedule import Schedule


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def patches(count):
    """An SEIRS model for places of very different sizes."""
    random = np.random.default_rng(0)
    people, visits = 10 ** random.uniform(4, 7, count), random.random((count, count)) ** 8
    return jf.Problem(
        horizon=100,
        infected=["E", "I"],
        initial={"S": "N - I", "E": 0 * people, "I": np.ones(count), "R": 0 * people},
        parameters={
            "N": people,
            "M": 0.9 * np.eye(count) + 0.1 * visits / visits.sum(axis=1, keepdims=True),
            "beta": random.uniform(0.25, 0.6, count),
            "waning": 0.01,
            "mu": 0.0,
        },
        flows={
            "infection": jf.Flow("S", "E", "beta*S*(M @ (I/N))", infection=True),
            "onset": jf.Flow("E", "I", "E/2"),
            "recovery": jf.Flow("I", "R", "I/3"),
            "loss": jf.Flow("R", "S", "waning*R"),
        },
        equations={"S": "mu*(N - S)", "E": "-mu*E", "I": "-mu*I", "R": "-mu*R"},
    )


@pytest.mark.slow
def test_r0_of_the_united_states():
    problem = jf.load("us-vaccination")
    p = problem.parameters
    expected = p["beta"] * p["infectious_period"] * radius(np.kron(p["M"], p["C"]))
    assert jf.r0(problem) == pytest.approx(expected, rel=1e-10)


@pytest.mark.slow
def test_effective_reproduction_of_the_united_states():
    problem = jf.load("us-vaccination")
    run, p = jf.simulate(problem, {"u": 0.003}, ts=[0, 100, 182]), problem.parameters
    open_to = (run.states["S"] + (1 - p["efficacy"]) * run.states["V"]) / p["N"]
    matrices = np.reshape(open_to, (3, -1, 1)) * np.kron(p["M"], p["C"])
    expected = p["beta"] * p["infectious_period"] * np.array(list(map(radius, matrices)))
    assert_allclose(jf.effective_reproduction(run), expected, rtol=1e-7)


def test_the_program_for_r0_does_not_grow_with_the_groups():
    def length(problem):
        return len(
            jax.jit(r0_and_fault).lower(problem, Schedule.of(problem, None)).as_text().split("\n")
        )

    assert length(patches(400)) <= length(patches(80))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scale", "waning", "mu"), [(1, 0.01, 0), (0.65, 0.01, 0), (1, 0, 1e-4), (1, 0, 0)]
)
def test_the_endemic_state_of_many_places(scale, waning, mu):
    problem = patches(80)
    problem = problem.set(beta=scale * problem.parameters["beta"], waning=waning, mu=mu)
    with pytest.warns(jf.JaxfluWarning, match="320 entries"):
        endemic = jf.equilibria(problem).endemic
    if waning + mu == 0:
        assert endemic == ()
        return
    # Each compartment is a multiple of I, which leaves a fixed point for the shares infectious.
    p, exposed = problem.parameters, (1 / 3 + mu) / 0.5
    not_susceptible, shares = exposed + 1 + 1 / 3 / (waning + mu), np.ones(80)
    for _ in range(3000):
        force = p["beta"] * (p["M"] @ shares)
        shares = force / (exposed * (0.5 + mu) + not_susceptible * force)
    (found,) = endemic
    assert_allclose(found.state["I"], shares * p["N"], rtol=1e-7)
    assert found.stable


@pytest.mark.slow
def test_sensitivity_of_many_places():
    problem = patches(80)
    matrix = problem.parameters["beta"][:, None] * problem.parameters["M"]
    right, left = (np.linalg.eig(each) for each in (matrix, matrix.T))
    weights = np.prod([each[1][:, each[0].real.argmax()].real for each in (right, left)], axis=0)
    assert_allclose(jf.r0_sensitivity(problem).indices["beta"], weights / weights.sum(), atol=1e-8)


def test_an_analysis_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(dense, "usable_bytes", lambda: 1e8)
    with pytest.raises(jf.InputError, match="2,400 by 2,400 entries"):
        jf.r0(patches(600))
