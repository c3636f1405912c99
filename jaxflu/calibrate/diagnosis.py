"""Whether a fit can be trusted, and what deserves a second look, in plain words."""

import numpy as np

from ..errors import shorten
from . import curvature
from .intervals import Uncertainty
from .likelihood import Likelihood
from .observations import has_trials
from .posterior import (
    ADVISED_RHAT,
    FEWEST_EFFECTIVE,
    LARGEST_RHAT,
    TOLERABLE_ERROR,
    WANTED_SIZE,
    Posterior,
)
from .profile import THRESHOLD
from .search import WANTED_ERROR, Optimum

CONVERGED = "converged"
# A step that would gain less than this moves no estimate by 1% of its standard error.
_SETTLED = 5e-5
_TOLERABLE_ERROR = 1e-2
# Both in standard errors.
_PROBE = 0.05
_TOLERABLE_SHIFT = 0.02
_MOST_LISTED = 12
_INACCURATE = (
    "not converged: the fitted model could not be integrated accurately. Look for a rate far "
    "faster than the reports, or one that jumps with a compartment's value."
)

Summaries = dict[str, dict[str, float]]


def status(likelihood: Likelihood, found: Uncertainty) -> str:
    """Of the best fit and its intervals."""
    best = found.optimum.best
    error = found.optimum.integration_error
    if not error <= _TOLERABLE_ERROR:
        return _INACCURATE
    if _gradient_misleads(likelihood, found.optimum):
        return (
            "not converged: the gradient misses a jump in the model, such as that of "
            "where(I > 100, a, b). Smooth the jump, with tanh((I - 100)/10), say."
        )
    if not best.remaining <= _SETTLED or found.improvable:
        return (
            "not converged: the likelihood was still rising when the search ended. Estimate "
            "fewer values, narrow their bounds or give priors."
        )
    return _about_means(likelihood, best.score.means)


def posterior_status(
    likelihood: Likelihood, found: Uncertainty, posterior: Posterior, summaries: Summaries
) -> str:
    """Of the draws, by the measures of Vehtari and others (2021) and Betancourt (2017)."""
    accurate = found.optimum.integration_error <= _TOLERABLE_ERROR
    if not (accurate and posterior.integration_error <= TOLERABLE_ERROR):
        return _INACCURATE
    if (impossible := _about_means(likelihood, found.optimum.best.score.means)) != CONVERGED:
        return impossible
    worst = max(summaries, key=lambda name: summaries[name]["rhat"])
    fewest = min(summaries, key=lambda name: summaries[name]["ess"])
    faults = []
    if count := int(posterior.run.diverging.sum()):
        faults.append(f"the sampler had {count} divergence{'s' * (count > 1)}")
    if not summaries[worst]["rhat"] <= LARGEST_RHAT:
        faults.append(f"the chains disagree: rhat of {worst} is {summaries[worst]['rhat']:.3g}")
    elif not summaries[fewest]["ess"] >= FEWEST_EFFECTIVE:
        faults.append(f"the ess of {fewest} is only {summaries[fewest]['ess']:.0f}")
    if not faults:
        return CONVERGED
    return (
        f"not converged: {', and '.join(faults)}. The pair plot shows where the posterior has a "
        "narrow ridge, a cliff or several modes. Give priors or narrower bounds to the values "
        "involved, or hold one of them fixed."
    )


def posterior_cautions(
    likelihood: Likelihood, found: Uncertainty, posterior: Posterior, summaries: Summaries
) -> list[str]:
    unknowns = likelihood.unknowns
    best = found.optimum.best
    messages = _about_flat(likelihood, found)
    messages += about_mixing(summaries)
    if not best.remaining <= _SETTLED:
        messages.append("The search for the mode had not settled: rely on the draws instead.")
    values = unknowns.values(best.coordinates)
    for row in range(unknowns.layout.size):
        if values[row] in (unknowns.lower[row], unknowns.upper[row]) and values[row] != 0:
            messages.append(
                f"The posterior of {unknowns.names[row]} is cut off by its bound, {values[row]:g}. "
                "Widen the bound if it is not a true limit."
            )
    if posterior.r0 is not None and (undefined := np.isnan(posterior.r0).mean()):
        messages.append(f"R0 is not defined for {undefined:.1%} of the draws, so it is left out.")
    return messages


def about_mixing(summaries: Summaries) -> list[str]:
    """Chains that fall short of the advice of Vehtari and others (2021), but may still be used."""
    messages = []
    worst = max(summaries, key=lambda name: summaries[name]["rhat"])
    if ADVISED_RHAT < (rhat := summaries[worst]["rhat"]) <= LARGEST_RHAT:
        messages.append(
            f"The rhat of {worst} is {rhat:.3f}, over the advised {ADVISED_RHAT}: the chains do "
            "not quite agree. Compare with another --seed, or give priors."
        )
    if FEWEST_EFFECTIVE <= (size := min(each["ess"] for each in summaries.values())) < WANTED_SIZE:
        messages.append(f"The draws are worth only {size:.0f} independent ones.")
    fewest = min(summaries, key=lambda name: summaries[name]["ess_tail"])
    if (tail := summaries[fewest]["ess_tail"]) < FEWEST_EFFECTIVE:
        messages.append(
            f"The tail ess of {fewest} is only {tail:.0f}, under the advised {FEWEST_EFFECTIVE}, "
            "so the ends of its interval are imprecise."
        )
    return messages


