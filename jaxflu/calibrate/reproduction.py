"""R0 as a function of what is estimated."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..analysis.r0 import r0
from ..errors import InputError
from ..model.arrays import Value
from ..model.problem import Problem
from ..model.spec import Layout
from ..runtime.jit import stored_jit
from .likelihood import Likelihood

_DIFFERENCE = 1e-6
_BLOCK = 512

# The value and gradient of a function of the coordinates.
Derived = Callable[[Float[np.ndarray, " p"]], tuple[float, Float[np.ndarray, " p"]]]


@stored_jit
def _r0(problem: Problem, layout: Layout, values: Value, count: Value) -> Float[Array, " block"]:
    def fill(index: Array, found: Array) -> Array:
        return found.at[index].set(r0(problem.set(layout.unpack(jnp.asarray(values)[index]))))

    return jax.lax.fori_loop(0, count, fill, jnp.zeros(len(values)))


def r0_at(likelihood: Likelihood, values: Float[np.ndarray, "n p"]) -> Float[np.ndarray, " n"]:
    """NaN where it is not defined."""
    problem = likelihood.model.problem
    layout = likelihood.unknowns.layout
    found = []
    for first in range(0, len(values), _BLOCK):
        part = values[first : first + _BLOCK, : layout.size]
        block = np.zeros((_BLOCK, layout.size))
        block[: len(part)] = part
        found.append(np.asarray(_r0(problem, layout, block, np.asarray(len(part))))[: len(part)])
    return np.concatenate(found, dtype=float)


def log_r0(likelihood: Likelihood, at: Float[np.ndarray, " p"]) -> Derived | None:
    """The logarithm of R0 and its gradient, or None if the model has no R0 at these coordinates.

    It is None with many unknowns too, since it takes an eigenvalue of all the places for each.

    The gradient only steers a profile or scales an interval. Differences are exact enough for
    that, and save compiling the derivative of the whole next-generation analysis.
    """
    unknowns = likelihood.unknowns
    if unknowns.are_many:
        return None
    size = unknowns.layout.size
    upper = unknowns.box[1]

    def derived(point: Float[np.ndarray, " p"]) -> tuple[float, Float[np.ndarray, " p"]]:
        steps = np.where(point + _DIFFERENCE < upper, _DIFFERENCE, -_DIFFERENCE)
        points = np.vstack([point, point + np.diag(steps)[:size]])
        numbers = r0_at(likelihood, unknowns.values(points))
        logarithms = np.log(np.where(numbers > 0, numbers, np.nan))
        gradient = np.zeros_like(point)
        gradient[:size] = (logarithms[1:] - logarithms[0]) / steps[:size]
        return logarithms[0], gradient

    try:
        centre, gradient = derived(at)
    except InputError:
        return None
    return derived if np.isfinite(centre + gradient.sum()) else None
