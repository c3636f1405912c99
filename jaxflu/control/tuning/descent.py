"""Improve a policy with Optax, along the exact gradient of its trials.

This trains a network, and tunes the free controls beside a rule that steps between levels. Such a
cost may have jumps, which a line search would stop at and Adam passes over. The steps come in
*cycles*, each of which starts from the best policy so far with a smaller learning rate that decays
to nothing. Limits enter by an augmented Lagrangian, and the best policy that keeps them is kept.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from ...model.formula import Formula, FunctionView
from ...model.problem import Problem, restructured, spec_of
from ...model.rules.feedback import overshoot
from ...runtime.effort import Effort
from ...runtime.jit import stored_jit
from ...runtime.rows import raise_if_cancelled
from ..lowering.risk import Risk
from ..methods.optimizers import first_like
from .trials import (
    Policy,
    Score,
    Stepping,
    Trials,
    excess_shares,
    policy_box,
    score,
    trained_entries,
)

_CYCLE = 400
_MOST_CYCLES = 10
_LEARNING_RATE = 0.01
_WARM_UP = 20
# The descent has settled once a whole cycle gains less than this share of the cost.
_SMALL_GAIN = 1e-3
_PENALTY = 100.0
# The multipliers follow the violations at this pace, and aim this share inside each limit.
_MULTIPLIER_PACE = 0.05
_MARGIN = 1e-4
_OVERSHOOT = "the overshoot of the rules"
_ADAM = optax.adam(1.0)


class Descent(NamedTuple):
    """Where a descent ended."""

    policy: Policy
    cost: float
    violation: float
    # The best cost so far, at each step.
    history: Float[np.ndarray, " steps"]
    is_settled: bool
    # Whether no step saw any slope.
    is_flat: bool


class _Weights(NamedTuple):
    """What turns the scores into one loss."""

    cost_scale: Float[np.ndarray, ""]
    usual_sizes: Float[np.ndarray, " entries"]
    multipliers: Float[np.ndarray, "scenarios entries"]
    overshoot: Float[np.ndarray, ""]
    scenarios: Float[np.ndarray, " scenarios"] | None


class _Space(NamedTuple):
    """A policy is a vector of numbers of the order 1, times `scales`."""

    example: Policy
    scales: Float[np.ndarray, " n"]
    lower: Float[np.ndarray, " n"]
    upper: Float[np.ndarray, " n"]

    @classmethod
    def of(cls, problem: Problem, policy: Policy) -> "_Space":
        first, lower, upper = map(_vector, (policy, *policy_box(problem, policy)))
        is_bounded = np.isfinite(upper - lower) & (upper > lower)
        scales = np.where(is_bounded, 2 * (upper - lower), np.maximum(np.abs(first), 1.0))
        scales[: len(policy.decisions)][trained_entries(problem)] = 1.0
        return cls(example=policy, scales=scales, lower=lower, upper=upper)

    def policy(self, x: Array) -> Policy:
        return ravel_pytree(self.example)[1](x * self.scales)


def descend(
    trials: Trials,
    policy: Policy,
    optimizer: optax.GradientTransformation | None,
    most_steps: int | None,
) -> Descent:
    """From this policy. A user's `optimizer` keeps its own learning rate and its state."""
    space = _Space.of(trials.problem, policy)
    problem = restructured(
        trials.problem,
        outcomes=spec_of(trials.problem).outcomes | {_OVERSHOOT: _overshoot_of(trials.problem)},
    )
    own = _ADAM if optimizer is None else first_like(optimizer)
    step = functools.partial(
        _step, own, problem, trials.stepping, _Fixed(trials.risk), trials.scenarios, space
    )
    best = _vector(policy) / space.scales
    state = jax.device_get(own.init(best))
    record = _ranking(*trials.judge_one(policy))
    multipliers = np.zeros((trials.count, len(trials.usual_sizes)))
    limit = _CYCLE * _MOST_CYCLES if most_steps is None else most_steps
    history: list[float] = []
    is_settled = False
    is_flat = True
    rate = _LEARNING_RATE
    while len(history) < limit and not is_settled:
        before = record
        x = best
        scale = np.asarray(abs(record[1]) if 0 < abs(record[1]) < np.inf else 1.0)
        length = min(_CYCLE, limit - len(history))
        for index in range(length):
            raise_if_cancelled()
            # Where a rule is cut to a bound it has no slope, so at first it is drawn back inside.
            pull = np.asarray(max(1 - 2 * len(history) / _CYCLE, 0.0))
            decay = min((index + 1) / _WARM_UP, 1.0) * (1 + np.cos(np.pi * index / length)) / 2
            pace = np.asarray(rate * decay if optimizer is None else 1.0)
            weights = _Weights(scale, trials.usual_sizes, multipliers, pull, trials.weights)
            moved, state, scores, has_slope = jax.device_get(step(weights, pace, x, state))
            ranking = _ranking(*trials.verdict(scores))
            if ranking < record:
                record = ranking
                best = x
            history.append(record[1])
            is_flat = is_flat and not has_slope
            if not np.isfinite(scores.cost).all():
                x = best
                rate /= 2
                continue
            x = moved
            shares = excess_shares(scores.excesses, trials.usual_sizes) + _MARGIN
            change = _MULTIPLIER_PACE * _PENALTY * np.clip(np.nan_to_num(shares), -0.01, 0.01)
            multipliers = np.maximum(multipliers + change, 0.0)
        gain = before[0] - record[0] if before[0] else before[1] - record[1]
        is_settled = length == _CYCLE and not gain > _SMALL_GAIN * abs(record[0] or record[1])
        is_settled = is_settled and (record[0] > 0) == (before[0] > 0)
        # A first cycle that gains nothing may only have taken steps that were too long.
        is_settled = is_settled and len(history) > _CYCLE
        rate *= 0.6
    return Descent(
        policy=jax.device_get(
            jax.tree.map(np.clip, space.policy(best), *policy_box(problem, policy))
        ),  # type: ignore[arg-type]
        cost=record[1],
        violation=record[0],
        history=np.array(history),
        is_settled=is_settled,
        is_flat=is_flat and bool(history),
    )


