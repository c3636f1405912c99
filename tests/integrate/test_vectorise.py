"""Vectorised formulas, against the same formulas one number at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import poisson

import jaxflu as jf
from jaxflu.integrate.vectorise import vectorised

OPERATIONS = (
    jnp.add,
    jnp.subtract,
    jnp.multiply,
    jnp.maximum,
    lambda a, b: a / (1 + b**2),
    lambda a, b: jnp.where(a > b, a, 2.0),
    lambda a, b: 3 * jnp.tanh(a) - b,
)


def random_formulas(seed, y):
    """Stretches of like formulas with various strides, among unlike ones and long sums."""
    random, entries, results = np.random.default_rng(seed), list(jax.lax.unstack(y)), []
    for _ in range(8):
        pool, count = entries + results, random.integers(1, 9)
        operation = OPERATIONS[random.integers(len(OPERATIONS))]
        first, second = (
            (random.integers(len(pool)) + random.integers(-1, 3) * np.arange(count)) % len(pool)
            for _ in range(2)
        )
        results += [operation(pool[i], pool[j]) for i, j in zip(first, second, strict=True)]
        results += [sum(pool[random.integers(12) :][:12])] * random.integers(2)
    return jnp.stack([*results, 0.0]), results[-1]


@pytest.mark.parametrize("seed", range(12))
def test_values_and_gradients_are_unchanged(seed):
    y = jnp.asarray(np.random.default_rng(seed).normal(size=20))

    def with_gradient(function):
        gradient = jax.grad(lambda y: jnp.sin(function(y)[0]).sum() + function(y)[1])
        return jax.jit(lambda y: (*function(y), gradient(y)))(y)

    found = with_gradient(lambda y: vectorised(lambda: random_formulas(seed, y)))
    expected = with_gradient(lambda y: random_formulas(seed, y))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-13)


def test_a_chain_traces_to_as_many_operations_at_any_length():
    def chain(y, pace):
        flows = [pace * entry for entry in jax.lax.unstack(y)]
        return jnp.stack([sum(flows), *(a - b for a, b in zip(flows, flows[1:], strict=False))])

    def operations(count):
        traced = jax.make_jaxpr(lambda *x: vectorised(lambda: chain(*x)))(np.ones(count), 2.0)
        return len(traced.eqns)

    assert operations(20) == operations(200)


def test_a_long_chain_that_is_written_out_has_poissons_distribution():
    names = [f"x{stage}" for stage in range(20)]
    problem = jf.Problem(
        horizon=4,
        initial={name: float(name == "x0") for name in names},
        flows={
            f"past_{name}": jf.Flow(name, following, f"2*{name}")
            for name, following in zip(names, [*names[1:], None], strict=True)
        },
    )
    ends = [series[-1] for series in jf.simulate(problem).states.values()]
    np.testing.assert_allclose(ends, poisson.pmf(np.arange(20), 8), rtol=1e-8)
