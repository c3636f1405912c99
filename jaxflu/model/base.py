"""What a problem holds: its numbers, which JAX may trace, and its structure, which it may not."""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from ..errors import InputError
from .arrays import Value
from .origin import Origin
from .spec import Spec


class ProblemData(eqx.Module):
    """The fields of a `Problem`, for the modules that `Problem` itself is built on."""

    _parameters: dict[str, PyTree]
    _initial: dict[str, Value]
    _horizon: Value | None
    _spec: Spec = eqx.field(static=True)
    # Only the remainder of a run has one.
    _origin: Origin | None = None


P = TypeVar("P", bound=ProblemData)
M = TypeVar("M", bound=eqx.Module | Origin)


# These are not methods, because Equinox builds a module at each lookup of one, which is slow.
def replaced(module: M, **fields: object) -> M:
    """A copy with other fields, unchecked."""
    copy = object.__new__(type(module))
    _fields(copy).update(_fields(module), **fields)
    return copy


def _fields(module: object) -> dict[str, Any]:
    return object.__getattribute__(module, "__dict__")


def restructured(problem: P, **changes: Any) -> P:
    """The problem with other fields in its Spec. The caller answers for their validity."""
    return replaced(problem, _spec=dataclasses.replace(problem._spec, **changes))


def origin_of(problem: ProblemData) -> Origin | None:
    """Where the problem goes on from, if it is the remainder of a run."""
    return object.__getattribute__(problem, "_origin")


def require_whole(problem: ProblemData, what: str) -> None:
    """Refuse the remainder of a run, which `what` cannot take."""
    if origin_of(problem) is not None:
        raise InputError(
            f"{what} cannot be combined with the remainder of a run",
            "Give it the whole problem. A remainder can be simulated, solved and planned again.",
        )


def parameter_values(problem: ProblemData) -> dict[str, Any]:
    """Each parameter's array or module, not copied."""
    arrays = problem._parameters
    statics = problem._spec.parameters
    values = {name: arrays[name] for name in statics}
    for name, static in statics.items():
        if static is not None:
            values[name] = eqx.combine(values[name], jax.tree.unflatten(static[1], static[0]))
    return values
