"""How large a constraint is, and what acts on it, at a cost that does not grow with the model."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree

_DIRECTIONS = 32


def limit_scales(
    limits: Array, largest: Array, constraints: Callable[..., Array], sizes: tuple[PyTree, ...]
) -> Array:
    """The `limits` themselves, but where they are zero the size of the terms of `constraints`,
    whose arguments are as large as `sizes`."""
    if not limits.size:
        return limits
    flat, unravel = ravel_pytree(sizes)
    # Each direction moves some of the arguments, and each argument moves in one.
    count = min(len(flat), _DIRECTIONS)
    directions = (np.arange(len(flat)) % count == np.arange(count)[:, None]) * flat
    slopes = jax.vmap(lambda d: jax.jvp(lambda x: constraints(*unravel(x)), (flat,), (d,))[1])(
        directions
    )
    terms = jnp.abs(slopes).sum(axis=0)
    terms = jnp.where(jnp.isfinite(terms) & (terms > 0), terms, 1.0)
    return jnp.where(largest > 0, jnp.maximum(limits, 1e-2 * jnp.minimum(largest, terms)), terms)


def reaches(function: Callable[[PyTree], Array], point: PyTree) -> Bool[Array, " entries"]:
    """Which outputs change with the argument."""
    flat, unravel = ravel_pytree(point)
    # Unequal weights, so that no two slopes cancel.
    direction = np.sqrt(np.pi + np.arange(len(flat))).astype(flat.dtype)
    return jax.jvp(lambda x: function(unravel(x)), (flat,), (direction,))[1] != 0
