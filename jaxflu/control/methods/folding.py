"""Sums and maxima over the intervals, in the form that XLA runs fastest on a CPU."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array


def total(term: Callable[..., Array], *arrays: Array) -> Array:
    """The sum of `term(*rows)` over the first axis of the arrays."""
    return _fold(jnp.add, term, arrays)


def largest(term: Callable[..., Array], *arrays: Array) -> Array:
    """The maximum of `term(*rows)`, which must not be negative."""
    return _fold(jnp.maximum, term, arrays)


def _fold(
    combine: Callable[..., Array], term: Callable[..., Array], arrays: tuple[Array, ...]
) -> Array:
    # A loop keeps its running row in the cache and stores none of the terms. XLA's own
    # reductions over a long leading axis take several times as long.
    start = jnp.zeros_like(term(*(array[0] for array in arrays)))
    return jax.lax.scan(lambda so_far, rows: (combine(so_far, term(*rows)), None), start, arrays)[0]
