"""The checks of one policy for many scenarios: each scenario's own, and that of the risk."""

from collections import OrderedDict

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...integrate.march import Trajectory
from ..methods.interface import Found
from ..robust_solution import RobustSolution
from ..solution import CONSTRAINT_TOLERANCE, MOST_OPTIMA, Code, Solved
from ..transcription.ensemble import Ensemble
from ..transcription.program import Evaluation, Flat, Unknown
from ..transcription.shooting import Transcription
from . import grid_gain
from .assess import assess

# When scenarios fail in different ways, the earliest of these is reported.
_URGENCY = (Code.CROWDED, Code.NOT_FINITE, Code.INACCURATE, Code.CONSTRAINT_UNMET)


def assess_together(
    program: Ensemble, found: Found, tolerance: Array, method: str, history: Array | None
) -> Solved:
    """Check the policy in every scenario, and join the results into one RobustSolution."""
    z = found.unknown
    trajectory = found.point.trajectory
    sign = -1.0 if program.spec.maximize else 1.0

    def one(
        model: Transcription,
        z: Unknown,
        trajectory: Trajectory,
        costates: Array,
        multipliers: Flat,
        part: Array,
    ) -> PyTree:
        gradient = z._replace(controls=part)
        point = Evaluation(
            cost=model.cost(trajectory, z),
            magnitude=found.point.magnitude,
            largest_term=found.point.largest_term,
            gradient=gradient,
            trajectory=trajectory,
            costates=costates,
        )
        scale = jnp.maximum(found.cost_scale, jnp.abs(point.cost))
        own = found._replace(unknown=z, point=point, multipliers=multipliers, cost_scale=scale)
        return assess(model, own, tolerance, method), grid_gain.slopes(model, own)

    multipliers = program.by_scenario(found.multipliers)[0]
    # The scenarios take equal parts of a shared gradient, which only the gain of a grid reads.
    whole = found.point.gradient.controls
    parts = jnp.broadcast_to(whole / program.count, (program.count, *whole.shape))
    if branches := program.branches:
        parts = branches.own(whole) / jnp.where(branches.is_shared, program.count, 1)[:, None]
    costs = program.costs(trajectory, z)
    found = _with_smoothing_counted(program, found, costs)
    every, slopes = program.each(one, z, trajectory, found.point.costates, multipliers, parts)
    rows = every.solution
    cost = program.measure(sign * rows.objective)

    urgency = jnp.select(
        [rows._code == code for code in _URGENCY], [5, 4, 3, 2], 1 - rows.converged
    )
    violations = rows.checks.get("constraints", jnp.zeros(program.count))
    culprit = jnp.argmax(urgency + jnp.tanh(jnp.nan_to_num(violations)) / 2)
    # The threshold and the slacks stand for the risk only if their limits hold.
    true = program.measure(costs)
    loose = ~(
        jnp.abs(true - found.point.cost)
        <= jnp.maximum(CONSTRAINT_TOLERANCE, 10 * tolerance * program.is_smoothed)
        * found.cost_scale
    )
    code = jnp.where(rows.converged.all() & loose, Code.NOT_OPTIMAL.value, rows._code[culprit])
    converged = code == Code.CONVERGED.value

    checks = OrderedDict((name, values.max()) for name, values in rows.checks.items())
    total = jax.tree.map(program.summed, slopes)
    checks["grid"] = (
        grid_gain.gain(total, z.controls, program.lower, program.upper) / found.cost_scale
    )
    first = jax.tree.map(lambda leaf: leaf[0], rows)
    solution = RobustSolution(
        **vars(first)
        | {
            "states": rows.states,
            "controls": rows.controls if branches else first.controls,
            "costates": rows.costates,
            "outcomes": rows.outcomes,
            "objective": sign * cost,
            "constraints": OrderedDict(
                (n, _tightest(program, n, row)) for n, row in rows.constraints.items()
            ),
            "converged": converged,
            "checks": checks,
            "_code": code,
            "_negative": rows._negative[culprit],
            "_history": history,
            "_optima": jnp.where(converged & (jnp.arange(MOST_OPTIMA) == 0), sign * cost, jnp.inf),
        },
        scenarios=rows,
        _culprit=culprit,
        _risk=program.risk,
    )
    allowed = jnp.isfinite(every.merit).all()
    merit = jnp.where(allowed, cost + jnp.max(every.merit - sign * rows.objective), jnp.inf)
    return Solved(
        solution=solution,
        unknown=z,
        multipliers=found.multipliers,
        calibration=every.calibration,
        cost_scale=found.cost_scale,
        merit=merit,
        spare=every.spare.max(),
    )


def _with_smoothing_counted(program: Ensemble, found: Found, costs: Array) -> Found:
    """With what a smoothed tail may lose added to the residual, which is then the true risk's.

    The policy is optimal for a weighted mean, and no policy's risk is below that mean's optimum.
    """
    if not program.is_smoothed:
        return found
    gap = program.measure(costs) - program.weighed(costs)[1] @ costs
    return found._replace(residual=jnp.maximum(found.residual, gap / found.cost_scale))


def _tightest(program: Ensemble, name: str, row: dict[str, Array]) -> dict[str, Array]:
    """A constraint in the scenario where it is tightest, with the price of moving it in all."""
    sense = program.spec.constraints[name].sense
    gap = row["value"] - row["limit"]
    worst = jnp.argmax({"<=": gap, ">=": -gap, "==": jnp.abs(gap)}[sense], axis=0)
    return OrderedDict(
        value=jnp.take_along_axis(row["value"], worst[None], 0)[0],
        limit=jnp.take_along_axis(row["limit"], worst[None], 0)[0],
        violation=row["violation"].max(axis=0),
        binding=row["binding"].any(axis=0),
        shadow_price=row["shadow_price"].sum(axis=0),
    )
