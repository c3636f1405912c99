"""Recognise an Optax optimiser that was made again, so that it does not compile again."""

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from ...model import entries
from ...runtime.compat import computation_digest
from ...runtime.memo import memoized


def first_like(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """The first optimiser seen that computes the same as this one. Each is a pair of new closures,
    so only their programs can tell."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise entries.expected("an Optax optimiser", optimizer, "optimizer=optax.adam(0.01), say")
    digest = optimizer_digest(optimizer)
    return memoized((first_like, digest), lambda: optimizer)


def optimizer_digest(optimizer: optax.GradientTransformation) -> str:
    """A digest of what the optimiser computes."""

    def both(x: Array, state: PyTree) -> PyTree:
        extra = {"value": x[0], "grad": x, "value_fn": jnp.sum}
        update = optax.with_extra_args_support(optimizer).update
        return optimizer.init(x), update(x, state, x, **extra)

    def digest() -> str:
        x = jax.ShapeDtypeStruct((3,), jnp.result_type(float))
        return computation_digest(both, x, jax.eval_shape(optimizer.init, x))

    return memoized((optimizer_digest, optimizer), digest)
