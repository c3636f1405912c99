"""The checks that turn what a method found into a Solution."""

from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..integrate.simulation import first_negative
from ..model import dynamics, switches
from ..model.formula import evaluate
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
from .transcription import Controls, States, Transcription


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


def _rate_jumps(model: Transcription, ys: States, us: Controls) -> Array:
    """Whether the solution crosses a comparison, such as I > limit, at which a rate jumps."""
    gaps = switches.comparisons(model.spec).moving
    if not gaps:
        return jnp.array(False)

    def across(t: Array, start: Array, end: Array) -> tuple[Array, Array]:
        def split(share: Array) -> tuple[Array, Array]:
            point = start + share * (end - start)
            return point[: model.size], point[model.size :]

        def signs(share: Array) -> Array:
            scope = model.scope(t, *split(share))
            return jnp.concatenate([jnp.ravel(evaluate(gap, scope) > 0) for gap in gaps])

        def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            same = (signs(middle) == signs(jnp.zeros(()))).all()
            return jnp.where(same, middle, ends[0]), jnp.where(same, ends[1], middle)

        low, high = jax.lax.fori_loop(0, 30, halve, (jnp.zeros(()), jnp.ones(())))
        near, far = (model.field(t, *split(share)) for share in (low, high))
        return jnp.abs(far - near), jnp.abs(near)

    held = model.by_step(us)
    points = jnp.concatenate([ys[:, : model.size], jnp.concatenate([held, held[-1:]])], axis=1)
    jumps, rates = jax.vmap(across)(model.edges[:-1], points[:-1], points[1:])
    return (jumps.max(axis=0) > 1e-4 * rates.max(axis=0)).any()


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
        # The terms under a limit of zero shrink to nothing as it is met.
        scales = jnp.maximum(limits.scales(own, us), 1e-2 * found.scales)
        imposed = limits.imposed(own, us)
        table = report.constraint_table(
            limits, own, us, found.multipliers, scales, found.cost_scale
        )
        on_grid = limits.violation(limits.excess(found.point.states, us)) / scales
        at_nodes = jnp.where(imposed, limits.violation(limits.excess(own, us)) / scales, 0.0)
        # An equality at all times can hold at only one moment of each interval.
        unmet = jnp.max(jnp.where(imposed | ~limits.equality, on_grid, 0.0)) > CONSTRAINT_TOLERANCE
        worst = jnp.stack([row["violation"].max() for row in table.values()]).max()
        escapes = ~((at_nodes.max() <= CONSTRAINT_TOLERANCE) & (worst <= BETWEEN_NODES_TOLERANCE))
        more_checks["constraints"] = worst
        at_stake += jnp.abs(found.multipliers) @ scales

    error = _integration_error(model, found, xs, cost, jnp.maximum(highest, -lowest), at_stake)
    finite = jnp.isfinite(found.point.states[-1]).all() & jnp.isfinite(ys[-1]).all()
    finite &= jnp.isfinite(error) & jnp.isfinite(found.residual)
    error = jnp.where(finite, error, jnp.nan)
    checks = OrderedDict(optimality=found.residual, integration=error, **more_checks)
    causes = {
        Code.NOT_FINITE: ~finite,
        Code.RATE_JUMPS: _rate_jumps(model, ys, us),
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
