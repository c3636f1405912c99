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


def status(likelihood: Likelihood, found: Uncertainty) -> str:
    best, error = found.optimum.best, found.optimum.integration_error
    if not error <= _TOLERABLE_ERROR:
        return (
            "not converged: the fitted model could not be integrated accurately. Look for a rate "
            "far faster than the reports, or one that jumps with a compartment's value."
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
