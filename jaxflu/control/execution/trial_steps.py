"""How well fewer steps would serve, judged before a solve by runs under a weak and a strong policy."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...integrate.march import march
from ...model.problem import Problem
from ..checks.assess import compartment_error
from ..options import Inputs, Plan
from ..transcription.program import Unknown
from .setup import first_unknown, transcribe
from .starts import varied


def errors(
    plan: Plan, problem: Problem, inputs: Inputs, counts: Array
) -> tuple[Float[Array, " counts"], Float[Array, " counts"]]:
    """For each count of steps to an interval: the error of integration, and how far a limit could
    be exceeded between them. The last count is the plan's own, which has no spare steps."""
    model = transcribe(plan, problem, inputs.used)
    each, strong = model.per_interval, jax.tree.map(lambda rows: rows[0], varied(model, 1))
    policies = jax.tree.map(lambda *zs: jnp.stack(zs), first_unknown(model, inputs.guess), strong)

    def under(z: Unknown) -> tuple[Array, Array]:
        system = model.system(z.decisions)
        mesh = model.mesh(system)[0]
        nodes = mesh.edges[::each]

        def run(count: Array) -> tuple[Array, Array, Array]:
            # The steps beyond the count have no length, so one program serves every count.
            shares = jnp.minimum(np.arange(each) / count, 1.0)
            edges = jnp.append(nodes[:-1, None] + jnp.diff(nodes)[:, None] * shares, nodes[-1])
            steps = mesh._replace(edges=edges).steps(model.by_step(z.controls))
            course = march(system, model.stepper, steps)
            sides = model.along(model.path_sides, system, course.sides, steps)
            return system.compartments(course.states[::each]), model.cost(course, z), bend(sides)

        def bend(sides: Float[Array, "steps 2 2 entries"]) -> Array:
            """The most that a limit arches within an interval, as a share of its size."""
            excess = model.rows.path.unsigned_excess(sides)
            rises = (excess[:, 1] - excess[:, 0]).reshape(model.intervals, each, sides.shape[-1])
            arches = jnp.max(-jnp.diff(rises, axis=1), axis=(0, 1), initial=0.0)
            sizes = jnp.abs(sides[:, :, 1]).min(axis=(0, 1))
            return jnp.max(jnp.where(arches > 0, arches / sizes, 0.0), initial=0.0)

        xs, costs, bends = jax.lax.map(run, counts)
        extent = jnp.abs(xs[-1]).max(axis=0)
        in_states = jax.vmap(lambda x: compartment_error(x, xs[-1], extent))(xs)
        in_cost = jnp.where(costs == costs[-1], 0.0, jnp.abs(costs / costs[-1] - 1))
        return jnp.maximum(in_states, in_cost), bends[-1] * (each / counts) ** 2 / 8

    return jax.tree.map(lambda rows: rows.max(axis=0), jax.lax.map(under, policies))
