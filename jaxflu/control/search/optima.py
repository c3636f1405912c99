"""Which of two solves of a problem is the better, and the list of the optima that were found."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ...model.arrays import library
from ...model.base import replaced
from ..solution import MOST_OPTIMA, Solved

# Optima whose objectives differ by less than this share of the cost count as one.
SAME_OPTIMUM = 1e-4
# A later solve must be better by this share, so that a guess that was the optimum is kept.
_BETTER = 1e-7
# Two optima within this share of the cost may differ only in the timing of their pulses.
_NEAR_TIE = 5e-3


class Standing(NamedTuple):
    """What ranks a solve among others. Its fields are as in `Solved`, on the host or traced."""

    merit: Float[Array, ""]
    cost_scale: Float[Array, ""]
    # The objective of each optimum, the best first, padded with infinity.
    optima: Float[Array, " optima"]

    @classmethod
    def of(cls, solved: Solved) -> "Standing":
        """The standing of a solve."""
        return cls(merit=solved.merit, cost_scale=solved.cost_scale, optima=solved.solution._optima)


def compared(first: Standing, second: Standing, maximize: bool) -> tuple[Bool[Array, ""], Standing]:
    """Whether the second wins, and the winner's standing with the optima of both."""
    xp = library(first.merit, second.merit)
    sign = -1.0 if maximize else 1.0
    margin = _BETTER * second.cost_scale
    wins = second.merit < first.merit - margin
    best = Standing(*(xp.where(wins, b, a) for a, b in zip(first, second, strict=True)))
    known = xp.concatenate([first.optima, second.optima])
    own = best.optima[0]
    # A solve that is better only by rounding is not kept, and so neither is its objective.
    tied = xp.abs(xp.where(xp.isfinite(own), own, 0.0) - known) <= margin
    known = xp.where(tied & xp.isfinite(own), own, known)
    costs = xp.sort(xp.where(xp.isfinite(known), sign * known, np.inf))
    finite = xp.where(xp.isfinite(costs), costs, 0.0)
    sizes = xp.maximum(best.cost_scale, xp.abs(finite))
    repeated = xp.diff(finite, prepend=-np.inf) <= SAME_OPTIMUM * sizes
    costs = xp.sort(xp.where(repeated, np.inf, costs))[:MOST_OPTIMA]
    return wins, best._replace(optima=xp.where(xp.isfinite(costs), sign * costs, np.inf))


def has_near_tie(optima: ArrayLike, cost_scale: float) -> bool:
    """Whether the second of a `Standing`'s optima is hardly dearer than the first."""
    first, second = np.asarray(optima)[:2]
    return bool(np.isfinite(second) and abs(second - first) <= _NEAR_TIE * cost_scale)


def with_spread(solved: Solved) -> Solved:
    """The solve, or a batch of them, with the check of how far its optima differ."""
    optima = solved.solution._optima
    xp = library(optima)
    best = xp.where(xp.isfinite(optima[..., :1]), optima[..., :1], 0.0)
    spread = xp.ptp(xp.where(xp.isfinite(optima), optima, best), axis=-1) / solved.cost_scale
    checks = solved.solution.checks | {"spread": spread}
    return solved._replace(solution=replaced(solved.solution, checks=checks))
