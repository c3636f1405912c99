"""What the checks share: naming the entry at fault, and tests that skip traced values."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from ...errors import InputError, located, shorten
from ...runtime.compat import is_traced
from ..arrays import Value, describe
from ..parser import MAX_AXES, is_internal
from ..scope import Scope
from ..spec import Spec


@contextmanager
def evaluating(place: str, spec: Spec, scope: Scope) -> Iterator[None]:
    """Name the entry at fault: the one being checked, or a named formula that it uses."""
    try:
        yield
    except InputError as error:
        inner = scope.failed
        if inner and not is_internal(inner) and "changes with time" not in error.cause:
            homes = ("initial", "definitions", "flows")
            place = next(f"{key}.{inner}" for key in homes if inner in getattr(spec, key))
        with located(place):
            raise
    except Exception as error:
        raise InputError(
            f"evaluating it raised {type(error).__name__}: {shorten(error, 200)}",
            "A function takes one namespace and uses jax.numpy, as in lambda v: v.beta * v.S.",
            place,
        ) from error


def anywhere(value: Value, test: Callable[[np.ndarray], np.ndarray]) -> bool:
    """Whether the test holds for some entry. Traced values are left to the solvers' checks."""
    plain = isinstance(value, np.ndarray | np.generic)
    return (plain or not is_traced(value)) and bool(test(np.asarray(value)).any())


def require_finite(value: Value, what: str) -> None:
    if isinstance(value, float) and math.isfinite(value):
        return
    if anywhere(value, lambda v: ~np.isfinite(v)):
        raise InputError(
            f"{what} is not finite at the start ({shorten(value)})",
            "Look for a division by zero, or the log or root of a negative number.",
        )


def require_rank(value: Value, spec: Spec, *, on_axes: bool) -> None:
    """A matrix needs named axes, and with `on_axes` each of its dimensions must be one."""
    shape = np.shape(value)
    # A result may also have a row for each period of `per`.
    rank = len(shape) - bool(spec.periods and not on_axes)
    if rank < 2:
        return
    fits = not on_axes or all(map(spec.grouping.of_length, shape))
    if rank > MAX_AXES or not spec.axes or not fits:
        raise InputError(
            f"it is {describe(shape)}",
            f"Give a number, a vector, or an array over up to {MAX_AXES} axes that are named "
            "under [groups].",
        )


def require_shape(what: str, value: Value, compartments: Mapping[str, Value]) -> None:
    shapes = {name: each.shape for name, each in compartments.items()}
    if len({*shapes.values()}) > 1 or value.shape not in ((), *shapes.values()):
        listed = " and ".join(f"{name} is {describe(shape)}" for name, shape in shapes.items())
        raise InputError(
            f"mismatched shapes: {what} is {describe(np.shape(value))}, while {listed}",
            'Give them the same length (write [0, 0, 0] or "0*N" for empty groups), '
            "or use sum(...).",
        )


def blinded(scope: Scope, names: Iterable[str]) -> Scope:
    """The scope with NaN for `names`: what stays finite does not depend on them."""
    return scope.with_values({name: np.full(np.shape(scope[name]), np.nan) for name in names})


def at_once(_: str, operand: Value) -> Value:
    """The reducer that takes each operand at its present value."""
    return operand


def objective_place(spec: Spec) -> str:
    return "maximize" if spec.maximize else "minimize"
