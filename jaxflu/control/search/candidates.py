"""The guesses that a search hands on, and when two policies count as the same."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...model.arrays import library
from ...model.problem import Problem
from ..options import HostOrDevice
from ..solution import Solved
from ..transcription.program import Unknown
from .optima import SAME_OPTIMUM

# Two policies have met if they differ by less than this share.
_NEAR = 0.12
# The coarse steps may make a policy look cheaper than it is by this share.
_COARSE_ERROR = 5e-4


class Candidates(NamedTuple):
    """Guesses on a coarse grid, one for each start, with the most promising first."""

    unknown: Unknown
    # How many of the first are worth finishing.
    distinct: Int[Array, ""]
    # The starts that broke down. They follow the others, as they were.
    broken: Int[Array, ""]
    # Whether so many did that the search told nothing. They then count as distinct.
    blind: Bool[Array, ""]
    # Whether the steps were too long for some start, though it need not have broken down.
    needs_finer_steps: Bool[Array, ""]
    # Each one's cost on the coarse grid; minus infinity if that is not known.
    merit: Float[Array, " starts"]
    # Whether the method gave each one up, far from any optimum.
    stalled: Bool[Array, " starts"]
    # The width of each unknown's range.
    widths: Unknown


def guess_from(candidates: Unknown, rank: int | Array, problem: Problem) -> Unknown:
    """One of the candidates, on the problem's own intervals."""
    controls = on_intervals(candidates.controls[rank], problem.intervals)
    return Unknown(controls=controls, decisions=candidates.decisions[rank])


def on_intervals(controls: Float[Array, "*rows coarse m"], intervals: int) -> Array:
    """Controls on a finer grid. Smoothing them could tip a policy into another valley."""
    return controls.take(_holding(controls.shape[-2], intervals), axis=-2)


@functools.lru_cache(maxsize=16)
def _holding(coarse: int, intervals: int) -> Int[np.ndarray, " intervals"]:
    return ((np.arange(intervals) + 0.5) * coarse / intervals).astype(int)


def near(first: Unknown, second: Unknown, widths: Unknown) -> Bool[Array, "*rows"]:
    """Whether two policies have met, by the root mean square difference of each control and
    decision as a share of its size. Either may have rows."""
    xp = library(first.controls, second.controls)

    def within(share: float, a: Array, b: Array, width: Array, least: float) -> Array:
        def size(each: Array) -> Array:
            largest = xp.abs(each).max(axis=-2)
            return xp.where(xp.isfinite(width), largest.clip(least * width, width), largest)

        allowed = (share * xp.maximum(size(a), size(b))) ** 2 * a.shape[-2]
        return (((a - b) ** 2).sum(axis=-2) <= allowed).all(axis=-1)

    met = within(_NEAR, first.controls, second.controls, widths.controls.max(axis=0), 0.02)
    if not widths.decisions.size:
        return met
    decisions = first.decisions[..., None, :], second.decisions[..., None, :]
    return met & within(_NEAR / 2, *decisions, widths.decisions, 0.2)


def near_each(policies: Unknown, one: Unknown, widths: Unknown) -> Bool[Array, " starts"]:
    """Which of the policies have met this one. A loop takes a fraction of the code."""
    return jax.lax.map(lambda policy: near(policy, one, widths), policies)


def reached(found: Candidates, solved: Solved) -> Bool[HostOrDevice, " starts"]:
    """Which of one scenario's candidates are just this solution, on their coarse grid."""
    found = jax.tree.map(np.asarray, found)
    controls, decisions = map(np.asarray, solved.unknown)
    means = _averaging(len(controls), found.unknown.controls.shape[1]) @ controls
    own = Unknown(means, decisions[: found.unknown.decisions.shape[1]])  # type: ignore[arg-type]
    excess = found.merit - float(solved.merit)
    same, error = float(solved.cost_scale) * np.array([SAME_OPTIMUM, _COARSE_ERROR])
    # Controls that hardly matter keep policies apart. On the same intervals, their costs tell.
    is_level = (-same <= excess) & (excess <= error) & (len(means) == len(controls))
    return (near(found.unknown, own, found.widths) & (-error <= excess)) | is_level


@functools.lru_cache(maxsize=16)
def _averaging(intervals: int, coarse: int) -> Float[np.ndarray, "coarse intervals"]:
    members = np.asarray(on_intervals(np.eye(coarse), intervals)).T  # type: ignore[arg-type]
    return members / members.sum(axis=1, keepdims=True)
