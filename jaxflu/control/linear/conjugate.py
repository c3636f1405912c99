"""Newton systems solved from products with the Hessian alone, by conjugate gradients.

Without constraints, the Hessian is the Hamiltonian's curvature plus an integral operator. So with
that curvature as the preconditioner, a few dozen products suffice on any grid. A product takes far
less code than the Hessians of the stages do.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..transcription.program import Vector

_MOST_PRODUCTS = 200


class _Iterate(NamedTuple):
    products: Array
    x: Vector
    residual: Vector
    direction: Vector
    # The residual's square, in the preconditioner's measure. NaN once the method has broken down.
    size: Array


def conjugate_gradients(product: Callable[[Vector], Vector], b: Vector, diagonal: Vector) -> Vector:
    """The x whose `product` is b. NaN if a direction has no positive curvature, or if it stalls."""
    first = _Iterate(
        products=jnp.array(0),
        x=jnp.zeros_like(b),
        residual=b,
        direction=b / diagonal,
        size=jnp.sum(b * b / diagonal),
    )
    enough = jnp.finfo(b.dtype).eps ** 1.5 * first.size

    def step(last: _Iterate) -> _Iterate:
        change = product(last.direction)
        curvature = jnp.sum(last.direction * change)
        length = jnp.where(curvature > 0, last.size / curvature, jnp.nan)
        residual = last.residual - length * change
        size = jnp.sum(residual * residual / diagonal)
        direction = residual / diagonal + size / last.size * last.direction
        return _Iterate(
            products=last.products + 1,
            x=last.x + length * last.direction,
            residual=residual,
            direction=direction,
            size=size,
        )

    end = jax.lax.while_loop(
        lambda it: (it.size > enough) & (it.products < _MOST_PRODUCTS), step, first
    )
    # A right side so large or small that its square is lost would pass for solved.
    solved = (end.size <= enough) & (((enough > 0) & (enough < jnp.inf)) | (b == 0).all())
    return jnp.where(solved, end.x, jnp.nan)
