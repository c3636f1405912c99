"""Under `jit` and `grad` at a loose tolerance, steps pass over edges of the mesh."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflu as jf
from jaxflu.integrate.mesh import Mesh
from jaxflu.integrate.solvers import UnrolledTsit5

LOOSE = 1e-6


def logistic(**more):
    return jf.Problem(
        horizon=20,
        initial={"x": 0.01},
        parameters={"r": 0.6},
        controls={"u": [0, 1]},
        equations={"x": "(1 - u)*r*x*(1 - x)"},
        outcomes={"fastest": "peak(r*x*(1 - x))"},
        **more,
    )


def exact(growth):
    return 1 / (1 + 99 * jnp.exp(-growth))


@pytest.mark.parametrize("ts", [None, np.array([13.3, 0.0, 20.0, 4.01, 4.01, 7.0, 19.99])])
def test_interpolated_states_and_their_gradients_match_the_closed_form(ts):
    times = np.linspace(0, 20, 301) if ts is None else ts
    weights = np.random.default_rng(0).uniform(size=len(times))

    def found(r):
        run = jf.simulate(logistic().set(r=r), ts=ts, tolerance=LOOSE)
        return run.states["x"] @ weights + run.outcomes["fastest"], run

    slope, run = jax.jit(jax.grad(found, has_aux=True))(0.6)
    assert run.converged
    np.testing.assert_allclose(run.states["x"], exact(0.6 * times), rtol=3 * LOOSE)
    assert run.outcomes["fastest"] == pytest.approx(0.15, rel=3 * LOOSE)
    expected = jax.grad(lambda r: exact(r * times) @ weights + r / 4)(0.6)
    assert slope == pytest.approx(float(expected), rel=1e-5)


def test_no_stride_passes_over_a_change_of_control():
    """Ten intervals have 30 steps each, which four does not divide."""
    effort = np.tile([0.0, 0.9], 5)
    problem = logistic(intervals=10)
    run = jax.jit(lambda u: jf.simulate(problem, {"u": u}, tolerance=LOOSE))(effort)
    growth = np.cumsum([0, *(2 * 0.6 * (1 - effort))])
    np.testing.assert_allclose(run.states["x"], exact(growth), rtol=3 * LOOSE)


def test_a_stride_misses_no_brief_pulse():
    problem = jf.Problem(
        horizon=300,
        initial={"x": 1.0},
        parameters={"day": 100.0},
        equations={"x": "exp(-((t - day)/0.01)^2)"},
    )
    last = jax.vmap(lambda day: jf.simulate(problem.set(day=day), tolerance=1e-5).states["x"][-1])
    days = np.random.default_rng(0).uniform(1, 299, 8)
    np.testing.assert_allclose(jax.jit(last)(days), 1 + 0.01 * np.sqrt(np.pi), rtol=1e-4)


def test_the_interpolation_of_a_step_has_order_four():
    def error(length):
        solver, term = UnrolledTsit5(), diffrax.ODETerm(lambda t, x, _: x * (1 - x))
        dense = solver.step(term, 0.0, length, exact(4.0), None, None, False)[2]
        between = solver.interpolation_cls(t0=0.0, t1=length, **dense).evaluate(0.3 * length)
        return abs(between - exact(4 + 0.3 * length))

    assert np.log2(error(0.1) / error(0.05)) == pytest.approx(5, abs=0.3)


def test_times_are_merged_into_the_mesh_as_sorting_would():
    times = np.array([2.5, 0.0, 4.0, 1.0, 2.5, 0.2, *range(5)])
    mesh, places = Mesh.merging(jnp.asarray(times), 6)
    np.testing.assert_array_equal(mesh.edges, np.sort(times))
    np.testing.assert_array_equal(places, times.argsort(kind="stable").argsort())


def test_a_traced_horizon_that_is_negative_does_not_converge():
    converges = jax.jit(lambda end: jf.simulate(logistic().set(horizon=end)).converged)
    assert converges(5.0) and not converges(-5.0)
