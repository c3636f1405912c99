"""Random numbers that depend only on the seed, the run, and what each of them is for.

The generator is Threefry-2x32: Salmon, Moraes, Dror and Shaw (2011), "Parallel random numbers: as
easy as 1, 2, 3". It is JAX's own too, but `jax.random` runs its rounds as a loop on a CPU, and its
Poisson numbers take a varying count of draws, which would undo common random numbers.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)
# An index takes the low bits of a counter's word, and its purpose the rest.
_INDEX_BITS = 29
# Below this mean, so many terms of the distribution leave out a chance of less than 1e-9.
_SMALL_MEAN = 10.0
_TERMS = 36
# The numerator and the denominator of the normal quantile, the highest power first.
_CENTRE = (
    (
        -39.69683028665376,
        220.9460984245205,
        -275.9285104469687,
        138.3577518672690,
        -30.66479806614716,
        2.506628277459239,
    ),
    (
        -54.47609879822406,
        161.5858368580409,
        -155.6989798598866,
        66.80131188771972,
        -13.28068155288572,
        1.0,
    ),
)
_TAIL = (
    (
        -0.007784894002430293,
        -0.3223964580411365,
        -2.400758277161838,
        -2.549732539343734,
        4.374664141464968,
        2.938163982698783,
    ),
    (0.007784695709041462, 0.3224671290700398, 2.445134137142996, 3.754408661907416, 1.0),
)
_TAIL_SHARE = 0.02425


class Purpose(enum.IntEnum):
    """What a random number decides. Each purpose has its own numbers."""

    CLOCK = 0
    FIRST_HALF = 1
    SECOND_HALF = 2
    ROUNDING = 3


class Stream(NamedTuple):
    """All the random numbers of one run."""

    seed: UInt32[Array, ""]
    run: UInt32[Array, ""]

    def uniform(self, purpose: Purpose, index: ArrayLike, count: ArrayLike) -> Array:
        """A number strictly between 0 and 1: the draw `count` for the thing `index`."""
        word = jnp.asarray(index).astype(np.uint32) + np.uint32(purpose << _INDEX_BITS)
        high, low = threefry(self.seed, self.run, word, jnp.asarray(count).astype(np.uint32))
        # Signed numbers convert faster, and these 52 bits and a half are exact in a double.
        high = lax.shift_right_logical(high, np.uint32(6)).astype(np.int32).astype(float)
        low = lax.shift_right_logical(low, np.uint32(6)).astype(np.int32).astype(float)
        return high * 2.0**-26 + (low + 0.5) * 2.0**-52


def threefry(first_key: Array, second_key: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """Two random words from a key and a counter of two words each."""
    keys = (first_key, second_key, first_key ^ second_key ^ _KEY_PARITY)
    x = x + keys[0]
    y = y + keys[1]
    for number in range(1, 6):
        for places in _ROTATIONS[(number - 1) % 2]:
            x = x + y
            y = x ^ ((y << np.uint32(places)) | (y >> np.uint32(32 - places)))
        x = x + keys[number % 3]
        y = y + keys[(number + 1) % 3] + np.uint32(number)
    return x, y


def poisson(mean: Float[Array, "*shape"], uniform: Float[Array, "*shape"]) -> Array:
    """The Poisson distribution's quantile, so that like means give like counts.

    Large means take the normal expansion of Giles (2016), "Approximation of the inverse Poisson
    cumulative distribution function", ACM Trans. Math. Softw. 42.
    """
    is_small = mean < _SMALL_MEAN
    small = lax.cond(
        (is_small & (mean > 0)).any(),
        lambda: _by_summing(mean, uniform),
        lambda: jnp.zeros_like(mean),
    )
    root = jnp.sqrt(jnp.maximum(mean, _SMALL_MEAN))
    w = normal_quantile(uniform)
    inverse = 1 / root
    second = -w * (1 / 36 + w**2 / 72)
    third = -8 / 405 + w**2 * (7 / 810 + w**2 / 270)
    large = jnp.floor(mean + root * w + (1 / 3 + w**2 / 6) + (second + third * inverse) * inverse)
    return jnp.where(is_small, small, jnp.maximum(large, 0.0))


def normal_quantile(uniform: Float[Array, "*shape"]) -> Array:
    """Peter Acklam's approximation, good to 1e-8. JAX's `ndtri` would take a third of a run."""
    outer = jnp.minimum(uniform, 1 - uniform)
    depth = jnp.sqrt(-2 * jnp.log(outer))
    offset = uniform - 0.5
    centre = [_polynomial(each, offset**2) for each in _CENTRE]
    tail = [_polynomial(each, depth) for each in _TAIL]
    is_central = outer > _TAIL_SHARE
    numerator = jnp.where(is_central, offset * centre[0], jnp.where(offset > 0, -tail[0], tail[0]))
    return numerator / jnp.where(is_central, centre[1], tail[1])


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    value = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        value = value * x + coefficient
    return value


def _by_summing(mean: Array, uniform: Array) -> Array:
    term = jnp.exp(-mean)
    rest = uniform - term
    count = jnp.zeros_like(mean)
    for number in range(1, _TERMS):
        count = count + jnp.where(rest > 0, 1.0, 0.0)
        term = term * (mean * (1 / number))
        rest = rest - term
    return count
