"""Recognise an Optax optimiser that was made again, so that it does not compile again."""

import functools
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from ..._compat import computation_digest
from ...model import entries


@functools.lru_cache(maxsize=64)
def _slot(digest: Hashable) -> list[optax.GradientTransformation]:
    return []


def first_like(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """The first optimiser seen that computes the same as this one. Each is a pair of new closures,
    so only their programs can tell."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise entries.expected("an Optax optimiser", optimizer, "optimizer=optax.adam(0.01), say")
    return _recognised(optimizer)


@functools.lru_cache(maxsize=64)
def _recognised(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    def both(x: Array, state: PyTree) -> PyTree:
        extra = {"value": x[0], "grad": x, "value_fn": jnp.sum}
        update = optax.with_extra_args_support(optimizer).update
        return optimizer.init(x), update(x, state, x, **extra)

    x = jax.ShapeDtypeStruct((3,), jnp.result_type(float))
    slot = _slot(computation_digest(both, x, jax.eval_shape(optimizer.init, x)))
    if not slot:
        slot.append(optimizer)
    return slot[0]