def _ranking(cost: Any, violation: Any) -> tuple[float, float]:
    """The lesser of two is the better policy."""
    is_sound = np.isfinite(cost) and np.isfinite(violation)
    return (float(violation), float(cost)) if is_sound else (np.inf, np.inf)


def _vector(policy: Policy) -> Float[np.ndarray, " n"]:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(policy)]).astype(float)


def _ends(space: _Space) -> tuple[np.ndarray, np.ndarray]:
    return space.lower / space.scales, space.upper / space.scales


@dataclass(frozen=True)
class _Fixed:
    """Keeps the risk out of a program's arguments, since its level shapes the program."""

    risk: Risk


@functools.partial(stored_jit, effort=Effort.MATRICES)
def _step(
    optimizer: optax.GradientTransformation,
    problem: Problem,
    stepping: Stepping,
    fixed: _Fixed,
    scenarios: Mapping[str, Array],
    space: _Space,
    weights: _Weights,
    pace: Array,
    x: Array,
    state: PyTree,
) -> tuple[Array, PyTree, Score, Array]:
    """The next point and state, the scores at `x`, and whether the loss has a slope there."""

    def loss(x: Array) -> tuple[Array, Score]:
        def one(scenario: Mapping[str, Array]) -> Score:
            policy = space.policy(x)
            return score(
                problem, stepping, policy, scenario, is_differentiated=True, extras=[_OVERSHOOT]
            )

        scores = jax.vmap(one)(scenarios) if scenarios else jax.tree.map(lambda a: a[None], one({}))
        shares = excess_shares(scores.excesses, weights.usual_sizes) + _MARGIN
        prices = jnp.maximum(weights.multipliers + _PENALTY * shares, 0.0)
        total = fixed.risk.measure(scores.cost, weights.scenarios) / weights.cost_scale
        total += jnp.sum(prices**2) / (2 * _PENALTY)
        return total + weights.overshoot * scores.extras[_OVERSHOOT].mean(), scores

    (value, scores), gradient = jax.value_and_grad(loss, has_aux=True)(x)
    gradient = jnp.where(jnp.isfinite(gradient), gradient, 0.0)
    size = jnp.linalg.norm(gradient)
    if optimizer == _ADAM:
        # One steep step would slow Adam down for a thousand more.
        gradient /= jnp.maximum(size, 1.0)
    change, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, x, value=value, grad=gradient, value_fn=lambda x: loss(x)[0]
    )
    return jnp.clip(x + pace * change, *_ends(space)), state, scores, size > 0


@dataclass(frozen=True)
class _Overshoot:
    """An outcome: the integral of the square by which some rules pass their controls' bounds."""

    # Each control, with the weight of its square.
    weights: tuple[tuple[str, float], ...]

    def __call__(self, view: FunctionView) -> Array:
        scope: Any = view._scope
        squares = [weight * jnp.mean(overshoot(scope, name) ** 2) for name, weight in self.weights]
        return scope.reduce("integral", jnp.sum(jnp.array(squares, float)))


def _overshoot_of(problem: Problem) -> Formula:
    """Its mean over time, with each control's range as its unit."""
    weights = []
    for name in spec_of(problem).feedback_rules if spec_of(problem).trained else ():
        lower, upper = problem.controls[name]
        width = float(np.max(upper - lower))
        weights.append(
            (name, 1 / float(problem.horizon) / (width if 0 < width < np.inf else 1) ** 2)
        )
    return Formula(_Overshoot(tuple(weights)), None)