def abridged(messages: list[str]) -> list[str]:
    """With many places, one fault may be reported for each of them."""
    if len(messages) <= _MOST_LISTED:
        return messages
    return [*messages[:_MOST_LISTED], f"There are {len(messages) - _MOST_LISTED} more like these."]


def _about_means(likelihood: Likelihood, means: np.ndarray) -> str:
    ceilings = likelihood.floored(np.full_like(means, np.inf))
    for entry in filter(has_trials, likelihood.entries):
        if ((means >= ceilings) & (likelihood.observed < 1))[entry.series].any():
            return (
                f"not converged: the model gives '{entry.name}' a share of 1 or more. With "
                "binomial noise the mean is the chance of success in one trial, not a count."
            )
    floors = likelihood.floored(np.full_like(means, -np.inf))
    impossible = (means <= floors) & (likelihood.observed > 0)
    for name, rows in zip(likelihood.names, impossible, strict=True):
        if rows.any():
            return (
                f"not converged: the model gives '{name}' a mean of 0 or less where the data are "
                "above 0. Add a baseline to it, or let the epidemic begin earlier with --start."
            )
    return CONVERGED


def misses_a_jump(likelihood: Likelihood, optimum: Optimum) -> bool:
    return not optimum.integration_error <= WANTED_ERROR or _gradient_misleads(likelihood, optimum)


def _gradient_misleads(likelihood: Likelihood, optimum: Optimum) -> bool:
    """Whether the cost beside the estimate has another slope than its gradient says.

    Differentiation does not see that a compartment reaches a threshold sooner or later.
    """
    at, score, _ = optimum.best
    lower, upper = likelihood.unknowns.box
    steps = _PROBE / np.sqrt(np.maximum(np.diag(score.information), 1.0))
    steps *= (lower < at - steps) & (at + steps < upper)
    points = np.concatenate([at + np.diag(steps), at - np.diag(steps)])
    above, below = np.split(likelihood.cost(points, optimum.substeps), 2)
    defined = np.isfinite(above + below)
    missed = (above[defined] - below[defined]) / 2 - (score.gradient * steps)[defined]
    return bool((np.abs(missed) > _PROBE * _TOLERABLE_SHIFT).any())


def cautions(likelihood: Likelihood, found: Uncertainty) -> list[str]:
    unknowns = likelihood.unknowns
    optimum = found.optimum
    values = unknowns.values(optimum.best.coordinates)
    flat = curvature.unidentified(optimum)
    messages = _about_flat(likelihood, found)
    flat[unknowns.layout.size :] = False
    scales = likelihood.priors.scales
    for row, name in enumerate(unknowns.names):
        bounds = (unknowns.lower[row], unknowns.upper[row])
        if row >= unknowns.layout.size:
            messages += _about_spread(name, values[row], bounds)
        elif scales[row] and values[row] == 0:
            messages.append(
                f"{name} is 0: the values that it spreads differ no more than chance explains. "
                "Their intervals take that for certain; --uncertainty posterior does not."
            )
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


def _about_flat(likelihood: Likelihood, found: Uncertainty) -> list[str]:
    unknowns = likelihood.unknowns
    flat = curvature.unidentified(found.optimum)
    # Near 0, the logarithm of a scale has no effect.
    flat = (flat & ~likelihood.priors.scales)[: unknowns.layout.size]
    if not (names := [unknowns.names[row] for row in np.flatnonzero(flat)]):
        return []
    return [
        f"The data cannot identify {shorten(', '.join(names), 400)}: other values fit just as "
        f"well. Hold {'one of them' if len(names) > 1 else 'it'} fixed, or give a prior."
    ]


def _about_spread(name: str, value: float, bounds: tuple[float, float]) -> list[str]:
    if name.endswith(".k") and value >= 0.01 * bounds[1]:
        return [f"{name} is {value:.3g}: the counts scatter no more than Poisson noise would."]
    if name.endswith(".sigma") and value == bounds[0]:
        return [f"{name} sits on its lower bound: the model matches the data without noise."]
    return [f"{name} sits on a bound, {value:g}: the model misses the data."] * (value in bounds)


def _about_rivals(likelihood: Likelihood, found: Uncertainty) -> list[str]:
    """A warning if a start ended at a fit that is as good within the noise, but far away."""
    best = found.optimum.best
    rivals = found.optimum.rivals
    close = (rivals.score.cost < best.score.cost + THRESHOLD**2 / 2) & (rivals.remaining < _SETTLED)
    offsets = (rivals.coordinates - best.coordinates) / np.sqrt(np.diag(found.covariance))
    distances = np.abs(offsets) * close[:, None]
    if distances.max() < 1:
        return []
    descent, row = np.unravel_index(distances.argmax(), distances.shape)
    value = likelihood.unknowns.values(rivals.coordinates[descent])[row]
    return [
        f"A second fit, with {likelihood.unknowns.names[row]} = {value:.4g}, is about as likely. "
        "Bounds or priors can tell them apart."
    ]
