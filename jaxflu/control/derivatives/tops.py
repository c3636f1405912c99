"""The part of a peak that lies between two edges of the mesh.

A solve holds a peak down at the edges. The nearest edge is as high as the top to second order in
their distance, but its derivative is right only to first order: some percent off, if a change in
the problem also brings the peak forward.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..checks.report import tops_by_step
from ..lowering.peak import PEAKS, heights_of
from ..transcription.program import Flat, Unknown
from ..transcription.shooting import Transcription


def rise_to_tops(model: Transcription, z: Unknown, multipliers: Flat) -> Float[Array, ""]:
    """What the cost gains if each peak is read at its top, and not at the nearest edge."""
    path = model.rows.path
    entries = path.layout.slices[str([limit.name for limit in path.limits].index(PEAKS))]
    prices = model.rows.split(multipliers)[0][..., entries].sum(axis=(0, 1))
    system = model.system(z.decisions)
    trajectory = model.rollout(z)
    heights = functools.partial(heights_of, model.form)
    tops = tops_by_step(system, heights, trajectory)
    edges = model.along(heights, system, trajectory.sides, trajectory.steps).max(axis=1)
    is_highest = tops == tops.max(axis=0)
    rises = jnp.where(is_highest, tops - edges, 0.0).sum(axis=0) / is_highest.sum(axis=0)
    return jax.lax.stop_gradient(prices) @ rises
