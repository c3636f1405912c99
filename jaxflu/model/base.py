"""What a problem holds: its numbers, which JAX may trace, and its structure, which it may not."""

from typing import Any, Self

import equinox as eqx
import jax
from jaxtyping import PyTree

from .arrays import Value
from .spec import Spec


class ProblemData(eqx.Module):
    """The fields of a `Problem`, for the modules that `Problem` itself is built on."""

    _parameters: dict[str, PyTree]
    _initial: dict[str, Value]
    _horizon: Value | None
    _spec: Spec = eqx.field(static=True)

    def _replaced(self, **fields: object) -> Self:
        """A copy with other fields, unchecked."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **fields)
        return copy

    def _parameter_values(self) -> dict[str, Any]:
        """Each parameter's array or module, not copied."""
        arrays, statics = self._parameters, self._spec.parameters
        values = {name: arrays[name] for name in statics}
        for name, static in statics.items():
            if static is not None:
                values[name] = eqx.combine(values[name], jax.tree.unflatten(static[1], static[0]))
        return values
