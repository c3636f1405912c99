"""The derivative of a peak that lies between two edges of the mesh.

A solve holds a peak down at the edges. The nearest edge is as high as the top to second order in
their distance, but its derivative is right only to first order: some percent off, if a change in
the problem also brings the peak forward.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...integrate.march import Trajectory
from ...integrate.system import Moment
from ..checks.report import highest_along
from ..lowering.peak import PEAKS, heights_of
from ..transcription.program import Flat, Unknown
from ..transcription.shooting import Transcription

# A peak's multipliers lie on one edge if their times spread over less than this share of a step.
_ONE_EDGE = 0.1


def rise_to_tops(
    model: Transcription, trajectory: Trajectory, z: Unknown, multipliers: Flat
) -> Float[Array, ""]:
    """What the Lagrangian gains if each peak that one edge alone sets is read at its top.

    Where several edges share a peak, the controls hold it in place, and the edges are right.
    """
    if not model.spec.optimises_peak:
        return jnp.zeros(())
    path = model.rows.path
    entries = path.layout.slices[str([limit.name for limit in path.limits].index(PEAKS))]
    prices = jax.lax.stop_gradient(model.rows.split(multipliers)[0][..., entries])
    system = model.system(z.decisions)
    steps = trajectory.steps

    def heights(moment: Moment) -> Array:
        return heights_of(model.form, moment)

    at_edges = model.along(heights, system, trajectory.sides, steps)
    rises = highest_along(system, heights, trajectory) - at_edges

    total = prices.sum(axis=(0, 1))
    weights = prices / jnp.where(total > 0, total, 1.0)
    times = jnp.stack([steps.start, steps.end], axis=1)[..., None]
    middle = jnp.sum(weights * times, axis=(0, 1))
    variance = jnp.sum(weights * (times - middle) ** 2, axis=(0, 1))
    is_alone = variance < (_ONE_EDGE * jnp.max(steps.end - steps.start)) ** 2
    return jnp.sum(jnp.where(is_alone, prices, 0.0) * rises)
