"""One whole solve on one grid, checks included, as a single compiled program."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..integrate import grid
from ..integrate.solvers import RK4, LoopedRK4
from ..model.problem import Problem
from . import pontryagin
from .assess import assess, reference_run
from .constraints import Constraints
from .optimality import Found
from .request import Inputs, Plan
from .solution import Code, Solved
from .structure import linear_controls
from .transcription import Controls, Transcription

ITERATIONS = {"sweep": 500, "textbook": 5000, "newton": 500, "optax": 10_000}


def transcribe(plan: Plan, problem: Problem, used: Array) -> Transcription:
    substeps = plan.substeps or grid.fewest_substeps(problem)
    return Transcription(problem, RK4() if plan.solver is None else plan.solver, substeps, used)


def for_hessians(plan: Plan) -> Plan:
    """The same steps, in the form that suits second derivatives."""
    return plan._replace(solver=LoopedRK4()) if plan.solver is None else plan


def chosen_method(plan: Plan, model: Transcription) -> str:
    if plan.method != "auto":
        return plan.method
    return "direct" if linear_controls(model) else "pontryagin"


def iteration_limit(inputs: Inputs, kind: str) -> Array:
    return jnp.where(inputs.max_iterations < 0, ITERATIONS[kind], inputs.max_iterations)


def first_controls(model: Transcription, guess: Controls, nudged: bool = True) -> Controls:
    """The guess; or where there is none, a little way from `off`.

    Doing nothing is often stationary without being a minimum, as when two controls act only
    together. The nudges differ, which also parts controls that are alike.
    """
    lower, upper = model.lower, model.upper
    off = jnp.clip(model.off, lower, upper)
    size = jnp.minimum(upper - lower, jnp.maximum(1.0, jnp.abs(off)))
    nudge = nudged * np.linspace(0.1, 0.11, len(off)) * size
    default = jnp.where(off + nudge < upper, off + nudge, off - nudge)
    idle = (jnp.abs(guess - off) <= 1e-6 * size).all(axis=0)
    us = jnp.clip(jnp.where(jnp.isnan(guess) | idle, default, guess), lower, upper)
    # Reversed bounds can reach here only as traced values, and must not pass for a solution.
    return jnp.where(lower <= upper, us, jnp.nan)


@functools.partial(jax.jit, static_argnums=0)
def run(plan: Plan, problem: Problem, inputs: Inputs) -> Solved:
    model = transcribe(plan, problem, inputs.used)
    method = chosen_method(plan, model)
    if method == "direct":
        model = transcribe(for_hessians(plan), problem, inputs.used)

    def solve_from(guess: Controls) -> Solved:
        found = _optimise(plan, method, model, guess, inputs)
        solution = assess(model, found, *reference_run(model, found), inputs.tolerance, method)
        return Solved(solution, found.controls, found.multipliers, found.scales, found.cost_scale)

    if plan.starts == 1:
        return solve_from(inputs.guess)
    guesses = jnp.concatenate([inputs.guess[None], _scattered(model, plan.starts - 1)])
    return _best(jax.vmap(solve_from)(guesses), model.sign)


def _optimise(
    plan: Plan, method: str, model: Transcription, guess: Controls, inputs: Inputs
) -> Found:
    us = first_controls(model, guess, nudged=not plan.textbook)
    if method == "pontryagin":
        limit = iteration_limit(inputs, "textbook" if plan.textbook else "sweep")
        relaxation = inputs.relaxation if plan.textbook else None
        return pontryagin.sweep(model, us, inputs.tolerance, limit, relaxation)[0]

    # Only this method needs Optax, which takes time to import.
    from . import descent, interior, lagrangian

    limits = Constraints(model)
    if plan.optimizer is None:
        guessed, limit = ~jnp.isnan(guess).all(), iteration_limit(inputs, "newton")
        us = interior.start_inside(us, model.lower, model.upper)
        optimiser = interior.interior_newton(limits, guessed, inputs.tolerance)
    else:
        limit = iteration_limit(inputs, "optax")
        optimiser = lagrangian.augmented(limits, plan.optimizer, inputs.tolerance, limit)
    return descent.descend(limits, optimiser, us, limit)


def _scattered(model: Transcription, count: int) -> Array:
    """Seeded policies that hold one level for a random stretch, and another outside it."""
    random = np.random.default_rng(0)
    shape = (count, 1, len(model.off))
    opens, closes = np.sort(random.uniform(-0.2, 1.2, (2, *shape)), axis=0)
    times = np.linspace(0, 1, model.intervals)[:, None]
    levels = random.beta(0.5, 0.5, (2, *shape))
    levels = np.where((opens <= times) & (times <= closes), levels[0], levels[1])
    reach = jnp.maximum(1.0, jnp.abs(model.off))
    lower = jnp.where(jnp.isfinite(model.lower), model.lower, model.off - reach)
    upper = jnp.where(jnp.isfinite(model.upper), model.upper, model.off + reach)
    return lower + levels * (upper - lower)


def _best(every: Solved, sign: float) -> Solved:
    solutions = every.solution
    costs = sign * jnp.asarray(solutions.objective)
    scale = every.cost_scale.min()
    # A start that lacks only a finer grid may still be the best, and gets one if it is.
    coarse = (solutions._code == Code.INACCURATE) | (solutions._code == Code.CONSTRAINT_ESCAPES)
    ranked = jnp.where(solutions.converged, costs, jnp.where(coarse, costs + 1e-4 * scale, jnp.inf))
    best = jax.tree.map(lambda leaf: leaf[jnp.argmin(ranked)], every)
    worst = jnp.max(jnp.where(solutions.converged, costs, -jnp.inf))
    spread = jnp.maximum(worst - costs[jnp.argmin(ranked)], 0.0) / best.cost_scale
    checks = best.solution.checks | {"spread": spread}
    return best._replace(solution=dataclasses.replace(best.solution, checks=checks))
