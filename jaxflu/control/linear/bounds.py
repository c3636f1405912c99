"""Bringing a stage's controls within their bounds, at the least cost to a quadratic model.

Controls that share a limit, such as the doses for several ages, move against each other. If one is
merely cut at its bound, the others break the limit. So they make up for it, as in Tassa, Mansard
and Todorov (2014), "Control-limited differential dynamic programming", IEEE ICRA.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Control = Float[Array, " m"]


def within_bounds(
    best: Control,
    lower: Control,
    upper: Control,
    inverse: Float[Array, "m m"],
    is_needed: Bool[Array, ""],
) -> Control:
    """From the model's minimum and the inverse of its Hessian. One control at a time is held on
    its bound, the dearest first, and none is let go again. Unless it `is_needed`, this only cuts.
    """
    count = len(best)
    if count == 1:
        return jnp.clip(best, lower, upper)

    def hold_one(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        u, inverse, held = carry
        clipped = jnp.clip(u, lower, upper)
        diagonal = jnp.sum(inverse * np.eye(count), axis=0)
        compliance = jnp.where(diagonal > 0, diagonal, jnp.inf)
        is_next = np.arange(count) == jnp.argmax((clipped - u) ** 2 / compliance)
        row = jnp.sum(jnp.where(is_next[:, None], inverse, 0.0), axis=0)
        response = row / jnp.sum(jnp.where(is_next, compliance, 0.0))
        u = jnp.where(
            is_next, clipped, u + response * jnp.sum(jnp.where(is_next, clipped - u, 0.0))
        )
        inverse = jnp.where(is_next[:, None] | is_next, 0.0, inverse - row[:, None] * response)
        return u, inverse, held + 1

    def going(carry: tuple[Array, Array, Array]) -> Array:
        u, _, held = carry
        return is_needed & (held < count - 1) & ((u < lower) | (u > upper)).any()

    first = jnp.where(upper > lower, best, lower), inverse, jnp.array(0)
    return jnp.clip(jax.lax.while_loop(going, hold_one, first)[0], lower, upper)
