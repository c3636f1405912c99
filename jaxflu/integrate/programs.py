"""Run a function again, operation by operation, knowing what each operand depends on.

Working on the traced program treats formulas in text and Python functions alike.
"""

import enum
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, ArrayLike, PyTree

from ..runtime.compat import apply_equation


class Dependence(enum.IntEnum):
    """How a traced value varies, from least to most."""

    CONSTANT = 0
    # Constant between the times at which it jumps.
    STEPPED = 1
    LINEAR = 2
    TIMED = 3
    # On the compartments or controls.
    MOVING = 4


# Given an operation's name, inputs and their dependence: its one output, or None to leave it be.
Rule = Callable[[str, Sequence[Array], Dependence], Array | None]

LINEAR_OPERATIONS = (
    *("add", "add_any", "sub", "neg", "broadcast_in_dim", "reshape", "squeeze", "slice", "split"),
    *("concatenate", "stack", "transpose", "reduce_sum", "convert_element_type", "copy"),
)
_ROUNDING = ("floor", "ceil", "round", "sign", "floor_divide")
# Library functions that are taken whole, since their inner comparisons only mend signs.
_WHOLE = ("remainder", "floor_divide")


def rerun(function: Callable[..., PyTree], t: ArrayLike, moving: PyTree, rule: Rule) -> PyTree:
    """`function(t, moving)`, with `rule` offered every operation that is not constant."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(t, moving)
    leaves = jax.tree.leaves(moving)
    kinds = [Dependence.LINEAR, *[Dependence.MOVING] * len(leaves)]
    outputs, _ = _run(program, [t, *leaves], kinds, rule)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def operations(program: ClosedJaxpr) -> set[str]:
    """The names under which `rerun` would offer the program's operations."""
    names: set[str] = set()
    for equation in program.jaxpr.eqns:
        name = operation_name(equation)
        names |= operations(equation.params["jaxpr"]) if name == "jit" else {name}
    return names


def reads(function: Callable[[PyTree], PyTree], example: PyTree) -> PyTree:
    """For each leaf of the argument, whether the function's result may depend on it."""
    program = jax.make_jaxpr(function)(example).jaxpr
    needed = {v for v in program.outvars if not isinstance(v, Literal)}
    for equation in reversed(program.eqns):
        if not needed.isdisjoint(equation.outvars):
            needed.update(v for v in equation.invars if not isinstance(v, Literal))
    return jax.tree.unflatten(jax.tree.structure(example), [v in needed for v in program.invars])


def is_float(variable: object) -> bool:
    """Whether a variable of a traced program holds real numbers."""
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.floating)  # type: ignore[attr-defined]


def operation_name(equation: JaxprEqn) -> str:
    """That of its primitive, but for a few that are known by what they do."""
    name = equation.primitive.name
    reads_floats = any(map(is_float, equation.invars))
    if name == "jit":
        return equation.params["name"] if equation.params["name"] in _WHOLE else name
    if name in ("lt", "le", "gt", "ge", "eq", "ne", "is_finite") or not reads_floats:
        return name
    if name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.integer):
        return "truncate"
    loops = name in ("scan", "while", "argmax", "argmin")
    return "search" if loops and not all(map(is_float, equation.outvars)) else name


def dependence_of(name: str, kinds: Sequence[Dependence], gives_floats: bool) -> Dependence:
    """How an operation's result varies, from how its inputs do."""
    highest = max(kinds, default=Dependence.CONSTANT)
    if highest not in (Dependence.LINEAR, Dependence.TIMED):
        return highest
    if name in _ROUNDING or not gives_floats:
        return Dependence.STEPPED
    varying = [index for index, kind in enumerate(kinds) if kind]
    scaled = len(varying) == 1 and (name == "mul" or (name == "div" and varying == [0]))
    linear = scaled or (name in LINEAR_OPERATIONS and Dependence.STEPPED not in kinds)
    return highest if linear else Dependence.TIMED


def _run(
    program: ClosedJaxpr, inputs: Sequence[ArrayLike], kinds: Sequence[Dependence], rule: Rule
) -> tuple[list[Array], list[Dependence]]:
    jaxpr = program.jaxpr
    known = {
        v: (c, Dependence.CONSTANT) for v, c in zip(jaxpr.constvars, program.consts, strict=True)
    }
    known |= zip(jaxpr.invars, zip(inputs, kinds, strict=True), strict=True)

    def read(variables: Sequence[Var | Literal]) -> tuple[list[Array], list[Dependence]]:
        pairs = [
            (v.val, Dependence.CONSTANT) if isinstance(v, Literal) else known[v] for v in variables
        ]
        return [value for value, _ in pairs], [kind for _, kind in pairs]

    for equation in jaxpr.eqns:
        name = operation_name(equation)
        values, given = read(equation.invars)
        highest = max(given, default=Dependence.CONSTANT)
        if name == "jit" and highest:
            outputs, results = _run(equation.params["jaxpr"], values, given, rule)
        else:
            outputs = apply_equation(equation, values)
            if highest > Dependence.STEPPED and any(map(is_float, equation.invars)):
                # Linear in time, but against a threshold that itself jumps.
                mixed = highest == Dependence.LINEAR and Dependence.STEPPED in given
                kind = Dependence.TIMED if mixed else highest
                if name == "search":
                    found = [
                        o for o, v in zip(outputs, equation.outvars, strict=True) if not is_float(v)
                    ]
                    rule(name, [*found, *values], kind)
                elif (replaced := rule(name, values, kind)) is not None:
                    aval = cast(jax.core.ShapedArray, equation.outvars[0].aval)
                    outputs = [jnp.broadcast_to(replaced, aval.shape).astype(aval.dtype)]
            results = [dependence_of(name, given, is_float(v)) for v in equation.outvars]
        known |= zip(equation.outvars, zip(outputs, results, strict=True), strict=True)
    return read(jaxpr.outvars)
