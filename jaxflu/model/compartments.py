"""The state of a model with stages.

A compartment's own name holds the sum of its stages. Each stage after the first is an internal
compartment, and the first is what remains. So whatever reads, sets or fills the compartment needs
to know nothing of its stages.
"""

from collections import OrderedDict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
from jaxtyping import Array, Float

from .arrays import Value, library
from .spec import Spec


@jax.tree_util.register_pytree_with_keys_class
class Compartments(OrderedDict[str, Array]):
    """A value for each compartment. The `stages` go along, but are not among the keys."""

    stages: Mapping[str, Array] = {}

    def __missing__(self, name: str) -> Array:
        return self.stages[name]

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Hashable, Array]], Hashable]:
        children = [(jax.tree_util.DictKey(name), x) for name, x in with_stages(self).items()]
        return children, (tuple(self), tuple(self.stages))  # type: ignore[return-value]

    @classmethod
    def tree_unflatten(
        cls, names: tuple[tuple[str, ...], ...], values: Sequence[Array]
    ) -> "Compartments":
        shown, stages = names
        result = cls(zip(shown, values, strict=False))
        result.stages = dict(zip(stages, values[len(shown) :], strict=True))
        return result


def by_compartment(spec: Spec, values: dict[str, Array]) -> dict[str, Array]:
    """Values for all of `spec.initial`, as the user should see them."""
    if not spec.stages:
        return values
    result = Compartments((name, values[name]) for name in spec.compartments)
    result.stages = {name: values[name] for name in spec.initial if name not in result}
    return result


def with_stages(values: Mapping[str, Array]) -> dict[str, Array]:
    """The reverse of `by_compartment`."""
    return {**values, **getattr(values, "stages", {})}


def after_drawing(
    spec: Spec, values: Mapping[str, Any], compartment: str, amount: Value
) -> dict[str, Array]:
    """The later stages of a compartment, once an amount has been drawn from all stages alike."""
    total = values[compartment]
    share = amount / library(total).where(total == 0, 1.0, total)
    return {stage: values[stage] * (1 - share) for stage in spec.stages[compartment]}


def first_stages(spec: Spec, state: Float[Array, " n"]) -> Float[Array, " n"]:
    """The state, or its rate of change, with each compartment's first stage in place of its sum."""
    return _with_later_stages(spec, state, -1)


def summed_stages(spec: Spec, state: Float[Array, " n"]) -> Float[Array, " n"]:
    """The reverse of `first_stages`."""
    return _with_later_stages(spec, state, 1)


def _with_later_stages(spec: Spec, state: Float[Array, " n"], sign: int) -> Float[Array, " n"]:
    if not spec.stages:
        return state
    values = spec.state_layout.unpack(state)
    for name, stages in spec.stages.items():
        values[name] = values[name] + sign * sum(values[stage] for stage in stages)
    return spec.state_layout.pack(values)
