"""Formulas of `integral`, `final`, `peak` and `eventual`, and the two sides of a constraint.

A solver integrates the `operands` of each `integral` beside the compartments, and follows those
of each `peak`. At the end, `totalled` gives a scope in which the formulas have their values.
"""

import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..errors import InputError
from .arrays import Value, aligned, library
from .evaluation import evaluate, placed, together
from .formula import Formula, FunctionView
from .parser import REDUCTIONS, walk
from .scope import Scope
from .spec import Constraint

_SENSES = {"le": "<=", "lt": "<=", "ge": ">=", "gt": ">=", "eq": "=="}


def operand_list(formulas: Iterable[Formula], scope: Scope, kind: str) -> list[Value]:
    """The argument of every call of `kind`, in the order that evaluation meets them."""
    found = []

    def record(called: str, operand: Value) -> Value:
        if called == kind:
            found.append(operand)
        return operand

    for formula in formulas:
        if formula.tree is None:
            formula(scope.with_totals().reducing(record))
            continue
        for node in walk(formula.tree, skip=REDUCTIONS):
            if node.kind == "call" and node.value == kind:
                found.append(evaluate(node.args[0], scope))
    return found


def operands(formulas: Iterable[Formula], scope: Scope, kind: str) -> Float[Array, " q"]:
    """`operand_list` as one flat vector."""
    found = operand_list(formulas, scope, kind)
    xp = library(*found)
    return xp.concatenate([xp.reshape(each, -1) for each in found]) if found else xp.zeros(0)


def totalled(
    scope: Scope,
    integrals: Float[Array, " q"],
    peaks: Float[Array, " r"] | None = None,
    limits: Float[Array, " s"] | None = None,
) -> Scope:
    """The final scope, in which to evaluate once, in order, the formulas given to `operands`."""
    given = {"integral": integrals, "peak": peaks, "eventual": limits}
    totals = {kind: total for kind, total in given.items() if total is not None}
    used = dict.fromkeys(given, 0)

    def take(kind: str, operand: Value) -> Value:
        if kind == "final":
            return operand
        start = used[kind]
        shape = np.shape(operand)
        used[kind] += math.prod(shape)
        return totals[kind][start : used[kind]].reshape(shape)

    return scope.reducing(take)


def sides(constraint: Constraint, scope: Scope) -> tuple[Value, Value]:
    """A constraint's value and its limit, in one shape."""
    tree = constraint.formula.tree
    if tree is None:
        _, left, right = traced_comparison(constraint.formula, scope)
    else:
        left, right = together(
            "the constraint", [placed(side, scope) for side in tree.args], scope
        )[0]
    left, right = library(left, right).broadcast_arrays(*aligned("the constraint", (left, right)))
    return (right, left) if constraint.swapped else (left, right)


def traced_comparison(formula: Formula, scope: Scope) -> tuple[str, Value, Value]:
    """The sense and sides of a function such as `lambda v: v.I <= 0.1`.

    Its result says only whether the limit holds, so the last operation is taken apart.
    """
    # The copy of the scope keeps values of this inner trace out of the caller's.
    view = FunctionView(scope.reducing(scope.reducer))
    traced = jax.make_jaxpr(lambda: formula.source(view))()
    program = traced.jaxpr
    last = program.eqns[-1] if program.eqns else None
    if last is None or last.primitive.name not in _SENSES or last.outvars != program.outvars:
        raise InputError(
            "the function does not end in a comparison", "Write lambda v: v.I <= 0.1, or the like."
        )
    cut = program.replace(outvars=last.invars, debug_info=program.debug_info.with_unknown_names())
    left, right = jax.core.eval_jaxpr(cut, traced.consts)
    return _SENSES[last.primitive.name], jnp.asarray(left, float), jnp.asarray(right, float)
