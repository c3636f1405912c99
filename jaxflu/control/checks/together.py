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
        model: Transcription, z: Unknown, trajectory: Trajectory, costates: Array, multipliers: Flat
    ) -> PyTree:
        # Each scenario takes an equal part of the gradient, which only the gain of a grid reads.
        gradient = jax.tree.map(lambda leaf: leaf / program.count, found.point.gradient)
        point = Evaluation(
            cost=model.cost(trajectory, z),
            magnitude=found.point.magnitude,
            gradient=gradient,
            trajectory=trajectory,
            costates=costates,
        )
        scale = jnp.maximum(found.cost_scale, jnp.abs(point.cost))
        own = found._replace(unknown=z, point=point, multipliers=multipliers, cost_scale=scale)
        return assess(model, own, tolerance, method), grid_gain.slopes(model, own)

    multipliers = program.by_scenario(found.multipliers)[0]
    every, slopes = program.each(one, z, trajectory, found.point.costates, multipliers)
    rows = every.solution
    cost = program.risk.measure(sign * rows.objective)

    urgency = jnp.select(
        [rows._code == code for code in _URGENCY], [5, 4, 3, 2], 1 - rows.converged
    )
    violations = rows.checks.get("constraints", jnp.zeros(program.count))
    culprit = jnp.argmax(urgency + jnp.tanh(jnp.nan_to_num(violations)) / 2)
    # The threshold and the slacks stand for the risk only if their limits hold.
    true = program.risk.measure(program.costs(trajectory, z))
    loose = ~(jnp.abs(true - found.point.cost) <= CONSTRAINT_TOLERANCE * found.cost_scale)
    code = jnp.where(rows.converged.all() & loose, Code.NOT_OPTIMAL.value, rows._code[culprit])
    converged = code == Code.CONVERGED.value

    checks = OrderedDict((name, values.max()) for name, values in rows.checks.items())
    total = jax.tree.map(lambda leaf: leaf.sum(axis=0), slopes)
    checks["grid"] = (
        grid_gain.gain(total, z.controls, program.lower, program.upper) / found.cost_scale
    )
    first = jax.tree.map(lambda leaf: leaf[0], rows)
    solution = RobustSolution(
        **vars(first)
        | {
            "states": rows.states,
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
        calibration=None,
        cost_scale=found.cost_scale,
        merit=merit,
        spare=every.spare.max(),
    )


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
