"""The largest value of a quantity, between a solver's steps too.

A quantity is read at five times of a step. Where those lie near a parabola, its top is the peak.
Where they do not, as at a jump or a bend, only the readings themselves count, and an adaptive step
is shortened until nothing higher can lie between them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .system import Values

SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
# No peak is followed more closely than this share of its height, whatever the steps' tolerance.
_PEAK_TOLERANCE = 1e-8
_VIOLATION_TOLERANCE = 1e-5


class Range(NamedTuple):
    """How high some compartments go, and how far below zero. It has no derivative."""

    # These only give a scale, so they are read at the ends of the steps.
    heights: list[Array]
    depths: list[Array]


class Violations(NamedTuple):
    """How far some limits are exceeded, as shares of their sizes."""

    shares: Float[Array, " entries"]


class Top(NamedTuple):
    """The highest that a quantity is seen to go in a step, and how much higher it may go."""

    height: Array
    doubt: Array


def raised(
    peaks: PyTree,
    read: Callable[[float, Values], PyTree],
    state_at: Callable[[float], Values],
    tolerance: ArrayLike,
) -> tuple[PyTree, Float[Array, ""]]:
    """The peaks so far after one more step, and the doubt about them as a share of what is allowed.

    `state_at` gives the state at a share of the step, and `read` the quantities there.
    """
    states = [state_at(share) for share in SHARES]
    readings = [read(share, y) for share, y in zip(SHARES, states, strict=True)]
    errors = [jnp.zeros(())]
    eps = jnp.finfo(errors[0].dtype).eps

    @functools.cache
    def disturbed() -> PyTree:
        return jax.tree.leaves(read(0.0, jax.tree.map(_rounded_otherwise, states[0])), _is_marked)

    def followed(peak: Array, samples: Sequence[Array], allowed: Array) -> Array:
        height, doubt = top_of(*samples)
        # A doubt matters only if it could hide a new record.
        error = jnp.where(height + doubt > peak, doubt / allowed, 0.0)
        errors.append(jnp.max(jnp.where(error > 0, error, 0.0), initial=0.0))
        return jnp.maximum(peak, height)

    def one(place: int, peak: PyTree, *samples: PyTree) -> PyTree:
        if isinstance(peak, Range):
            return _widened(*jax.lax.stop_gradient((peak, *samples[::2])))
        if isinstance(peak, Violations):
            allowed = jnp.maximum(_VIOLATION_TOLERANCE, 100 * eps) * jnp.maximum(peak.shares, 1.0)
            allowed = jnp.maximum(allowed, _VIOLATION_TOLERANCE * jnp.abs(samples[0].shares))
            return Violations(followed(peak.shares, [each.shares for each in samples], allowed))
        size = functools.reduce(jnp.maximum, map(jnp.abs, samples))
        share = jnp.maximum(tolerance, max(_PEAK_TOLERANCE, 100 * float(eps)))
        # A difference of large terms has no digits below their rounding error.
        noise = jnp.abs(disturbed()[place] - samples[0])
        return followed(peak, samples, share * jnp.maximum(size, peak) + noise)

    leaves, structure = jax.tree.flatten(peaks, _is_marked)
    columns = zip(leaves, *(jax.tree.leaves(each, _is_marked) for each in readings), strict=True)
    higher = [one(place, *column) for place, column in enumerate(columns)]
    doubt = jax.lax.stop_gradient(functools.reduce(jnp.maximum, errors))
    return jax.tree.unflatten(structure, higher), doubt


def _is_marked(node: PyTree) -> bool:
    return isinstance(node, Range | Violations)


def _rounded_otherwise(x: Array) -> Array:
    """The numbers, each changed in its last few bits, and by unequal amounts."""
    bits = np.random.default_rng(x.size).uniform(100, 1000, x.shape)
    return x * (1 + bits * jnp.finfo(x.dtype).eps).astype(x.dtype)


def _widened(so_far: Range, start: Range, middle: Range, end: Range) -> Range:
    def height(peak: Array, first: Array, last: Array) -> Array:
        return larger(peak, larger(first, last))

    def depth(peak: Array, *three: Array) -> Array:
        return larger(peak, parabola_peak(*three, maximum=larger))

    return Range(
        heights=jax.tree.map(height, so_far.heights, start.heights, end.heights),
        depths=jax.tree.map(depth, so_far.depths, start.depths, middle.depths, end.depths),
    )


def top_of(*samples: Float[Array, "*shape"]) -> Top:
    """From a quantity's values at the `SHARES` of one step."""

    def differences(values: Sequence[Array]) -> list[Array]:
        return [after - before for before, after in zip(values, values[1:], strict=False)]

    def largest(values: Sequence[Array]) -> Array:
        return functools.reduce(jnp.maximum, map(jnp.abs, values))

    slopes = differences(jax.lax.stop_gradient(samples))
    bends = differences(slopes)
    misfit = largest(differences(bends))
    is_smooth = 4 * misfit < largest(bends)
    is_monotonic = functools.reduce(jnp.minimum, map(jnp.abs, slopes)) > largest(bends)
    between = jnp.maximum(parabola_peak(*samples[:3]), parabola_peak(*samples[2:]))
    # A parabola through three of the points is off by at most a sixteenth of the misfit.
    doubt = jnp.where(is_smooth, misfit / 16, misfit)
    return Top(
        height=jnp.where(is_smooth, between, functools.reduce(jnp.maximum, samples)),
        doubt=jnp.where(is_monotonic, 0.0, doubt),
    )


def larger(first: Array, second: Array) -> Array:
    """One instruction, where `maximum` takes five to keep a NaN. This keeps only the second's."""
    return jnp.where(first > second, first, second)


def parabola_peak(
    start: Float[Array, "*shape"],
    middle: Float[Array, "*shape"],
    end: Float[Array, "*shape"],
    *,
    maximum: Callable[[Array, Array], Array] = jnp.maximum,
) -> Float[Array, "*shape"]:
    """The top, between the first and the last, of the parabola through equally spaced values."""
    slope = (end - start) / 2
    bend = 2 * middle - start - end
    interior = bend > jnp.abs(slope)
    top = middle + slope * (slope / (2 * jnp.where(interior, bend, 1.0)))
    return jnp.where(interior, top, maximum(start, end))


def hermite(share: float | Array, y0: Array, y1: Array, k0: Array, k1: Array) -> Array:
    """A share of the way through a step, from its ends and their slopes times its length."""
    if isinstance(share, float) and share in (0, 1):
        return y1 if share else y0
    rest = 1 - share
    return y0 + share**2 * (1 + 2 * rest) * (y1 - y0) + share * rest * (rest * k0 - share * k1)
