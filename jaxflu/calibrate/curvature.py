"""The normal approximation to the estimate's distribution, in the search coordinates."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import chdtri

from .likelihood import Likelihood
from .search import Optimum

_DIFFERENCE = 1e-5


def covariance(likelihood: Likelihood, optimum: Optimum) -> Float[np.ndarray, "p p"]:
    """The inverse Hessian of the cost. A flat direction gets the variance that its bounds allow."""
    at = optimum.best.coordinates
    lower, upper = likelihood.unknowns.box
    information = optimum.best.score.information
    # Differences of the exact gradient reuse the compiled code.
    steps = np.diag(_DIFFERENCE / np.sqrt(np.maximum(1e-4 * np.diag(information), 1.0)))
    points = np.clip(np.concatenate([at + steps, at - steps]), lower, upper)
    score = likelihood.score(points, optimum.substeps)
    above, below = np.split(score.gradient, 2)
    right, left = np.split(points, 2)
    hessian = (above - below) / np.diag(right - left)[:, None]
    hessian = (hessian + hessian.T) / 2
    # On a bound or a ridge the Hessian need not be positive, but the information always is.
    on_bound = ((at <= lower) | (at >= upper)).any()
    usable = np.isfinite(score.cost).all() and np.linalg.eigvalsh(hessian).min() > 0
    # Differences of differences would be mostly rounding.
    usable = usable and not likelihood.model.by_differences
    curvatures, axes = np.linalg.eigh(hessian if usable and not on_bound else information)
    uniform = 12 / (np.abs(axes).T @ np.minimum(upper - lower, 20.0)) ** 2
    return axes / np.maximum(curvatures, uniform) @ axes.T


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
    variances, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(np.maximum(variances, 0))
    kept = np.empty((0, len(at)))
    tried = 0
    shrink = 1.0
    batch = int(np.clip(count, 64, 1024))
    while len(kept) < count:
        points = at + shrink * rng.standard_normal((64 * batch, len(at))) @ root.T
        inside = ((points >= lower) & (points <= upper)).all(axis=1)
        # With many values on their bounds, hardly a draw is inside, so they are moved there.
        points = points[inside] if inside.any() else np.clip(points, lower, upper)
        points = points[:batch]
        costs = likelihood.score(points, optimum.substeps).cost
        plausible = costs <= ruled_out
        kept = np.concatenate([kept, points[plausible]])
        tried = tried + len(points)
        shrink *= 1.0 if plausible.mean() > 0.05 else 0.5
    return kept[:count], 1 - len(kept) / tried
