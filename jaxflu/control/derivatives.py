"""Derivatives of an optimum, by differentiating its optimality conditions.

The objective needs only the envelope theorem. Everything else needs the move of the unknown, which
is one Newton system with the active bounds and constraints held active: Fiacco (1976), "Sensitivity
analysis for nonlinear programming using penalty methods", Math. Program. 10.
"""

import dataclasses
import functools
from typing import NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree

from ..errors import InputError
from ..integrate.march import march
from ..integrate.peaks import parabola_peak
from ..integrate.thresholds import jumping_entries
from ..integrate.undefined import nan_if, unseen
from ..model import dynamics
from ..model.problem import Problem
from .checks.report import Report
from .deferred import deferred_jvp
from .execution.kernel import captured_tracers
from .execution.setup import linear_controls, transcribe
from .levels.schedules import following
from .linear.choice import affordable, linear_solver
from .methods import optimality
from .options import HostOrDevice, Plan
from .solution import Solution, Solved
from .transcription.program import Flat, Unknown, Vector
from .transcription.shooting import Transcription

# An active constraint is held by this stiffness, in units of the cost per size of the limit:
# the error that its give leaves is then as small as the rounding error that it causes.
_STIFFNESS = 1e9
_FIELDS = (
    "ts",
    "states",
    "controls",
    "costates",
    "decisions",
    "objective",
    "outcomes",
    "constraints",
)


class _ActiveSet(NamedTuple):
    at_lower: Bool[Array, " unknowns"]
    at_upper: Bool[Array, " unknowns"]
    # Zero for a constraint that is slack.
    stiffness: Flat
    # A trace of curvature, for an unknown that has no effect at all.
    damping: Vector
    # Whether a switch from one bound to the other lies on a node, where nothing shows it moving.
    stuck: Bool[Array, ""]
    # Whether a decision holds a jump on a node.
    on_node: Bool[Array, ""]
    # Whether a control with a linear cost leaves or changes its bound. The optimum's curvature then
    # comes from switches that move across nodes, which no derivative on one grid can see.
    switching: Bool[Array, ""]


class _Optimum(NamedTuple):
    """What is held fixed while the problem moves."""

    solved: Solved
    used: Array


def require_no_captured_derivative(problem: Problem) -> None:
    """The optimality conditions are differentiated by the problem's own numbers alone."""

    def refuse(*_: PyTree) -> NoReturn:
        raise InputError(
            "a value that is being differentiated reaches the model only through a Python function",
            "Make it a parameter, and read it as v.name.",
        )

    probe = jax.custom_jvp(lambda values: values)
    probe.defjvp(refuse)
    probe(captured_tracers(problem))


def differentiable(plan: Plan, problem: Problem, used: HostOrDevice, solved: Solved) -> Solution:
    """The same solution, with derivatives with respect to the problem."""
    # A program of its own could not reach a traced value that a user's function has captured.
    attach: PyTree = _differentiable if captured_tracers(problem) else _jitted
    return attach(plan, problem, used, solved)


def _differentiable(plan: Plan, problem: Problem, used: Array, solved: Solved) -> Solution:
    fields = _figures_of(problem, jax.lax.stop_gradient(_Optimum(solved, used)), plan=plan)
    # The checks, and the other optima, have no derivatives worth the name.
    void = sum(unseen(jnp.asarray(leaf, float), True) for leaf in jax.tree.leaves(problem))
    solution = solved.solution
    if solution.relaxed_objective is not None:
        fields["relaxed_objective"] = solution.relaxed_objective + void
    return dataclasses.replace(solution, **fields, _optima=solution._optima + void)


_jitted = jax.jit(_differentiable, static_argnums=0)


def _model(plan: Plan, problem: Problem, optimum: _Optimum) -> Transcription:
    model = transcribe(plan, problem, optimum.used, hessians=True)
    controls, decisions = optimum.solved.narrowed
    model = model.with_calibration(optimum.solved.calibration)
    return model.narrowed(following(problem, controls), decisions)


@eqx.filter_custom_jvp
def _figures_of(problem: Problem, optimum: _Optimum, *, plan: Plan) -> dict[str, PyTree]:
    return {name: getattr(optimum.solved.solution, name) for name in _FIELDS}


