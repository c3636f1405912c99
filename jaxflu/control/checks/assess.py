"""The checks that turn what a method found into a Solution."""

from collections import OrderedDict

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...integrate.march import Trajectory, march
from ...integrate.negatives import negative_entry
from ...integrate.signals import may_read_time
from ...integrate.thresholds import jumping_entries
from ...model import dynamics
from ...model.base import origin_of
from ..methods.interface import Found
from ..solution import (
    BETWEEN_NODES_TOLERANCE,
    CONSTRAINT_TOLERANCE,
    INTEGRATION_TOLERANCE,
    METHODS,
    MOST_OPTIMA,
    Code,
    Solution,
    Solved,
)
from ..transcription.program import violation
from ..transcription.shooting import Transcription
from .grid_gain import grid_gain
from .report import Report

_REFERENCE_TOLERANCE = 1e-7
# Kvaerno5 underrates its error where a rate that saturates runs out. Diffrax's own can fail at
# this tolerance, so only the tableau is held to it.
_STIFF_REFERENCE_TOLERANCE = 1e-9
# A step of the mesh that needs more than this is far too long, and refining it is the remedy.
_MOST_ATTEMPTS = 200
# But as cases first pass down a chain of compartments, each one's rise from nothing is followed.
_ATTEMPTS_A_COMPARTMENT = 25
_LONGEST_CHAIN = 200
# And it is the check that must find the cycles, pulses, jumps and fast transients that the mesh
# passes over.
_ATTEMPTS_FOR_DETAIL = 5000
# A policy that lacks only some last check counts as the best if it is better by this share.
_HANDICAP = 1e-4


def reference_run(report: Report) -> Trajectory:
    """The independent run behind every solution: adaptive Tsit5 under the policy that was found."""
    integrator = report.model.resolution.integrator
    chain = min(report.spec.state_layout.size, _LONGEST_CHAIN)
    attempts = max(_MOST_ATTEMPTS, _ATTEMPTS_A_COMPARTMENT * chain)
    if integrator.is_stiff or may_read_time(report.system):
        attempts = _ATTEMPTS_FOR_DETAIL
    is_closer = integrator.is_stiff and not integrator.uses_diffrax
    tolerance = _STIFF_REFERENCE_TOLERANCE if is_closer else _REFERENCE_TOLERANCE
    stepper = integrator.adaptive_stepper(tolerance, attempts, report.watched)
    if not report.spec.lags:
        return march(report.system, stepper, report.steps)
    # Lagged values are interpolated between the edges, so they are checked on a finer mesh.
    controls = jax.tree.map(lambda us: jnp.repeat(us, 2, axis=0), report.steps.control)
    fine = march(report.system, stepper, report.mesh.halved().steps(controls))
    return fine._replace(states=jax.tree.map(lambda leaf: leaf[::2], fine.states))


