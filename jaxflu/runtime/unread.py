"""Results whose arrays become JAX's when they are first read.

Small programs give NumPy's arrays, and users get JAX's. Making all those of a solution takes up to
a third as long as a small solve, and most are never looked at.
"""

from typing import Any, NamedTuple

import jax

from .compat import on_device

_KEY = "_unread"


class _Unread(NamedTuple):
    """The fields that have yet to be converted, and the precision that they were computed in."""

    names: frozenset[str]
    x64: bool


def on_device_when_read(fields: dict[str, Any], names: frozenset[str]) -> dict[str, Any]:
    """The changes to an object's `fields` after which `read` gives JAX's arrays for these names."""
    if jax.default_device.value is not None:
        # The reader may have another.
        return on_device({name: fields[name] for name in names})
    return {_KEY: _Unread(names, jax.enable_x64.value)}


def read(fields: dict[str, Any], name: str) -> Any:
    """One of an object's fields, which is converted in place if it is still unread."""
    unread = fields.get(_KEY)
    if unread is not None and name in unread.names:
        # The reader may be within `jit`, whose tracers must not be kept.
        with jax.core.eval_context(), jax.enable_x64(unread.x64):
            fields[name] = on_device(fields[name])
        fields[_KEY] = unread._replace(names=unread.names - {name})
    return fields[name]
