"""R0 as a function of what is estimated."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..analysis.r0 import r0
from ..errors import InputError
from ..model.problem import Problem
from ..model.spec import Layout
from .likelihood import Likelihood
from .profile import Derived

_DIFFERENCE = 1e-6


@eqx.filter_jit
def _r0(problem: Problem, layout: Layout, values: Float[Any, " size"]) -> Float[Array, ""]:
    return r0(problem.set(layout.unpack(values)))


def log_r0(likelihood: Likelihood, at: Float[np.ndarray, " p"]) -> Derived | None:
    """The logarithm of R0 and its gradient, or None if the model has no R0 at these coordinates.

    The gradient only steers a profile or scales an interval. Differences are exact enough for
    that, and save compiling the derivative of the whole next-generation analysis.
    """
    problem, unknowns = likelihood.model.problem, likelihood.unknowns
    layout, upper = unknowns.layout, unknowns.box[1]

    def value(point: Float[np.ndarray, " p"]) -> float:
        number = float(_r0(problem, layout, unknowns.values(point)[: layout.size]))
        return np.log(number) if number > 0 else np.nan

    def derived(point: Float[np.ndarray, " p"]) -> tuple[float, Float[np.ndarray, " p"]]:
        centre, gradient = value(point), np.zeros_like(point)
        for index in range(unknowns.layout.size):
            step = _DIFFERENCE if point[index] + _DIFFERENCE < upper[index] else -_DIFFERENCE
            gradient[index] = (value(point + step * np.eye(len(point))[index]) - centre) / step
        return centre, gradient

    try:
        centre, gradient = derived(at)
    except InputError:
        return None
    return derived if np.isfinite(centre + gradient.sum()) else None
