"""Compiled functions of a fixed number of points, run on any number of them."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Array, Float

LANES = 16


def in_lanes(
    function: Callable[[np.ndarray], Sequence[Array]], points: Float[np.ndarray, "n size"]
) -> tuple[np.ndarray, ...]:
    """Run a function of LANES points on any number of them, so that it compiles once."""
    padded = points[np.minimum(np.arange(len(points) + -len(points) % LANES), len(points) - 1)]
    chunks = [function(padded[first : first + LANES]) for first in range(0, len(padded), LANES)]
    return tuple(
        np.concatenate(parts, dtype=float)[: len(points)] for parts in zip(*chunks, strict=True)
    )
