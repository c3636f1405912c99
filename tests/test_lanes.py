"""`lanewise` must give what `jax.vmap` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflu  # noqa: F401
from jaxflu.lanes import lanewise

MATRIX = np.arange(9.0).reshape(3, 3) / 7


def loop_of_its_own_length(x, a):
    def body(carry):
        return carry[0] + 1, 1.5 * carry[1] + a[0] ** 2

    return jax.lax.while_loop(lambda carry: carry[1].sum() < 30, body, (0, x**2 + 0.1))


def carry_that_comes_to_vary(x, a):
    def step(carry, row):
        return (carry[1], carry[2], carry[2] + row @ x), carry[0]

    return jax.lax.scan(step, (0.0, 1.0, 2.0), MATRIX, reverse=True)


FUNCTIONS = {
    "arithmetic": lambda x, a: jnp.where(x > 0, jnp.exp(x) / 2, x**3) + a.sum(axis=0).max(),
    "products": lambda x, a: (a @ x, MATRIX @ a.T, x @ MATRIX, jnp.einsum("ij,ij->j", a, a)),
    "shapes": lambda x, a: jnp.pad(jnp.concatenate([a.T.ravel()[::2], x[::-1]]), (1, 2)),
    "own index": lambda x, a: a.at[0, jnp.argmax(x)].add(1.0)[:, jnp.argmin(x)],
    "shared index": lambda x, a: jax.lax.fori_loop(0, 3, lambda i, y: y.at[i].set(y[i] * i), x),
    "branches": lambda x, a: jax.lax.cond(x[0] > 0, lambda: a[0], lambda: jnp.ones(3)),
    "hessian": lambda x, a: jax.hessian(lambda x: jnp.tanh(a @ x).prod() + jax.nn.relu(x[0]))(x),
    "no rule": lambda x, a: (jnp.sort(x), jnp.cumsum(a), jnp.linalg.solve(MATRIX + np.eye(3), x)),
    "constant": lambda x, a: jnp.ones(2),
    "while": loop_of_its_own_length,
    "scan": carry_that_comes_to_vary,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_same_as_vmap(name):
    random = np.random.default_rng(0)
    # As many lanes as entries, so that a mistaken axis raises no error.
    arguments = random.normal(size=(3, 3)), random.normal(size=(3, 2, 3))
    ours, theirs = (jax.jit(each(FUNCTIONS[name]))(*arguments) for each in (lanewise, jax.vmap))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-12, strict=True), ours, theirs)
