"""Which results of a function are linear in its argument, apart from a constant."""

from collections.abc import Callable, Sequence

import jax
from jax.extend.core import Jaxpr, Literal, Var
from jaxtyping import Array, PyTree

from ..programs import LINEAR_OPERATIONS, is_float

_CURVED = 2
_LINEAR = {*LINEAR_OPERATIONS, "unstack", "gather", "dynamic_slice", "pad", "rev", "cumsum"}


def are_linear(function: Callable[[PyTree], list[Array]], example: PyTree) -> list[bool]:
    """For each result, whether the traced program shows it to be linear."""
    program = jax.make_jaxpr(function)(example).jaxpr
    return [degree < _CURVED for degree in _degrees(program, [1] * len(program.invars))]


def _degrees(program: Jaxpr, given: Sequence[int]) -> list[int]:
    """The degree of each result as a polynomial; `_CURVED` or more for anything but a line."""
    known = dict(zip(program.invars, given, strict=True))

    def read(variables: Sequence[Var | Literal]) -> list[int]:
        return [0 if isinstance(each, Literal) else known.get(each, 0) for each in variables]

    for equation in program.eqns:
        name = equation.primitive.name
        inputs = read(equation.invars)
        if name == "jit":
            outputs = _degrees(equation.params["jaxpr"].jaxpr, inputs)
        else:
            degree = _degree(name, inputs) if any(inputs) else 0
            outputs = [degree if is_float(each) else _CURVED * degree for each in equation.outvars]
        known |= zip(equation.outvars, outputs, strict=True)
    return read(program.outvars)


def _degree(name: str, inputs: Sequence[int]) -> int:
    if name in ("mul", "dot_general"):
        return min(sum(inputs), _CURVED)
    if name in _LINEAR or name == "select_n" or (name == "div" and not inputs[1]):
        return min(max(inputs), _CURVED)
    return _CURVED
