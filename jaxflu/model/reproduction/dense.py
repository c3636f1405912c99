"""Jacobians of large models, in little more memory than the matrix itself."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...errors import InputError
from ...runtime.resources import usable_bytes

_COLUMNS_AT_ONCE = 128
# How many matrices an inverse or an eigenvalue problem keeps alive, with its input.
_WORKING_MATRICES = 8
_ALWAYS_FITS = 2000


def jacobian(
    function: Callable[[Array], Array], point: Float[Array, " n"]
) -> Float[Array, "*out n"]:
    """As `jax.jacfwd`, but a few columns at a time."""
    size = len(point)
    if size <= _COLUMNS_AT_ONCE:
        return jax.jacfwd(function)(point)

    @jax.checkpoint
    def column(index: Array) -> Array:
        direction = (jnp.arange(size) == index).astype(point.dtype)
        return jax.jvp(function, (point,), (direction,))[1]

    # Whole blocks only, since a remainder would be compiled a second time.
    blocks = jnp.arange(size + -size % _COLUMNS_AT_ONCE).reshape(-1, _COLUMNS_AT_ONCE)
    columns = jax.lax.map(jax.vmap(column), blocks)
    return jnp.moveaxis(columns.reshape(-1, *columns.shape[2:])[:size], 0, -1)


def require_room(size: int) -> None:
    """Refuse an analysis whose matrices of `size` rows and columns would not fit in memory."""
    if size <= _ALWAYS_FITS:
        return
    needed = _WORKING_MATRICES * size**2 * jnp.dtype(jnp.result_type(float)).itemsize
    if needed > (usable := usable_bytes()):
        raise InputError(
            f"this analysis works on matrices of {size:,} by {size:,} entries, which need about "
            f"{needed / 1e9:.0f} GB, and there are {usable / 1e9:.0f} GB",
            "Analyse a model with fewer groups.",
        )
