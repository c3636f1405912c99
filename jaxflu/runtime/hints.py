"""What the numerical code knows about its arrays that a compiler cannot see.

A hint is about a length, and holds for every axis of that length in the program. XLA ignores them.
"""

import enum
from typing import Any

import jax.ad_checkpoint
from jax.extend.core import jaxprs_in_params
from jaxtyping import Array

_PREFIX = "jaxflu hint:"


class Hint(enum.Enum):
    """How vectors of some length are used."""

    # Every step splits them up and joins them again, so vector instructions would keep waiting
    # for the parts to reach memory.
    TAKEN_APART = enum.auto()
    # Their entries are all treated alike, so that a loop serves even if it is short.
    KEPT_WHOLE = enum.auto()
    # A loop takes their entries one at a time, and each is a block of rows that are kept whole.
    IN_BLOCKS = enum.auto()

    def on(self, vector: Array) -> Array:
        """The same array, marked with this hint about the length of its first axis."""
        return jax.ad_checkpoint.checkpoint_name(vector, f"{_PREFIX} {self.name} {len(vector)}")


def hinted_lengths(jaxpr: Any) -> dict[Hint, set[int]]:
    """The lengths that have each hint, anywhere in a traced program."""
    lengths: dict[Hint, set[int]] = {hint: set() for hint in Hint}
    seen = {jaxpr}
    waiting = [jaxpr]
    while waiting:
        for equation in waiting.pop().eqns:
            params = equation.params
            if equation.primitive.name == "name" and params["name"].startswith(_PREFIX):
                hint, length = params["name"].split()[-2:]
                lengths[Hint[hint]].add(int(length))
            elif params:
                inner = set(jaxprs_in_params(params)) - seen
                seen |= inner
                waiting += inner
    return lengths