def assess(
    model: Transcription, found: Found, tolerance: Array, method: str, history: Array | None = None
) -> Solved:
    """States, objective and outcomes come from the reference run: they are what this policy really
    gives. The mesh's own error then only makes the policy less than the best, by its square."""
    spec = model.spec
    z = found.unknown
    point = found.point
    scales = model.scales
    if len(model.equality):
        # The terms under a limit of zero shrink to nothing as it is met.
        scales = jnp.maximum(model.scales_at(point.trajectory, z), 1e-2 * model.scales)
    report = Report(model, z, scales)
    reference = reference_run(report)
    peaks, violations = reference.memory.peaks
    ending = report.ending(reference.end, reference.last_step, peaks)
    trajectory = Trajectory(
        reference.states, point.trajectory.steps if spec.lags else reference.steps
    )
    xs = report.system.compartments(trajectory.states)
    cost = ending.objective
    cost = -cost if spec.maximize else cost
    lowest = xs.min(axis=0)
    highest = xs.max(axis=0)
    negative, overdrawn = negative_entry(report.system, trajectory, lowest, highest)

    table: dict[str, dict[str, Array]] = OrderedDict()
    unmet = escapes = jnp.array(False)
    at_stake = found.cost_scale
    worst = jnp.zeros(())
    more_checks = {}
    on_mesh = None
    if len(model.equality):
        on_mesh = model.constraint_values(point.trajectory, z) / scales
        # A limit that the initial state breaks is unmet, though no method is asked to meet it.
        counted = model.imposed | ~model.equality
        counted = counted if origin_of(model.problem) is None else counted & model.rows.ahead()
        unmet = jnp.max(jnp.where(counted, violation(model, on_mesh), 0.0)) > CONSTRAINT_TOLERANCE
        at_stake += jnp.abs(found.multipliers) @ scales
    if spec.constraints:
        path = report.path_sides(trajectory)
        table = report.constraints(
            path, violations, ending.once, found.multipliers, found.cost_scale, tolerance, on_mesh
        )
        imposed = report.own_rows(model.imposed)[0]
        at_edges = jnp.where(imposed, report.path.signed_violations(path) / report.path_sizes, 0.0)
        at_edges = jnp.append(
            at_edges, report.once.signed_violations(ending.once) / report.once_sizes
        )
        worst = more_checks["constraints"] = jnp.array(
            [r["violation"].max() for r in table.values()]
        ).max()
        escapes = ~((at_edges.max() <= CONSTRAINT_TOLERANCE) & (worst <= BETWEEN_NODES_TOLERANCE))
    if spec.decisions:
        lower, upper, _ = dynamics.decision_box(model.problem)
        own = z.decisions[: spec.decision_layout.size]
        more_checks["decisions_on_bounds"] = jnp.sum(
            ((own <= lower) | (own >= upper)) & (lower < upper)
        )

    error = _integration_error(model, found, xs, cost, jnp.maximum(highest, -lowest), at_stake)
    ends = (point.trajectory.end, reference.end)
    sound = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(ends)]).all()
    finite = sound & jnp.isfinite(error) & jnp.isfinite(found.residual)
    error = jnp.where(finite, error, jnp.nan)
    last = model.system(z.decisions).compartments(point.trajectory.end)
    drift = jnp.abs(last - xs[-1]).max() / jnp.abs(xs).max()
    spare = model.resolution.spare
    needed, wanted, _ = report.demand
    causes = {
        Code.CROWDED: (needed > spare) | (bool(spec.decisions) & ~finite & (wanted > spare)),
        Code.RESTLESS: sound & ending.restless & ~jnp.isfinite(cost + ending.once.sum()),
        Code.NO_DERIVATIVE: ~finite & sound & (drift < 0.1),
        Code.NOT_FINITE: ~finite,
        Code.RATE_JUMPS: jumping_entries(model.system(z.decisions), point.trajectory).any(),
        Code.INACCURATE: error > INTEGRATION_TOLERANCE,
        Code.CONSTRAINT_UNMET: unmet,
        Code.OVERDRAWN: overdrawn,
        Code.NEGATIVE: negative >= 0,
        Code.NOT_OPTIMAL: ~(found.residual <= tolerance),
        Code.CONSTRAINT_ESCAPES: escapes,
    }
    code = jnp.where(ending.restless, Code.RESTLESS.value, Code.CONVERGED.value)
    for cause, applies in reversed(causes.items()):
        code = jnp.where(applies, cause.value, code)
    converged = code == Code.CONVERGED.value
    allowed = finite & ~unmet & (negative < 0) & (worst <= 10 * BETWEEN_NODES_TOLERANCE)
    merit = jnp.where(
        converged, cost, jnp.where(allowed, cost + _HANDICAP * found.cost_scale, jnp.inf)
    )

    names = METHODS if method in METHODS else (*METHODS, method)
    checks: PyTree = {"optimality": found.residual, "integration": error, **more_checks}
    solution = Solution(
        problem=None,  # type: ignore[arg-type]
        **report.series(trajectory),
        costates=report.costates(point),
        objective=ending.objective,
        outcomes=ending.outcomes,
        constraints=table,
        converged=converged,
        iterations=found.iterations,
        checks=OrderedDict(checks, grid=grid_gain(model, found)),
        substeps=jnp.array(model.resolution.substeps),
        _method=jnp.array(names.index(method)),
        _methods=names,
        _code=code,
        _negative=negative,
        _history=history,
        _optima=jnp.where(converged & (jnp.arange(MOST_OPTIMA) == 0), ending.objective, jnp.inf),
    )
    demand = wanted if spec.decisions else needed
    return Solved(
        solution=solution,
        unknown=z,
        multipliers=found.multipliers,
        calibration=model.calibration,
        cost_scale=found.cost_scale,
        merit=merit,
        spare=demand,
    )


def _integration_error(
    model: Transcription, found: Found, xs: Array, cost: Array, extent: Array, at_stake: Array
) -> Array:
    """The largest of three relative errors: in the cost; in a compartment, averaged over time;
    and in the state at the worst moment, priced by the costates."""
    point = found.point
    system = model.system(found.unknown.decisions)
    on_mesh = system.compartments(point.trajectory.states)
    priced = jnp.sum(jnp.abs(on_mesh - xs) * jnp.abs(system.compartments(point.costates)), axis=1)
    in_cost = jnp.maximum(jnp.abs(point.cost - cost) / found.cost_scale, priced.max() / at_stake)
    return jnp.maximum(in_cost, compartment_error(on_mesh, xs, extent))


def compartment_error(found: Array, true: Array, extent: Array) -> Array:
    """The largest error of a compartment, averaged over time, as a share of its `extent`."""
    least = 1e-6 * jnp.min(jnp.where(true[0] != 0, jnp.abs(true[0]), 1.0))
    return jnp.max(jnp.abs(found - true).mean(axis=0) / jnp.maximum(extent, least))
