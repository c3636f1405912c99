"""How much of its final value a recent report holds, as earlier releases of the table show.

A row is compared with earlier rows as they stood at its age. Their final values are their present
ones, made up for their own shortfall, as in the chain ladder of insurers. Each group has a ratio
of its own, which is drawn toward that of all groups as far as its evidence is weak.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

# In periods. Older rows count as final.
_OLDEST = 60
# The weight of a comparison falls e-fold with this many more recent ones.
_MEMORY = 8.0
# The scatter of all groups counts in that of each as this many comparisons.
_BORROWED = 2.0
# Counts far below this show too little of any scatter beyond that of chance.
_TELLING_COUNT = 20.0
_LEAST_SHARE = 1e-3
_LARGEST_RATIO = 1.5


class Shortfall(NamedTuple):
    """A report is expected to hold `share` of the final value."""

    share: Float[np.ndarray, "*groups times"]
    # Of the share, relative to its square, beyond what chance gives a count.
    variance: Float[np.ndarray, "*groups times"]

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Shortfall":
        return cls(np.ones(shape), np.zeros(shape))


def learn_shortfall(
    tables: Float[np.ndarray, "releases groups times"], ages: Int[np.ndarray, "releases times"]
) -> Shortfall:
    """The shortfall of the last of the tables, which are those of `History`."""
    found = Shortfall.none(tables.shape[1:])
    final = tables[-1].copy()
    are_counts = not (np.nan_to_num(final) % 1).any()
    for time in np.flatnonzero(ages[-1] <= _OLDEST):
        alike = ages[:-1, :time] == ages[-1, time]
        earlier = np.flatnonzero(alike.any(axis=0) & (ages[-1, :time] > ages[-1, time]))
        releases = len(alike) - 1 - alike[::-1, earlier].argmax(axis=0) if earlier.size else earlier
        then = tables[releases, :, earlier].T
        usable = (then >= 0) & (final[:, earlier] > 0)
        if usable.any():
            seen = usable.any(axis=0)
            recency = np.exp(-(np.cumsum(seen[::-1])[::-1] - 1) / _MEMORY)
            share, variance = _pooled_ratio(
                np.where(usable, then, 0.0),
                np.where(usable, final[:, earlier], 1.0),
                usable * recency,
                are_counts,
            )
        elif time:
            # A row is no more complete than the one before it.
            share = found.share[:, time - 1]
            variance = found.variance[:, time - 1]
        else:
            continue
        found.share[:, time] = share
        found.variance[:, time] = variance
        final[:, time] /= share
    return found


def _pooled_ratio(
    early: Float[np.ndarray, "groups rows"],
    final: Float[np.ndarray, "groups rows"],
    weights: Float[np.ndarray, "groups rows"],
    are_counts: bool,
) -> tuple[Float[np.ndarray, " groups"], Float[np.ndarray, " groups"]]:
    """Each group's ratio of early to final values, and the relative variance of its next one."""
    # One report that was far too high must not outweigh all the others, as one far too low cannot.
    ratios = np.minimum(early / final, _LARGEST_RATIO + are_counts * _TELLING_COUNT / final)
    overall = np.sum(weights * ratios * final) / np.sum(weights * final)
    # As if each case were reported in time, or not, by chance.
    chance = are_counts * abs(overall * (1 - overall)) / final
    telling = weights * (final / (final + _TELLING_COUNT * are_counts)) ** 2
    scatter = _scatter(ratios, chance, telling, unknown=(1 - overall) ** 2 / 4)

    precisions = weights / (chance + scatter[:, None] + 1e-12)
    errors = 1 / (precisions.sum(axis=1) + 1e-12)
    own = errors * (precisions * ratios).sum(axis=1)
    between = _between(own, errors)
    centre = np.average(own, weights=1 / (errors + between))
    trust = between / (errors + between)
    share = np.maximum(centre + trust * (own - centre), _LEAST_SHARE)
    uncertainty = trust * errors + (1 - trust) ** 2 / np.sum(1 / (errors + between))
    return share, (scatter + uncertainty) / share**2


def _between(own: Float[np.ndarray, " groups"], errors: Float[np.ndarray, " groups"]) -> float:
    """The likeliest variance among the groups' true ratios, given the variance of each estimate."""
    choices = np.geomspace(1e-8, 1, 60)
    variances = errors + choices[:, None]
    centres = np.sum(own / variances, axis=1) / np.sum(1 / variances, axis=1)
    costs = np.sum((own - centres[:, None]) ** 2 / variances + np.log(variances), axis=1)
    return float(choices[costs.argmin()])


def _scatter(
    ratios: Float[np.ndarray, "groups rows"],
    chance: Float[np.ndarray, "groups rows"],
    weights: Float[np.ndarray, "groups rows"],
    unknown: float,
) -> Float[np.ndarray, " groups"]:
    """The variance of each group's ratios beyond chance; `unknown` if none has two of them."""
    total = weights.sum(axis=1) + 1e-100
    means = (weights * ratios).sum(axis=1) / total
    freedom = total - (weights**2).sum(axis=1) / total
    squares = (weights * (ratios - means[:, None]) ** 2).sum(axis=1)
    excess = np.maximum(squares - freedom * (weights * chance).sum(axis=1) / total, 0.0)
    several = np.count_nonzero(weights, axis=1) > 1
    usual = np.median(excess[several] / freedom[several]) if several.any() else unknown
    return (excess + _BORROWED * usual) / (freedom + _BORROWED)
