"""The choice of a backend, what `execution` says of it, and Diffrax's part in the jax backend."""

import json

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxflu as jf
from jaxflu.runtime.backend import Computation
from jaxflu.runtime.choice import general_backend
from jaxflu.runtime.effort import Effort

LEAST_COST = pytest.approx(np.tanh(1) / 2, rel=1e-4)


class CountingHeun(diffrax.Heun):
    """A user's own solver, which notes when it is traced."""

    def step(self, *arguments):
        STEPS.append(1)
        return super().step(*arguments)


STEPS = []


@pytest.mark.native
def test_a_small_solve_is_native_and_says_why(known):
    execution = jf.solve(known("hager")).execution
    assert list(execution) == ["backend", "integrator", "reason"]
    assert execution["backend"] == "native" and "RK4" in execution["integrator"]
    assert "smooth" in execution["reason"] and "8 starts" in execution["reason"]


def test_the_jax_backend_steps_and_checks_with_diffrax(known, monkeypatch):
    used, step, diffeqsolve = set(), jf.RK4.step, diffrax.diffeqsolve
    monkeypatch.setenv("JAXFLU_CACHE", "")
    monkeypatch.setattr(jf.RK4, "step", lambda *given: used.add("step") or step(*given))
    monkeypatch.setattr(
        diffrax, "diffeqsolve", lambda *a, **k: used.add("diffeqsolve") or diffeqsolve(*a, **k)
    )
    problem = known("hager", add="\n[definitions]\nnew = 'u'\n")
    solution = jf.solve(problem, starts=1, backend="jax")
    assert solution.objective == LEAST_COST and used == {"step", "diffeqsolve"}
    used.clear()
    assert jf.simulate(problem).execution["backend"] == "jax" and used == {"diffeqsolve"}


def test_a_users_own_solver_takes_the_steps(known):
    STEPS.clear()
    solution = jf.solve(known("hager"), solver=CountingHeun(), starts=1)
    assert STEPS and solution.objective == LEAST_COST
    assert solution.execution["backend"] == "jax"
    assert "CountingHeun" in solution.execution["integrator"]


def test_a_simulation_has_its_closed_form(backend):
    problem = jf.Problem(horizon=2, initial={"x": 1}, equations={"x": "-x*t"})
    run = jf.simulate(problem, backend=backend)
    assert run.execution["backend"] == backend and isinstance(run.states["x"], jax.Array)
    np.testing.assert_allclose(run.states["x"], np.exp(-(np.asarray(run.ts) ** 2) / 2), rtol=1e-9)


def test_forward_mode_goes_through_a_runge_kutta_solver_of_diffraxs():
    problem = jf.Problem(horizon=1, initial={"x": 1}, parameters={"k": 1}, equations={"x": "-k*x"})
    options = {"solver": diffrax.Dopri5(), "adjoint": diffrax.ForwardMode()}
    slope = jax.jacfwd(lambda k: jf.simulate(problem.set(k=k), **options).states["x"][-1])(2.0)
    assert slope == pytest.approx(-np.exp(-2), rel=1e-8)


@pytest.mark.native
@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda load, **o: jf.solve(load("us-vaccination"), **o), "at most 200"),
        (lambda load, **o: jf.solve(load("hager"), starts=16, **o), "15 starts"),
        (
            lambda load, **o: jf.solve(
                load("lockdown-budget"), scenarios={"beta": [0.4, 0.5]}, **o
            ),
            "many unknowns",
        ),
        (lambda load, **o: jf.solve(load("hager"), method="optax", **o), "Optax"),
        (lambda load, **o: jf.solve(load("hager"), solver=CountingHeun(), **o), "solver"),
        (lambda load, **o: jax.jit(lambda p: jf.simulate(p, **o))(load("hager")), "under jit"),
        (lambda load, **o: jf.simulate(load("campaigns"), **o), "events"),
        (lambda load, **o: jf.sweep(load("lockdown-budget"), {"beta": [1]}, mode="r0", **o), "R0"),
        (lambda load, **o: jf.sweep(load("hager"), {"horizon": [1]}, starts=16, **o), "15 starts"),
    ],
)
def test_a_backend_that_cannot_serve_is_refused_with_the_reason(known, call, reason):
    with pytest.raises(jf.InputError, match=f"backend: native code .*{reason}"):
        call(known, backend="native")


