"""The normal approximation to the estimate's distribution, in the search coordinates."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import chdtri

from .likelihood import Likelihood
from .search import Optimum

_DIFFERENCE = 1e-5


def covariance(likelihood: Likelihood, optimum: Optimum) -> Float[np.ndarray, "p p"]:
    """The inverse Hessian of the cost. A flat direction gets the variance that its bounds allow."""
    lower, upper = likelihood.unknowns.box
    curvatures, axes = np.linalg.eigh(_hessian(likelihood, optimum))
    uniform = 12 / (np.abs(axes).T @ np.minimum(upper - lower, 20.0)) ** 2
    return axes / np.maximum(curvatures, uniform) @ axes.T


def _hessian(likelihood: Likelihood, optimum: Optimum) -> Float[np.ndarray, "p p"]:
    """Or the information, which is always positive, as a Hessian on a bound or a ridge is not."""
    at = optimum.best.coordinates
    lower, upper = likelihood.unknowns.box
    information = optimum.best.score.information
    on_bound = ((at <= lower) | (at >= upper)).any()
    # Differences of differences would be mostly rounding.
    if on_bound or likelihood.model.by_differences or likelihood.unknowns.are_many:
        return information
    # Differences of the exact gradient reuse the compiled code.
    steps = np.diag(_DIFFERENCE / np.sqrt(np.maximum(1e-4 * np.diag(information), 1.0)))
    points = np.clip(np.concatenate([at + steps, at - steps]), lower, upper)
    score = likelihood.score(points, optimum.substeps)
    above, below = np.split(score.gradient, 2)
    right, left = np.split(points, 2)
    hessian = (above - below) / np.diag(right - left)[:, None]
    hessian = (hessian + hessian.T) / 2
    usable = np.isfinite(score.cost).all() and np.linalg.eigvalsh(hessian).min() > 0
    return hessian if usable else information


def at_fixed_scales(
    likelihood: Likelihood, covariance: Float[np.ndarray, "p p"]
) -> Float[np.ndarray, "p p"]:
    """The covariance if the scales of the priors are known. With them it is far from normal."""
    scales = likelihood.priors.scales
    if not scales.any():
        return covariance
    shared = covariance[scales]
    left = covariance - shared.T @ np.linalg.solve(shared[:, scales], shared)
    return np.where(scales | scales[:, None], 0.0, left)


def unidentified(optimum: Optimum) -> Bool[np.ndarray, " p"]:
    """The unknowns that can move, alone or together, with no effect on the fit."""
    curvatures, axes = np.linalg.eigh(optimum.best.score.information)
    flat = curvatures < 1e-6 + 1e-14 * curvatures.max()
    return np.linalg.norm(axes[:, flat], axis=1) > 0.03


def draw(
    likelihood: Likelihood,
    optimum: Optimum,
    covariance: Float[np.ndarray, "p p"],
    count: int,
    rng: np.random.Generator,
) -> tuple[Float[np.ndarray, "count p"], float]:
    """Normal draws within the bounds, and the share left out because the data rule them out."""
    at = optimum.best.coordinates
    lower, upper = likelihood.unknowns.box
    ruled_out = optimum.best.score.cost + chdtri(len(at), 1e-6) / 2
    variances, axes = np.linalg.eigh(at_fixed_scales(likelihood, covariance))
    root = axes * np.sqrt(np.maximum(variances, 0)) * ~likelihood.priors.scales[:, None]
    surplus = 1 if likelihood.unknowns.are_many else 64
    kept = np.empty((0, len(at)))
    tried = 0
    shrink = 1.0
    batch = int(np.clip(count, 64, 1024))
    while len(kept) < count:
        points = at + shrink * rng.standard_normal((surplus * batch, len(at))) @ root.T
        inside = ((points >= lower) & (points <= upper)).all(axis=1)
        # With many values on their bounds, hardly a draw is inside, so they are moved there.
        points = points[inside] if inside.sum() * surplus >= 64 else np.clip(points, lower, upper)
        points = points[:batch]
        costs = likelihood.cost(points, optimum.substeps)
        plausible = costs <= ruled_out
        kept = np.concatenate([kept, points[plausible]])
        tried = tried + len(points)
        shrink *= 1.0 if plausible.mean() > 0.05 else 0.5
    return kept[:count], 1 - len(kept) / tried