@_figures_of.def_jvp
def _figures_jvp(primals: PyTree, tangents: PyTree, *, plan: Plan) -> tuple[PyTree, PyTree]:
    problem, optimum = primals
    solved, fixed = optimum.solved, _model(plan, jax.lax.stop_gradient(problem), optimum)
    active, large = _active_set(fixed, solved), not affordable(fixed)
    x, multipliers = _point(problem, optimum, active, plan=plan)
    # This has no effect on first derivatives.
    x += unseen(x, active.switching)

    def lagrangian(problem: Problem) -> Array:
        model = _model(plan, problem, optimum)
        z = _placed(model, active, solved.unknown, x)
        course = model.rollout(z)
        value = model.cost(course, z) + multipliers @ model.excess(course, z)
        # A jump that is held on a node would take its decision along if it moved.
        value += unseen(course.steps.end / course.steps.end[-1], active.on_node)
        return -value if model.spec.maximize else value

    # Unequal weights, so that no two tangents cancel.
    leaves = jax.tree.leaves(tangents[0])
    moved = jnp.concatenate([leaf.reshape(-1) for leaf in leaves] or [jnp.zeros(0)])
    stir = moved @ np.sqrt(np.pi + np.arange(len(moved)))
    failed = ~solved.solution.converged
    values, change = _figures_of(problem, optimum, plan=plan), {}
    if not large:
        others = {name: value for name, value in values.items() if name != "objective"}
        numbers = {path: x for path, x in jax.tree.leaves_with_path(others) if x.dtype != bool}
        figures = functools.partial(_moved_figures, plan, tuple(numbers))
        held = optimum, active
        if captured_tracers(problem):
            found = eqx.filter_jvp(figures, (problem,), tangents[:1], held=held)[1]
        else:
            found = deferred_jvp(figures, problem, tangents[0], held, [*numbers.values()])
        change = dict(zip(numbers, found, strict=True))
    of_objective = eqx.filter_jvp(lagrangian, (problem,), tangents[:1])[1]

    def tangent(path: PyTree, value: Array) -> PyTree:
        if value.dtype == bool:
            return np.zeros(value.shape, jax.dtypes.float0)
        field, undefined = path[0].key, failed
        known = of_objective if field == "objective" else change.get(path)
        if field != "objective" and (field != "ts" or large or fixed.spec.decisions):
            undefined |= large | active.stuck
        if field == "costates" or (field == "constraints" and path[-1].key == "shadow_price"):
            undefined |= active.switching
        void = nan_if(undefined, jnp.broadcast_to(stir, value.shape))
        return void if known is None else known + void

    return values, jax.tree.map_with_path(tangent, values)


def _moved_figures(
    plan: Plan, paths: tuple[PyTree, ...], problem: Problem, held: tuple[_Optimum, _ActiveSet]
) -> list[Array]:
    """The solution's figures at `paths`, with the optimum following the problem."""
    optimum, active = held
    model, solved = _model(plan, problem, optimum), optimum.solved
    x, multipliers = _point(problem, optimum, active, plan=plan)
    z = _placed(model, active, solved.unknown, x)
    figures: PyTree = _on_mesh(model, z, multipliers, solved)
    return [functools.reduce(lambda tree, key: tree[key.key], path, figures) for path in paths]


def _active_set(model: Transcription, solved: Solved) -> _ActiveSet:
    z, cost_scale, scales = solved.unknown, solved.cost_scale, model.scales
    course = model.rollout(z)
    gradient = model.evaluate(course, z, solved.multipliers).gradient.vector()
    scale = optimality.scale_of(z, model.lower, model.upper)
    units = Unknown(
        cost_scale / model.intervals / scale.controls**2, cost_scale / scale.decisions**2
    )
    x, lower, upper, unit = (each.vector(z) for each in (z, model.lower, model.upper, units))
    # At the optimum either the distance to a bound or the push against it is zero.
    at_lower = (x - lower < gradient / unit) | ((lower == upper) & (gradient >= 0))
    at_upper = (upper - x < -gradient / unit) & ~at_lower
    pressed = solved.multipliers * scales / cost_scale > -model.excess(course, z) / scales
    stiffness = jnp.where(
        model.imposed & (model.equality | pressed), _STIFFNESS * cost_scale / scales**2, 0.0
    )

    linear = model.spec.control_layout.mask(linear_controls(model.problem))
    linear &= (model.lower.controls < model.upper.controls).any(axis=0)
    low, high = z.holding(at_lower).controls, z.holding(at_upper).controls
    stuck = (((low[1:] & high[:-1]) | (high[1:] & low[:-1])) & linear).any()
    switching = (linear & ~low.all(axis=0) & ~high.all(axis=0)).any()
    least, most, _ = dynamics.decision_box(model.problem)
    own, bounded = z.decisions[: len(least)], z.holding(at_lower | at_upper).decisions[: len(least)]
    on_node = (bounded & (jnp.minimum(own - least, most - own) > 1e-6 * jnp.abs(own))).any()
    return _ActiveSet(
        at_lower, at_upper, stiffness, 1e-12 * unit, stuck | on_node, on_node, switching
    )


