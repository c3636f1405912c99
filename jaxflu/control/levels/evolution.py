"""A search among schedules that are too many to list.

Several small populations breed apart, so that they settle in different valleys, and at last
together: the island model of Whitley, Rana and Heckendorn (1999), J. Comput. Inf. Technol. 7.
The random numbers are seeded, so a search always gives the same answer.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from .schedules import Rules, Schedules

Judge: TypeAlias = Callable[[Schedules], Float[np.ndarray, " count"]]

_ISLANDS = 8
_SURVIVORS = 12
_CHILDREN = 512
# Generations without a gain after which a population has settled.
_PATIENCE = 6


class Ranked(NamedTuple):
    """Distinct schedules, the best first."""

    schedules: Schedules
    merits: Float[np.ndarray, " count"]


def best_of(count: int, *parts: Ranked) -> Ranked:
    schedules, merits = (np.concatenate(leaves) for leaves in zip(*parts, strict=True))
    kept: dict[bytes, int] = {}
    for index in np.argsort(merits, kind="stable"):
        kept.setdefault(schedules[index].tobytes(), index)
        if len(kept) == count:
            break
    return Ranked(schedules[list(kept.values())], merits[list(kept.values())])


def evolved(rules: Rules, judge: Judge, seeds: Schedules, budget: int, count: int) -> Ranked:
    """The best `count` that were met in judging about `budget` schedules. Half of the islands
    begin from the `seeds`, and the rest from random schedules."""
    random = np.random.default_rng(0)
    children = int(np.clip(budget // (20 * _ISLANDS), 32, _CHILDREN))
    best = best_of(count, Ranked(seeds, judge(seeds)))

    def settled(population: Ranked, survivors: int, children: int, budget: int) -> Ranked:
        nonlocal best
        idle = 0
        for _ in range(max(budget // children, 1)):
            young = rules.mended(_bred(random, rules, population.schedules, children))
            judged = Ranked(young, judge(young))
            before = population.merits[0]
            best = best_of(count, best, judged)
            population = best_of(survivors, population, judged)
            idle = 0 if population.merits[0] < before else idle + 1
            if idle >= _PATIENCE:
                break
        return population

    islands = []
    for island in range(_ISLANDS):
        founders = seeds[island // 2 :: _ISLANDS // 2]
        if island % 2 or not len(founders):
            founders = rules.mended(_random(random, rules, children))
        first = best_of(_SURVIVORS, Ranked(founders, judge(founders)))
        islands.append(settled(first, _SURVIVORS, children, budget // (2 * _ISLANDS)))
    everyone = _ISLANDS * _SURVIVORS
    together = settled(best_of(everyone, *islands), everyone, 4 * children, budget // 4)
    settled(best_of(_SURVIVORS, together), _SURVIVORS, 4 * children, budget // 4)
    return best


def _random(random: np.random.Generator, rules: Rules, count: int) -> Schedules:
    """Schedules of a few stretches each."""
    shape = (count, len(rules.tracks), rules.intervals)
    changes = random.random(shape) < random.uniform(0, 8, (count, 1, 1)) / rules.intervals
    levels = random.integers(rules.sizes[:, None], size=shape)
    return np.take_along_axis(levels, changes.cumsum(axis=2) % shape[2], 2).astype(rules.kind)


def _bred(random: np.random.Generator, rules: Rules, parents: Schedules, count: int) -> Schedules:
    """Each child is a parent with one change or a few. A limit such as a budget often allows a
    gain in one place only together with a loss in another."""
    children = parents[(len(parents) * random.random(count) ** 2).astype(int)]
    for share in (1.0, 0.55, 0.25, 0.1):
        rows = np.flatnonzero(random.random(count) < share)
        tracks = random.integers(len(rules.tracks), size=len(rows))
        mates = parents[random.integers(len(parents), size=len(rows)), tracks]
        children[rows, tracks] = _changed(random, rules, tracks, children[rows, tracks], mates)
    return children


def _changed(
    random: np.random.Generator,
    rules: Rules,
    tracks: np.ndarray,
    own: np.ndarray,
    mates: np.ndarray,
) -> np.ndarray:
    """Each row with a window of time set to one level, moved earlier or later, or taken from a
    mate. Windows tend to begin and end where the level changes."""
    count, intervals = own.shape
    times = np.arange(intervals)
    rows = np.arange(count)
    changes = (np.diff(own, axis=1, prepend=own[:, :1]) != 0).cumsum(axis=1)

    def lengths(most: float) -> np.ndarray:
        return np.exp(random.random(count) * np.log(most + 1)).astype(int)

    def a_change() -> np.ndarray:
        """The start of a stretch, or the end of the last."""
        return (changes < random.integers(changes[:, -1] + 2)[:, None]).sum(axis=1)

    def either_way(sizes: np.ndarray) -> np.ndarray:
        return sizes * random.choice([-1, 1], count)

    kind = random.choice(4, count, p=[0.35, 0.3, 0.2, 0.15])
    holds = rules.holds[tracks]
    anywhere = (kind != 1) & (random.random(count) < 0.5)
    one = np.where(anywhere, random.integers(intervals + 1, size=count), a_change())
    reach = np.where(kind == 1, lengths(intervals / 6), holds - 1 + lengths(intervals / 2))
    whole = (kind != 1) & (random.random(count) < 0.4)
    other = np.where(whole, a_change(), one + either_way(reach))
    shift = np.where(kind == 2, either_way(lengths(intervals / 8)), 0)
    first: np.ndarray = np.minimum(one, other) + np.minimum(shift, 0)
    last = np.maximum(one, other) + np.maximum(shift, 0)

    # Moving one change extends the stretch on its far side.
    extended = own[rows, np.clip(one - (other > one), 0, intervals - 1)]
    level = np.where(kind == 1, extended, random.integers(rules.sizes[tracks])).astype(own.dtype)
    moved = np.take_along_axis(own, np.clip(times - shift[:, None], 0, intervals - 1), axis=1)
    new = np.choose(np.maximum(kind - 1, 0)[:, None], [level[:, None], moved, mates])
    return np.where((first[:, None] <= times) & (times < last[:, None]), new, own)
