"""Derivatives of an optimum, by differentiating its optimality conditions.

The objective needs only the envelope theorem. Everything else needs the move of the controls,
which is one Newton system with the active bounds and constraints held active.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from ..integrate.undefined import nan_if
from ..model.problem import Problem
from . import optimality, report, riccati
from .constraints import Constraints, Flat
from .kernel import for_hessians, transcribe
from .request import Plan
from .solution import Solution, Solved
from .structure import linear_controls
from .transcription import Controls, Transcription

# An active constraint is held by this stiffness, in units of the cost per size of the limit:
# the error that its give leaves is then as small as the rounding error that it causes.
_STIFFNESS = 1e9
_FIELDS = ("ts", "states", "controls", "costates", "objective", "outcomes", "constraints")


class _ActiveSet(NamedTuple):
    at_lower: Bool[Array, "intervals m"]
    at_upper: Bool[Array, "intervals m"]
    # Zero for a constraint that is slack.
    stiffness: Flat
    # A trace of curvature, for a control that has no effect at all.
    damping: Controls
    degenerate: Bool[Array, ""]


@functools.partial(jax.jit, static_argnums=0)
def differentiable(plan: Plan, problem: Problem, used: Array, solved: Solved) -> Solution:
    """The same solution, with derivatives with respect to the problem."""
    fields = _figures_of(problem, jax.lax.stop_gradient(solved), used, plan=for_hessians(plan))
    return dataclasses.replace(solved.solution, **fields)


@eqx.filter_custom_jvp
def _figures_of(problem: Problem, solved: Solved, used: Array, *, plan: Plan) -> dict[str, Any]:
    return {name: getattr(solved.solution, name) for name in _FIELDS}


@_figures_of.def_jvp
def _figures_jvp(primals: Any, tangents: Any, *, plan: Plan) -> tuple[Any, Any]:
    problem, solved, used = primals
    active = _active_set(transcribe(plan, jax.lax.stop_gradient(problem), used), solved)
    point = _optimum(problem, solved, used, active, plan=plan)

    def lagrangian(problem: Problem) -> Array:
        model = transcribe(plan, problem, used)
        us = _placed(model, active, point[0])
        ys = model.rollout(us)
        return model.sign * (model.cost(ys[-1]) + point[1] @ Constraints(model).excess(ys, us))

    def figures(problem: Problem) -> dict[str, Any]:
        model = transcribe(plan, problem, used)
        us, multipliers = _optimum(problem, solved, used, active, plan=plan)
        return _on_grid(model, _placed(model, active, us), multipliers, solved)

    # Unequal weights, so that no two tangents cancel.
    leaves = jax.tree.leaves(tangents[0])
    moved = jnp.concatenate([leaf.reshape(-1) for leaf in leaves] or [jnp.zeros(0)])
    stir = moved @ np.sqrt(np.pi + np.arange(len(moved)))
    failed = ~solved.solution.converged
    change = eqx.filter_jvp(figures, (problem,), tangents[:1])[1]
    change["objective"] = eqx.filter_jvp(lagrangian, (problem,), tangents[:1])[1]
    values = _figures_of(problem, solved, used, plan=plan)

    def tangent(path: tuple[Any, ...], value: Array) -> Any:
        if value.dtype == bool:
            return np.zeros(value.shape, jax.dtypes.float0)
        known = functools.reduce(lambda tree, key: tree[key.key], path, change)
        undefined = failed if path[0].key in ("objective", "ts") else failed | active.degenerate
        void = nan_if(undefined, jnp.broadcast_to(stir, value.shape))
        return void if known is None else known + void

    return values, jax.tree.map_with_path(tangent, values)


def _active_set(model: Transcription, solved: Solved) -> _ActiveSet:
    limits, us, cost_scale = Constraints(model), solved.controls, solved.cost_scale
    ys = model.rollout(us)
    gradient = limits.evaluate(ys, us, solved.multipliers).gradient
    scale = optimality.control_scale(us, model.lower, model.upper)
    unit = jnp.broadcast_to(cost_scale / model.intervals / scale**2, us.shape)
    # At the optimum either the distance to a bound or the push against it is zero.
    at_lower = (us - model.lower < gradient / unit) | (
        (model.lower == model.upper) & (gradient >= 0)
    )
    at_upper = (model.upper - us < -gradient / unit) & ~at_lower
    scales = solved.scales
    pressed = solved.multipliers * scales / cost_scale > -limits.excess(ys, us) / scales
    held = limits.imposed(ys, us) & (limits.equality | pressed)

    # Where a bang-bang switch falls on a node, no control is free to show the switch moving.
    jumps = (at_lower[1:] & at_upper[:-1]) | (at_upper[1:] & at_lower[:-1])
    degenerate = (jumps & model.spec.control_layout.mask(linear_controls(model))).any()
    stiffness = jnp.where(held, _STIFFNESS * cost_scale / scales**2, 0.0)
    return _ActiveSet(at_lower, at_upper, stiffness, 1e-12 * unit, degenerate)


def _placed(model: Transcription, active: _ActiveSet, us: Controls) -> Controls:
    """The controls, with those on a bound following it as it moves."""
    bound = jnp.where(active.at_lower, model.lower, jnp.where(active.at_upper, model.upper, 0.0))
    return us + (bound - jax.lax.stop_gradient(bound))


@eqx.filter_custom_jvp
def _optimum(
    problem: Problem, solved: Solved, used: Array, active: _ActiveSet, *, plan: Plan
) -> tuple[Controls, Flat]:
    return solved.controls, solved.multipliers


@_optimum.def_jvp
def _optimum_jvp(primals: Any, tangents: Any, *, plan: Plan) -> tuple[Any, Any]:
    problem, _, used, active = primals
    point = _optimum(*primals, plan=plan)
    free, held = ~(active.at_lower | active.at_upper), active.stiffness > 0

    def conditions(problem: Problem, us: Controls, multipliers: Flat) -> tuple[Controls, Flat]:
        limits = Constraints(transcribe(plan, problem, used))
        us = _placed(limits.model, active, us)
        ys = limits.model.rollout(us)
        gradient = limits.evaluate(ys, us, multipliers).gradient
        return jnp.where(free, gradient, 0.0), jnp.where(held, limits.excess(ys, us), 0.0)

    def matvec(move: tuple[Controls, Flat]) -> tuple[Controls, Flat]:
        masked = jnp.where(free, move[0], 0.0), jnp.where(held, move[1], 0.0)
        return jax.jvp(functools.partial(conditions, problem), point, masked)[1]

    def solve(b: tuple[Controls, Flat]) -> tuple[Controls, Flat]:
        limits = Constraints(transcribe(plan, problem, used))
        us, multipliers = point
        here = limits.evaluate(limits.model.rollout(us), us, multipliers)
        local = riccati.expand(limits, us, here, multipliers)
        factors = riccati.factor(limits, local, active.stiffness, active.damping, free)
        step = riccati.newton_step(limits, local, factors, -b[0], -active.stiffness * b[1])
        # Without positive curvature the optimum is not isolated, and has no derivative.
        void = jnp.where((b[0] != 0).any() | (b[1] != 0).any(), jnp.nan, 0.0)
        move = step.controls, active.stiffness * (step.constraints - b[1])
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


def _on_grid(
    model: Transcription, us: Controls, multipliers: Flat, solved: Solved
) -> dict[str, Any]:
    """The solution's figures by the fixed steps, which can be differentiated in both modes."""
    limits = Constraints(model)
    ys = model.rollout(us, report.reported_formulas(model))
    own = ys[:, : len(model.start())]
    samples = report.sampled(model, ys, us, functools.partial(report.peak_operands, model))
    peaks = report.highest(samples).max(axis=0)
    costates = limits.evaluate(own, us, multipliers).costates
    return report.series(model, ys, us, costates) | {
        "outcomes": report.outcomes(model, ys[-1], us[-1], peaks),
        "constraints": report.constraint_table(
            limits, own, us, multipliers, solved.scales, solved.cost_scale
        ),
    }
