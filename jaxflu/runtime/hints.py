"""What the numerical code knows about its arrays that a compiler cannot see."""

from typing import Any

import jax.ad_checkpoint
from jax.extend.core import jaxprs_in_params
from jaxtyping import Array

_TAKEN_APART = "jaxflu: taken apart"


def taken_apart(vector: Array) -> Array:
    """The same vector, marked as one whose like every step splits up and joins again.

    Vector instructions would then wait for each part to reach memory.
    """
    return jax.ad_checkpoint.checkpoint_name(vector, _TAKEN_APART)


def lengths_taken_apart(jaxpr: Any) -> set[int]:
    """The lengths of the vectors that are marked so anywhere in a traced program."""
    lengths = set()
    seen = {jaxpr}
    waiting = [jaxpr]
    while waiting:
        for equation in waiting.pop().eqns:
            if equation.primitive.name == "name" and equation.params["name"] == _TAKEN_APART:
                lengths.add(equation.outvars[0].aval.shape[-1])
            inner = set(jaxprs_in_params(equation.params)) - seen
            seen |= inner
            waiting += inner
    return lengths
