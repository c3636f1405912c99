"""The semi-implicit step of Gumel, Shivakumar and Sahai, for any model."""

from collections.abc import Callable
from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .solvers import AbstractStateless


class SemiImplicit(AbstractStateless):
    """A first-order method for fixed steps, which updates the compartments in their order.

    Each is implicit in itself, and takes the new values of those before it and the old values of
    those after it. For dx/dt = gain - loss x that is x' = (x + h gain) / (1 + h loss), which
    stays positive at any step. A rate that is not linear in x is linearised in it. The step does
    not conserve the population.
    """

    interpolation_cls: ClassVar[Callable[..., diffrax.AbstractLocalInterpolation]] = (
        diffrax.LocalLinearInterpolation
    )

    def order(self, terms: PyTree) -> int:
        return 1

    def step(
        self,
        terms: PyTree,
        t0: PyTree,
        t1: PyTree,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: PyTree,
    ) -> tuple[PyTree, None, dict[str, PyTree], None, PyTree]:
        h = terms.contr(t0, t1)
        start, unravel = ravel_pytree(y0)

        def increment(y: Array) -> Array:
            return ravel_pytree(terms.vf_prod(t0, unravel(y), args, h))[0]

        def update(y: Array, entry: Array) -> tuple[Array, None]:
            # A mask in place of an indexed update, which would keep XLA from fusing the loop.
            here = jnp.arange(len(y)) == entry
            change, slope = jax.jvp(increment, (y,), (here.astype(y.dtype),))
            return jnp.where(here, y + change / (1 - jnp.where(here, slope, 0)), y), None

        y1 = unravel(jax.lax.scan(update, start, jnp.arange(len(start)))[0])
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