def _placed(model: Transcription, active: _ActiveSet, like: Unknown, x: Vector) -> Unknown:
    """The unknown, with the entries on a bound following it as it moves."""
    lower, upper = model.lower.vector(like), model.upper.vector(like)
    bound = jnp.where(active.at_lower, lower, jnp.where(active.at_upper, upper, 0.0))
    return like.holding(x + (bound - jax.lax.stop_gradient(bound)))


@eqx.filter_custom_jvp
def _point(
    problem: Problem, optimum: _Optimum, active: _ActiveSet, *, plan: Plan
) -> tuple[Vector, Flat]:
    return optimum.solved.unknown.vector(), optimum.solved.multipliers


@_point.def_jvp
def _point_jvp(primals: PyTree, tangents: PyTree, *, plan: Plan) -> tuple[PyTree, PyTree]:
    problem, optimum, active = primals
    point, like = _point(*primals, plan=plan), optimum.solved.unknown
    free, held = ~(active.at_lower | active.at_upper), active.stiffness > 0

    def conditions(problem: Problem, x: Vector, multipliers: Flat) -> tuple[Vector, Flat]:
        model = _model(plan, problem, optimum)
        z = _placed(model, active, like, x)
        course = model.rollout(z)
        gradient = model.evaluate(course, z, multipliers).gradient.vector()
        return jnp.where(free, gradient, 0.0), jnp.where(held, model.excess(course, z), 0.0)

    def matvec(move: tuple[Vector, Flat]) -> tuple[Vector, Flat]:
        masked = jnp.where(free, move[0], 0.0), jnp.where(held, move[1], 0.0)
        return jax.jvp(functools.partial(conditions, problem), point, masked)[1]

    def solve(b: tuple[Vector, Flat]) -> tuple[Vector, Flat]:
        # Without positive curvature the optimum is not isolated, and has no derivative.
        void = jnp.where((b[0] != 0).any() | (b[1] != 0).any(), jnp.nan, 0.0)
        model, z = _model(plan, problem, optimum), like.holding(point[0])
        if not affordable(model):
            return b[0] + void, b[1] + void
        solver = linear_solver(model)
        local = solver.expand(z, model.evaluate(model.rollout(z), z, point[1]), point[1])
        factors = solver.factor(local, active.stiffness, active.damping, free)
        direction = solver.solve(local, factors, -b[0], -active.stiffness * b[1])
        move = direction.step, active.stiffness * (direction.constraints - b[1])
        return jax.tree.map(lambda part: jnp.where(factors.positive, part, void), move)

    shift = eqx.filter_jvp(lambda problem: conditions(problem, *point), (problem,), tangents[:1])[1]
    pairs = zip(shift, point, strict=True)
    b = tuple(jnp.zeros_like(part) if change is None else -change for change, part in pairs)
    # JAX cannot transpose a solve whose right side has a constant leaf, so it gets one vector.
    flat, unravel = ravel_pytree(b)
    move = jax.lax.custom_linear_solve(
        lambda x: ravel_pytree(matvec(unravel(x)))[0],
        flat,
        lambda _, x: ravel_pytree(solve(unravel(x)))[0],
        symmetric=True,
    )
    return point, unravel(move)


def _on_mesh(
    model: Transcription, z: Unknown, multipliers: Flat, solved: Solved
) -> dict[str, PyTree]:
    """The solution's figures by the fixed steps, which can be differentiated in both modes."""
    report = Report(model, z)
    course = march(report.system, model.stepper, report.steps)
    tops = jax.tree.map(parabola_peak, *report.sampled(course, report.peaks))
    # An outcome such as the days above a threshold moves with the times of its jumps.
    jumping = jumping_entries(report.system, jax.lax.stop_gradient(course))
    end = jnp.asarray(course.end)
    if report.system.may_switch:
        leaves = [jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves((model.problem, z))]
        everything = jnp.concatenate(leaves)
        stir = everything @ np.sqrt(np.pi + np.arange(len(everything)))
        end += jax.vmap(unseen, (None, 0))(stir, jumping)
    ending = report.ending(end, course.last_step, [top.max(axis=0) for top in tops])
    sides = report.path_sides(course), ending.once
    return report.series(course, model.evaluate(model.rollout(z), z, multipliers)) | {
        "outcomes": ending.outcomes,
        "constraints": report.constraints(*sides, multipliers, model.scales, solved.cost_scale),
    }
