"""The checks that turn what a method found into a Solution."""

from collections import OrderedDict

import jax.numpy as jnp
from jaxtyping import Array

from ..integrate.simulation import first_negative
from ..model import dynamics
from . import reference, report
from .constraints import Constraints
from .optimality import Found
from .solution import (
    BETWEEN_NODES_TOLERANCE,
    CONSTRAINT_TOLERANCE,
    INTEGRATION_TOLERANCE,
    METHODS,
    Code,
    Solution,
)
from .transcription import States, Transcription


def reference_run(model: Transcription, found: Found) -> tuple[States, Array]:
    formulas = report.reported_formulas(model)
    y0 = model.start(formulas)
    return reference.follow(
        lambda t, y, u: model.field(t, y, u, formulas),
        lambda t, y, u: report.peak_operands(model, model.scope(t, y, u)),
        y0,
        model.by_step(found.controls),
        model.edges,
        y0[: model.size],
        jnp.isfinite(found.point.cost),
    )


def _integration_error(
    model: Transcription, found: Found, xs: States, cost: Array, extent: Array, at_stake: Array
) -> Array:
    """The largest of three relative errors: in the cost; in a compartment, averaged over time;
    and in the state at the worst moment, priced by the costates."""
    point = found.point
    errors = jnp.abs(point.states[:, : model.size] - xs)
    extent = jnp.maximum(extent, 1e-6 * jnp.min(jnp.where(xs[0] != 0, jnp.abs(xs[0]), 1.0)))
    priced = jnp.sum(errors[:: model.substeps] * jnp.abs(point.costates[:, : model.size]), axis=1)
    in_cost = jnp.maximum(jnp.abs(point.cost - cost) / found.cost_scale, priced.max() / at_stake)
    return jnp.maximum(in_cost, jnp.max(errors.mean(axis=0) / extent))


def assess(
    model: Transcription, found: Found, ys: States, peaks: Array, tolerance: Array, method: str
) -> Solution:
    """States, objective and outcomes come from the reference run `ys`: they are what these
    controls really give. The grid's own error then only makes the controls less than the best,
    by its square.
    """
    spec, us, size = model.spec, found.controls, model.size
    xs, cost = ys[:, :size], model.cost(ys[-1])
    lowest, highest = xs.min(axis=0), xs.max(axis=0)
    negative = first_negative(lowest, highest, dynamics.drained(spec))

    table: dict[str, dict[str, Array]] = OrderedDict()
    unmet = escapes = jnp.array(False)
    at_stake, more_checks = found.cost_scale, {}
    if spec.constraints:
        limits = Constraints(model)
        own = ys[:, : found.point.states.shape[1]]
        scales, imposed = limits.scales(own, us), limits.imposed(own, us)
        table = report.constraint_table(limits, own, us, found.multipliers, scales)
        on_grid = limits.violation(limits.excess(found.point.states, us)) / scales
        at_nodes = jnp.where(imposed, limits.violation(limits.excess(own, us)) / scales, 0.0)
        # An equality at all times can hold at only one moment of each interval.
        unmet = jnp.max(jnp.where(imposed | ~limits.equality, on_grid, 0.0)) > CONSTRAINT_TOLERANCE
        worst = jnp.stack([row["violation"].max() for row in table.values()]).max()
        escapes = ~((at_nodes.max() <= CONSTRAINT_TOLERANCE) & (worst <= BETWEEN_NODES_TOLERANCE))
        more_checks["constraints"] = worst
        at_stake += jnp.abs(found.multipliers) @ scales
        for row in table.values():
            size_of_limit = jnp.where(row["limit"] != 0, jnp.abs(row["limit"]), scales.max())
            priced = jnp.abs(row["shadow_price"]) * size_of_limit > 1e-7 * found.cost_scale
            reached = jnp.abs(row["value"] - row["limit"]) <= CONSTRAINT_TOLERANCE * size_of_limit
            row["binding"] = (priced & reached) | (row["violation"] > 0)
            row["shadow_price"] = jnp.where(row["binding"], row["shadow_price"], 0.0)

    error = _integration_error(model, found, xs, cost, jnp.maximum(highest, -lowest), at_stake)
    finite = jnp.isfinite(found.point.states[-1]).all() & jnp.isfinite(ys[-1]).all()
    finite &= jnp.isfinite(error) & jnp.isfinite(found.residual)
    error = jnp.where(finite, error, jnp.nan)
    checks = OrderedDict(optimality=found.residual, integration=error, **more_checks)
    causes = {
        Code.NOT_FINITE: ~finite,
        Code.INACCURATE: error > INTEGRATION_TOLERANCE,
        Code.CONSTRAINT_UNMET: unmet,
        Code.NEGATIVE: negative >= 0,
        Code.NOT_OPTIMAL: ~(found.residual <= tolerance),
        Code.CONSTRAINT_ESCAPES: escapes,
    }
    code = jnp.array(Code.CONVERGED.value)
    for cause, applies in reversed(causes.items()):
        code = jnp.where(applies, cause.value, code)
    return Solution(
        problem=None,  # type: ignore[arg-type]
        **report.series(model, ys, us, found.point.costates),
        objective=model.sign * cost,
        outcomes=report.outcomes(model, ys[-1], us[-1], peaks),
        constraints=table,
        converged=code == Code.CONVERGED.value,
        iterations=found.iterations,
        checks=checks,
        substeps=jnp.array(model.substeps),
        _method=jnp.array(METHODS.index(method)),
        _code=code,
        _negative=negative,
        _history=found.history,
    )
