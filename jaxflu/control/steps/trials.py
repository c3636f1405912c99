"""How well longer steps would serve, judged before a solve under a weak and a strong policy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...integrate.march import march
from ...integrate.negatives import first_negative
from ...model.dynamics import drained
from ...model.problem import Problem
from ...runtime.backend import Computation
from ..checks.assess import compartment_error
from ..options import Inputs
from ..plan import Plan
from ..planner import revised
from ..search.starts import varied
from ..solution import BETWEEN_NODES_TOLERANCE, INTEGRATION_TOLERANCE
from ..transcription.program import Unknown
from ..transcription.resolution import Resolution
from ..transcription.setup import first_unknown, transcribe
from ..transcription.shooting import Transcription


def with_tried_steps(plan: Plan, problem: Problem, inputs: Inputs) -> Plan:
    """The plan with only as many steps as trial runs say that it needs."""
    resolution = plan.numerics.resolution
    usual = resolution.substeps
    if usual == 1:
        return plan
    strides = np.unique(np.geomspace(1, usual, 6).round().astype(int))
    computation = Computation(_errors, (resolution,))
    trials = plan.backend.compile(computation, (problem, inputs, strides), plan.effort.briefly)
    error, between = jax.device_get(trials())
    fine = (error < INTEGRATION_TOLERANCE / 4) & (between < BETWEEN_NODES_TOLERANCE / 4)
    stride = int(strides[fine].max(initial=1))
    return revised(plan, problem, substeps=math.ceil(usual / stride)) if stride > 1 else plan


def _errors(
    resolution: Resolution, problem: Problem, inputs: Inputs, strides: Int[Array, " trials"]
) -> tuple[Float[Array, " trials"], Float[Array, " trials"]]:
    """For steps so many times as long as the plan's: the error of integration, and how far a limit
    could be exceeded between them. The first stride is 1, and the plan has no spare steps."""
    model = transcribe(resolution, problem, inputs.used)
    each = model.per_interval
    strong = jax.tree.map(lambda rows: rows[0], varied(model, 1))
    policies = jax.tree.map(lambda *zs: jnp.stack(zs), first_unknown(model, inputs.guess), strong)
    index = np.arange(model.intervals * each + 1)

    def under(z: Unknown) -> tuple[tuple[Array, Array], Array]:
        system = model.system(z.decisions)
        mesh = model.mesh(system)[0]

        def trial(usual: Array, stride: Array) -> tuple[Array, tuple[Array, Array]]:
            # The steps that are passed over have no length, so one program serves every stride.
            kept = index - index % each % stride
            steps = mesh._replace(edges=mesh.edges[kept]).steps(model.by_step(z.controls))
            trajectory = march(system, model.stepper, steps)
            xs = system.compartments(trajectory.states)
            usual = jnp.where(stride == 1, xs, usual)
            sides = model.along(model.path_sides, system, trajectory.sides, steps)
            return usual, (_error(model, xs, usual[kept]), _arch(model, sides))

        none = jnp.zeros((len(index), model.spec.state_layout.size))
        usual, trials = jax.lax.scan(trial, none, strides)
        error, arches = trials
        negative = first_negative(usual.min(axis=0), usual.max(axis=0), drained(model.spec))
        return (error, arches[0] * strides**2 / 8), jnp.isfinite(usual).all() & (negative < 0)

    found, sound = jax.lax.map(under, policies)
    # A strong policy that breaks the model itself is not one that a solve could end near.
    return jax.tree.map(lambda rows: jnp.where(sound[1], rows.max(axis=0), rows[0]), found)


def _error(model: Transcription, found: Array, true: Array) -> Float[Array, ""]:
    """Also that of each compartment's total at every moment. A policy that stops an epidemic makes
    its first days matter, however small they are beside the peak that it would have had."""

    def totals(xs: Array) -> Float[Array, "compartments edges"]:
        parts = model.spec.state_layout.slices.values()
        return jnp.stack([jnp.abs(xs[:, part]).sum(axis=1) for part in parts])

    sizes = totals(true)
    seed = jnp.min(jnp.where(sizes[:, 0] > 0, sizes[:, 0], jnp.inf))
    in_totals = jnp.max(totals(found - true) / jnp.maximum(sizes, seed))
    return jnp.maximum(in_totals / 4, compartment_error(found, true, jnp.abs(true).max(axis=0)))


def _arch(model: Transcription, sides: Float[Array, "steps 2 2 entries"]) -> Float[Array, ""]:
    """The most that a limit's rise slows from one step to the next, as a share of its size."""
    constraint_values = model.rows.path.signed_violations(sides)
    shape = (model.intervals, model.per_interval, sides.shape[-1])
    rises = (constraint_values[:, 1] - constraint_values[:, 0]).reshape(shape)
    arches = jnp.max(-jnp.diff(rises, axis=1), axis=(0, 1), initial=0.0)
    sizes = jnp.abs(sides[:, :, 1]).min(axis=(0, 1))
    return jnp.max(jnp.where(arches > 0, arches / sizes, 0.0), initial=0.0)
