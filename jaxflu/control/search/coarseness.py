"""Whether the steps of a search are too long to show where a policy leads.

Unstable steps need not overflow. They can keep an outbreak alive that the policy would have ended,
and so hide the very valley that a strong start was meant to find.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...integrate.system import Step, Values
from ..methods.interface import Found
from ..transcription.ensemble import Ensemble
from ..transcription.shooting import Transcription

# As a multiple of the model's time scale. RK4 damps a decay less and less from 1.6, and not at all
# from 2.8.
_LONGEST_STEP = 2.0


def is_too_coarse(model: Transcription | Ensemble, found: Found) -> Bool[Array, ""]:
    """Whether some step is long beside the time in which the rates change along the trajectory."""
    if isinstance(model, Ensemble) or model.resolution.integrator.is_stiff:
        return jnp.array(False)
    system = model.system(found.unknown.decisions)
    trajectory = found.point.trajectory

    def outruns(y: Values, step: Step) -> Array:
        def field(y: Values) -> Values:
            return system.field(step.start, y, step)

        rates = field(y)
        speed, change = (
            jnp.abs(system.compartments(each)).max()
            for each in (rates, jax.jvp(field, (y,), (rates,))[1])
        )
        return (step.end - step.start) * change > _LONGEST_STEP * speed

    # One step in each interval is enough.
    firsts = jax.tree.map(
        lambda x: x[:: model.per_interval], (trajectory.sides[0], trajectory.steps)
    )
    # A loop reuses the trace of the field, which vmap would make again.
    return jax.lax.map(lambda first: outruns(*first), firsts).any()
