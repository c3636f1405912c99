"""A whole method in one file: projected gradient descent, with a step that halves and grows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflu as jf
from jaxflu.control.methods import optimality
from jaxflu.control.methods.interface import Found, Method


class State(NamedTuple):
    found: Found
    length: jax.Array
    done: jax.Array


class ProjectedGradient(Method):
    name = "projected"

    def measure(self, program, z, iterations):
        none = jnp.zeros(0)
        point = program.evaluate(program.rollout(z), z, none)
        residual = optimality.residual(program, z, point, none, none, point.magnitude)
        return Found(z, point, none, residual, point.magnitude, iterations)

    def init(self, program, guess, settings):
        return State(self.measure(program, guess, jnp.array(0)), jnp.ones(()), jnp.array(False))

    def step(self, program, state, settings):
        old = state.found
        z = jax.tree.map(
            lambda x, slope, lower, upper: jnp.clip(x - state.length * slope, lower, upper),
            *(old.unknown, old.point.gradient, program.lower, program.upper),
        )
        new = self.measure(program, z, old.iterations + 1)
        downhill = new.point.cost <= old.point.cost
        found = jax.tree.map(lambda a, b: jnp.where(downhill, a, b), new, old)
        length = state.length * jnp.where(downhill, 1.5, 0.5)
        return State(found, length, found.residual <= settings.tolerance)

    def terminate(self, state):
        return state.done

    def postprocess(self, program, state):
        return state.found


def test_a_new_method_gets_the_driver_and_the_checks(known):
    solution = jf.solve(known("hager"), method=ProjectedGradient(), starts=1)
    assert (solution.status, solution.method) == ("converged", "projected")
    assert solution.objective == pytest.approx(np.tanh(1) / 2, rel=1e-5)
    with pytest.warns(jf.JaxfluWarning, match="optimality residual is still"):
        jf.solve(known("hager"), method=ProjectedGradient(), starts=1, max_iterations=1)
