"""Native code under `jit`, `vmap`, `grad` and `jax.export`, against the Riccati equation."""

import jax
import numpy as np
import pytest

import jaxflu as jf

pytestmark = pytest.mark.native

PROBLEM = jf.Problem(
    horizon=1,
    initial={"x": 1},
    parameters={"q": 1.0},
    controls={"u": [-10, 10]},
    equations={"x": "u"},
    minimize="integral(q*x^2 + u^2)",
    outcomes={"end": "final(x)"},
)


def solve(q):
    solution = jf.solve(PROBLEM.set(q=q))
    assert solution.execution["backend"] == "native"
    return solution


def least_cost(q):
    return jax.numpy.sqrt(q) * jax.numpy.tanh(jax.numpy.sqrt(q))


def end(q):
    return 1 / jax.numpy.cosh(jax.numpy.sqrt(q))


@pytest.mark.parametrize(
    "shape", [(), (1,), (70,), (3, 2), pytest.param((0,), marks=pytest.mark.slow)]
)
def test_each_row_gets_its_own_optimum(shape):
    qs = np.random.default_rng(0).uniform(0.5, 4, shape)
    mapped = jax.numpy.vectorize(lambda q: solve(q).objective)
    np.testing.assert_allclose(jax.jit(mapped)(qs), least_cost(qs), rtol=1e-4)


def test_a_row_that_fails_spoils_no_other():
    solutions = jax.vmap(solve)(np.array([1.0, np.nan, 2.0]))
    assert solutions.converged.tolist() == [True, False, True]
    np.testing.assert_allclose(solutions.objective[::2], least_cost(np.array([1, 2])), rtol=1e-4)


def test_gradients_of_an_outcome_for_many_rows():
    qs = np.array([0.5, 1.0, 3.0])
    slopes = jax.jit(jax.vmap(jax.grad(lambda q: solve(q).outcomes["end"])))(qs)
    np.testing.assert_allclose(slopes, jax.vmap(jax.grad(end))(qs), rtol=1e-4)


@pytest.mark.slow
def test_a_jitted_gradient_can_be_differentiated_again():
    slope = jax.jit(jax.grad(lambda q: solve(q).objective))
    bend = jax.grad(jax.grad(least_cost))(2.0)
    np.testing.assert_allclose(jax.grad(slope)(2.0), bend, rtol=1e-3)


@pytest.mark.slow
def test_an_exported_solve_needs_no_callback():
    qs = np.array([1.0, 2.0])
    exported = jax.export.export(jax.jit(jax.vmap(lambda q: solve(q).objective)))(qs)
    assert "python_cpu_callback" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(qs), least_cost(qs), rtol=1e-4)
