"""The scale of values whose bounds are far wider than the model can bear.

With mass action in a population of 1e9, a contact rate is about 1e-9. Between the bounds 0 and 1,
nearly every value then gives an epidemic that is over in a microsecond and cannot be integrated.
Trying each power of ten shows where the values lie that the search should start from.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from .blocks import BLOCK
from .likelihood import Likelihood
from .unknowns import Unknowns

# Enough for rates of some tens in each reporting period.
_SUBSTEPS = 8
_FACTORS = 10.0 ** -np.arange(2 * BLOCK)
# A range is narrowed only if no more than this share of it can be integrated.
_USABLE_SHARE = 1e-3


def rescaled(likelihood: Likelihood) -> tuple[Likelihood, Unknowns]:
    """The likelihood in coordinates that suit the model, and the ranges in which to start.

    The bounds of the fit stay as they are. Nothing changes if the model runs in much of them.
    """
    unknowns = likelihood.unknowns
    runs = np.isfinite(_costs(likelihood, unknowns.scattered(BLOCK)))
    # Among many unknowns some are always out of range at random, so the guess must speak for all.
    if runs.mean() > 0.25 or (unknowns.are_many and runs[0]):
        return likelihood, unknowns
    positive = np.flatnonzero(unknowns.logarithmic[: unknowns.layout.size])
    anchor = _anchor(likelihood, positive)
    if anchor is None:
        return likelihood, unknowns
    top = unknowns.values(unknowns.finite_box[1])
    upper = unknowns.upper.copy()
    guess = unknowns.guess.copy()
    for position in positive:
        points = _ladder(unknowns, anchor, np.array([position]))
        costs = _costs(likelihood, points)
        largest = points[np.isfinite(costs), position].max(initial=anchor[position])
        if 0 < largest <= _USABLE_SHARE * top[position]:
            upper[position] = 10 * largest
            if guess[position] > largest:
                guess[position] = min(points[costs.argmin(), position], largest)
    narrowed = unknowns.narrowed(upper, guess)
    scaled = replace(narrowed, upper=unknowns.upper)
    model = likelihood.model._replace(unknowns=scaled.without_spreads())
    priors = likelihood.priors._replace(unknowns=scaled)
    return replace(likelihood, model=model, unknowns=scaled, priors=priors), narrowed


def _anchor(likelihood: Likelihood, positive: np.ndarray) -> Float[np.ndarray, " p"] | None:
    """A point at which the model runs: the guess with one value made smaller, or else with all."""
    unknowns = likelihood.unknowns
    singly = () if unknowns.are_many else positive[:, None]
    for lowered in (*singly, positive):
        points = _ladder(unknowns, unknowns.guess, lowered)
        costs = _costs(likelihood, points)
        if np.isfinite(costs).any():
            return points[costs.argmin()]
    return None


def _ladder(
    unknowns: Unknowns, point: Float[np.ndarray, " p"], lowered: np.ndarray
) -> Float[np.ndarray, "rungs p"]:
    """The point, with the `lowered` values at each power of ten below the top of their range."""
    top = unknowns.values(unknowns.finite_box[1])
    points = np.tile(point, (len(_FACTORS), 1))
    points[:, lowered] = np.maximum(_FACTORS[:, None] * top[lowered], unknowns.lower[lowered])
    return points


def _costs(likelihood: Likelihood, points: Float[np.ndarray, "n p"]) -> Float[np.ndarray, " n"]:
    # The usual offset would round the lowest rungs to 0.
    unknowns = likelihood.unknowns
    fine = replace(
        unknowns, offset=np.where(unknowns.lower == 0, _FACTORS[-1], 1) * unknowns.offset
    )
    return replace(likelihood, unknowns=fine).cost(fine.coordinates(points), _SUBSTEPS)