def test_an_unknown_backend_is_refused(known):
    with pytest.raises(jf.InputError, match="Did you mean 'native'"):
        jf.solve(known("hager"), backend="nativ")


@pytest.mark.native
@pytest.mark.filterwarnings("error::jaxflu.JaxfluWarning")
def test_an_operation_that_native_code_lacks_is_no_cause_for_a_warning():
    problem = jf.Problem(
        horizon=1,
        initial={"x": 1},
        controls={"u": [-9, 9]},
        equations={"x": lambda v: jnp.arctan(jnp.tan(v.u))},
        minimize="integral(x^2 + u^2)/2",
    )
    solution = jf.solve(problem, starts=1)
    assert solution.objective == LEAST_COST and solution.execution["backend"] == "jax"
    assert "the operation" in solution.execution["reason"]


def test_the_environment_turns_native_code_off(known, monkeypatch):
    monkeypatch.setenv("JAXFLU_NATIVE", "0")
    assert "JAXFLU_NATIVE=0" in jf.solve(known("hager")).execution["reason"]


def test_solutions_that_were_found_in_different_ways_can_be_stacked(known):
    solutions = [jf.solve(known("hager"), backend=name) for name in ("auto", "jax")]
    both = jax.tree.map(lambda *leaves: np.stack(leaves), *solutions)
    assert list(both.objective) == [LEAST_COST] * 2


@pytest.mark.parametrize("command", ["solve", "simulate"])
def test_the_summary_has_the_execution(jaxflu_command, command, backend):
    status, output, _ = jaxflu_command(command, "h1n1-vaccination", "--backend", backend, "--json")
    assert status == 0 and json.loads(output)["execution"]["backend"] == backend


def test_a_sweep_takes_a_solver_and_resumes_only_with_the_same(tmp_path):
    problem = jf.Problem(
        horizon=1,
        initial={"x": 1},
        parameters={"k": 1},
        equations={"x": "-k*x"},
        outcomes={"end": "final(x)"},
    )
    k = np.array([0.1, 0.2])
    result = jf.sweep(problem, {"k": k}, solver=diffrax.Euler(), out=tmp_path)
    np.testing.assert_allclose(result.end, (1 - k / 300) ** 300, rtol=1e-12)
    with pytest.raises(jf.InputError, match="another choice of solver"):
        jf.sweep(problem, {"k": k}, solver=diffrax.Heun(), out=tmp_path)


@pytest.mark.slow
def test_sweeps_and_comparisons_take_a_solver_and_an_optimizer(known):
    problem = known("hager", add="\n[outcomes]\nspending = 'integral(u^2)'\nleft = 'final(x)'\n")
    options = {"solver": CountingHeun(), "optimizer": optax.sgd(0.1), "tolerance": 1e-3}
    STEPS.clear()
    swept = jf.sweep(problem, {"x": [1, 2]}, **options)
    assert STEPS and list(swept.objective.values / [1, 4]) == [LEAST_COST] * 2
    best = jf.compare(problem, effect="left", **options).strategies[-1]
    assert best.objective == LEAST_COST and "CountingHeun" in best.solution.execution["integrator"]
    assert best.solution.iterations == swept.iterations[0]


def test_a_program_for_the_host_keeps_the_types_of_its_arrays():
    def changed(tree):
        return jax.tree.map(lambda x: ~x if x.dtype == bool else x + 1, tree)

    plain = [np.eye(2, 3, dtype=np.float32), np.int32(7), np.array([True]), np.zeros((0, 2))]
    # No vector of doubles can hold the last.
    for given, kind in ((plain, np.ndarray), ([*plain, np.array(1j)], jax.Array)):
        found = general_backend().compile_for_host(Computation(changed), (given,), Effort.LEAST)()
        for array, expected in zip(found, changed(given), strict=True):
            assert isinstance(array, kind)
            np.testing.assert_array_equal(array, expected, strict=True)
