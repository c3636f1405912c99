"""The loop that reverse mode goes through, against forward mode through JAX's own."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxflu.integrate import checkpoints

MOST_ROUNDS = 37


def result(while_loop, x, rounds):
    def advance(state):
        count, y = state
        return count + 1, jnp.sin(y[::-1] + count) * x[0] + y * x[1]

    return while_loop(lambda state: state[0] < rounds, advance, (0, x**2))[1].prod()


ours = functools.partial(result, functools.partial(checkpoints.while_loop, most_rounds=MOST_ROUNDS))
theirs = functools.partial(result, jax.lax.while_loop)
X = np.array([0.3, 0.8])


def test_the_gradient_is_right_for_every_number_of_rounds_alone_and_under_vmap():
    counts = np.arange(MOST_ROUNDS + 1)
    expected = jax.vmap(jax.jacfwd(theirs), (None, 0))(X, counts)
    gradient = jax.jit(jax.grad(ours))
    np.testing.assert_allclose([gradient(X, count) for count in counts], expected, rtol=1e-10)
    np.testing.assert_allclose(jax.vmap(gradient, (None, 0))(X, counts), expected, rtol=1e-10)


def test_the_gradient_has_derivatives_of_its_own():
    expected = jax.jacfwd(jax.jacfwd(theirs))(X, 11)
    np.testing.assert_allclose(jax.hessian(ours)(X, 11), expected, rtol=1e-10)
