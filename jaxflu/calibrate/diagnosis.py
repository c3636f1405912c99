"""Whether a fit can be trusted, and what deserves a second look, in plain words."""

import numpy as np

from . import curvature
from .intervals import Uncertainty
from .likelihood import Likelihood
from .profile import THRESHOLD

CONVERGED = "converged"
# A step that would gain less than this moves no estimate by 1% of its standard error.
_SETTLED = 5e-5
_TOLERABLE_ERROR = 1e-2
# Both in standard errors.
_PROBE, _TOLERABLE_SHIFT = 0.05, 0.02


def status(likelihood: Likelihood, found: Uncertainty) -> str:
    best, error = found.optimum.best, found.optimum.integration_error
    if not error <= _TOLERABLE_ERROR:
        return (
            "not converged: the fitted model could not be integrated accurately. Look for a rate "
            "far faster than the reports, or one that jumps with a compartment's value."
        )
    if _gradient_misleads(likelihood, found):
        return (
            "not converged: the gradient misses a jump in the model, such as that of "
            "where(I > 100, a, b). Smooth the jump, with tanh((I - 100)/10), say."
        )
    if not best.remaining <= _SETTLED or found.improvable:
        return (
            "not converged: the likelihood was still rising when the search ended. Estimate "
            "fewer values, narrow their bounds or give priors."
        )
    floors = likelihood.floored(np.full_like(best.score.means, -np.inf))
    impossible = (best.score.means <= floors) & (likelihood.observed > 0)
    for name, rows in zip(likelihood.names, impossible, strict=True):
        if rows.any():
            return (
                f"not converged: the model gives '{name}' a mean of 0 or less where the data are "
                "above 0. Add a baseline to it, or let the epidemic begin earlier with --start."
            )
    return CONVERGED


def _gradient_misleads(likelihood: Likelihood, found: Uncertainty) -> bool:
    """Whether the cost beside the estimate has another slope than its gradient says.

    Differentiation does not see that a compartment reaches a threshold sooner or later.
    """
    (at, score, _), (lower, upper) = found.optimum.best, likelihood.unknowns.box
    steps = _PROBE / np.sqrt(np.maximum(np.diag(score.information), 1.0))
    steps *= (lower < at - steps) & (at + steps < upper)
    points = np.concatenate([at + np.diag(steps), at - np.diag(steps)])
    above, below = np.split(likelihood.score(points, found.optimum.substeps).cost, 2)
    defined = np.isfinite(above + below)
    missed = (above[defined] - below[defined]) / 2 - (score.gradient * steps)[defined]
    return bool((np.abs(missed) > _PROBE * _TOLERABLE_SHIFT).any())


def cautions(likelihood: Likelihood, found: Uncertainty) -> list[str]:
    unknowns, optimum = likelihood.unknowns, found.optimum
    values = unknowns.values(optimum.best.coordinates)
    flat = curvature.unidentified(optimum)
    flat[unknowns.layout.size :] = False
    messages = []
    if flat.any():
        names = ", ".join(np.array(unknowns.names)[flat])
        messages.append(
            f"The data cannot identify {names}: other values fit just as well. Hold "
            f"{'one of them' if flat.sum() > 1 else 'it'} fixed, or give a prior."
        )
    for row, name in enumerate(unknowns.names):
        bounds = (unknowns.lower[row], unknowns.upper[row])
        if row >= unknowns.layout.size:
            messages += _about_spread(name, values[row], bounds)
        elif flat[row]:
            continue
        elif values[row] in bounds:
            side = "lower" if values[row] == bounds[0] else "upper"
            messages.append(
                f"{name} sits on its {side} bound, {values[row]:g}. The other estimates and "
                "their intervals depend on that bound; widen it if it is not a true limit."
            )
        elif found.open[row].all():
            messages.append(f"The data cannot identify {name}: its interval reaches both bounds.")
        elif found.open[row].any():
            end = int(found.open[row].argmax())
            messages.append(
                f"The data identify {name} from {('above', 'below')[end]} only: its interval "
                f"reaches the {('lower', 'upper')[end]} bound, {bounds[end]:g}."
            )
    for name, unsure in zip([*unknowns.names, "R0"], found.unsure, strict=False):
        if unsure.any():
            messages.append(f"The profile of {name} broke off, so its interval may be too narrow.")
    return messages + ([] if flat.any() else _about_rivals(likelihood, found))


def _about_spread(name: str, value: float, bounds: tuple[float, float]) -> list[str]:
    if name.endswith(".k") and value >= 0.01 * bounds[1]:
        return [f"{name} is {value:.3g}: the counts scatter no more than Poisson noise would."]
    if name.endswith(".sigma") and value == bounds[0]:
        return [f"{name} sits on its lower bound: the model matches the data without noise."]
    return [f"{name} sits on a bound, {value:g}: the model misses the data."] * (value in bounds)


def _about_rivals(likelihood: Likelihood, found: Uncertainty) -> list[str]:
    """A warning if a start ended at a fit that is as good within the noise, but far away."""
    best, rivals = found.optimum.best, found.optimum.rivals
    close = (rivals.score.cost < best.score.cost + THRESHOLD**2 / 2) & (rivals.remaining < _SETTLED)
    offsets = (rivals.coordinates - best.coordinates) / np.sqrt(np.diag(found.covariance))
    distances = np.abs(offsets) * close[:, None]
    if distances.max() < 1:
        return []
    lane, row = np.unravel_index(distances.argmax(), distances.shape)
    value = likelihood.unknowns.values(rivals.coordinates[lane])[row]
    return [
        f"A second fit, with {likelihood.unknowns.names[row]} = {value:.4g}, is about as likely. "
        "Bounds or priors can tell them apart."
    ]
