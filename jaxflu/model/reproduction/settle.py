"""The steady state that a system reaches from a given start, and its derivatives.

A root finder will not do: in a closed population the steady states form a family, and with
logistic growth the nearest root may be extinction. So the system is integrated, by a Rosenbrock
method, whose steps grow into Newton's near the end and keep every conserved total on the way.
Diffrax has no such method, and its implicit solvers take several times as long to compile.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from . import dense

Vector: TypeAlias = Float[Array, " n"]
# A pytree, so that derivatives reach the numbers inside it.
Field: TypeAlias = Callable[[Vector], Vector]
_Arguments: TypeAlias = tuple[Field, Vector, Array]

_MAX_STEPS = 500
_PATH_TOLERANCE = 1e-4
_CLOSING_STEPS = 6
_LARGE = 30


class _March(NamedTuple):
    x: Vector
    scale: Vector  # the largest size of each entry so far
    step: Float[Array, ""]
    # Kept apart from `taken`, which XLA can then drop where no derivative replays it.
    elapsed: Float[Array, ""]
    taken: Float[Array, " steps"]  # zero for a step that was rejected or not needed
    attempts: Array
    steady: Bool[Array, ""]


def _rodas3(field: Field, x: Vector, h: Array) -> tuple[Vector, Vector, Vector, Array]:
    """A step of RODAS3 (Sandu et al. 1997), its error estimate, and the slope and Jacobian."""
    slope = field(x)
    jacobian = dense.jacobian(field, x)
    inverse = jnp.linalg.inv(2 / h * jnp.eye(len(x)) - jacobian)
    k1 = inverse @ slope
    k2 = inverse @ (slope + 4 / h * k1)
    k3 = inverse @ (field(x + 2 * k1) + (k1 - k2) / h)
    k4 = inverse @ (field(x + 2 * k1 + k3) + (k1 - k2 - 8 / 3 * k3) / h)
    return x + 2 * k1 + k3 + k4, k4, slope, jacobian


def _negligible_rate(duration: Array) -> Array:
    return max(2e-13, 4 * float(jnp.finfo(duration.dtype).eps)) / duration


def _march(ignored: tuple[bool, ...], field: Field, start: Vector, duration: Array) -> _March:
    eps = jnp.finfo(start.dtype).eps
    watched = ~np.array(ignored)

    def advance(now: _March) -> _March:
        x, error, slope, jacobian = _rodas3(field, now.x, now.step)
        turnover = jnp.abs(jacobian) @ (jnp.abs(now.x) + 1e-3 * now.scale)
        # Births that cancel deaths leave a rounding error of which the Jacobian shows nothing.
        rounding = 64 * eps * turnover + _negligible_rate(duration) * jnp.abs(now.x)
        # The second limit tells a steady state from growth that has become slow by comparison.
        allowed = jnp.minimum(rounding, 1e-2 * now.scale / (now.elapsed + now.step))
        steady = jnp.all(jnp.abs(slope) <= allowed, where=watched)
        scale = jnp.maximum(now.scale, jnp.abs(x))
        excess = jnp.max(jnp.abs(error) / scale, where=watched, initial=0) / _PATH_TOLERANCE
        excess = jnp.where(jnp.isfinite(x).all(), excess, jnp.inf)
        accept = (excess <= 1) & ~steady
        return _March(
            jnp.where(accept, x, now.x),
            jnp.where(accept, scale, now.scale),
            now.step * jnp.clip(0.8 * excess ** (-1 / 3), 0.1, 5),
            now.elapsed + jnp.where(accept, now.step, 0.0),
            jnp.where(accept & (np.arange(_MAX_STEPS) == now.attempts), now.step, now.taken),
            now.attempts + 1,
            steady,
        )

    sizes = jnp.abs(start)
    smallest = jnp.min(jnp.where(sizes > 0, sizes, jnp.where(sizes.any(), jnp.inf, 1.0)))
    first = _March(
        start,
        jnp.where(sizes > 0, sizes, 1e-2 * smallest),
        1e-6 * duration,
        jnp.zeros(()),
        jnp.zeros(_MAX_STEPS),
        jnp.zeros((), int),
        # Most closed populations start at rest, and then no matrix need be formed.
        jnp.all(field(start) == 0, where=watched),
    )
    end = jax.lax.while_loop(lambda now: ~now.steady & (now.attempts < _MAX_STEPS), advance, first)
    x = jnp.where(jnp.abs(end.x) < 64 * eps * end.scale, 0.0, end.x)
    return end._replace(x=jnp.where(end.steady, x, jnp.nan))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def settle(ignored: tuple[bool, ...], field: Field, start: Vector, duration: Array) -> Vector:
    """Where dx/dt = field(x) comes to rest, or NaN. The `ignored` entries need not rest.

    `duration` is a typical time, from which the first step is chosen.
    """
    return _march(ignored, field, start, duration).x


@settle.defjvp
def _settle_jvp(
    ignored: tuple[bool, ...], primals: _Arguments, tangents: _Arguments
) -> tuple[Vector, Vector]:
    # Where steady states form a family, the one reached depends on the path, so it is replayed.
    field, start, duration = jax.lax.stop_gradient(primals)
    march = _march(ignored, field, start, duration)
    # The start may be steady already, while its derivative still has to settle.
    rates = jnp.abs(jnp.linalg.eigvals(jnp.nan_to_num(dense.jacobian(field, march.x))))
    moving = rates > 1e4 * jnp.finfo(start.dtype).eps * rates.max() + _negligible_rate(duration)
    slowest = jnp.min(jnp.where(moving, rates, jnp.where(moving.any(), jnp.inf, 1 / duration)))
    steps = jnp.concatenate([march.taken, jnp.full(_CLOSING_STEPS, 1e3 / slowest)])

    def replay(field: Field, start: Vector) -> Vector:
        def take(x: Vector, h: Array) -> tuple[Vector, Vector]:
            # Under vmap both branches run, so the unused one must stay finite.
            usable = jnp.where(h > 0, h, 1e-6 * duration)
            x = jax.lax.cond(h > 0, lambda: _rodas3(field, x, usable)[0], lambda: x)
            return x, x

        # Without the checkpoint, a gradient would keep a matrix for each of the possible steps.
        large = len(start) > _LARGE
        path = jax.lax.scan(jax.checkpoint(take) if large else take, start, steps)[1]
        # If births only happen to equal deaths, a change in either makes the total drift for
        # ever. Taking the drift out leaves the derivative at a fixed total.
        return path[-1] - (path[-1] - path[-2]) * steps.sum() / steps[-1]

    replayed, tangent = jax.jvp(replay, primals[:2], tangents[:2])
    # The value is the march's; the second term carries higher derivatives.
    return march.x + (replayed - jax.lax.stop_gradient(replayed)), tangent
