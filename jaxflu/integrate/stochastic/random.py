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
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)
# An index takes the low bits of a counter's word, and its purpose the rest.
_INDEX_BITS = 29
# Below this mean, so many terms of the distribution leave out a chance of less than 1e-9.
_SMALL_MEAN = 10.0
_TERMS = 36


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
    term = jnp.exp(-mean)
    rest = uniform - term
    small = jnp.zeros_like(mean)
    for count in range(1, _TERMS):
        small = small + jnp.where(rest > 0, 1.0, 0.0)
        term = term * (mean * (1 / count))
        rest = rest - term

    root = jnp.sqrt(jnp.maximum(mean, _SMALL_MEAN))
    w = ndtri(uniform)
    second = -w * (1 / 36 + w**2 / 72)
    third = -8 / 405 + w**2 * (7 / 810 + w**2 / 270)
    large = jnp.floor(mean + root * w + (1 / 3 + w**2 / 6) + (second + third / root) / root)
    return jnp.where(mean < _SMALL_MEAN, small, jnp.maximum(large, 0.0))
