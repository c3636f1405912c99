"""Like arithmetic on neighbouring compartments, done as arithmetic on slices of the state.

A model that is written out one compartment at a time traces to a few operations for each. XLA then
takes long to compile it, since a solve holds some dozens of copies of the model. So the traced
operations on single numbers are put off until they are stacked or added up, and each run of like
ones then becomes one operation on a vector. This is superword-level parallelism: Larsen and
Amarasinghe (2000), "Exploiting superword level parallelism with multimedia instruction sets", PLDI.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, PyTree

from ..runtime.compat import apply_equation

_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "abs", "max", "min", "convert_element_type"),
    *("integer_pow", "square", "pow", "sqrt", "exp", "log", "tanh"),
}
# A shorter run gains nothing from being a vector.
_SHORTEST_RUN = 4


@dataclasses.dataclass(frozen=True, eq=False)
class _Value:
    """An array that has been computed; or, with an `index`, one entry of such a vector."""

    array: Any
    index: int | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class _Pending:
    """An operation on single numbers that has been put off."""

    equation: JaxprEqn
    operands: tuple["_Value | _Pending", ...]


_Node = _Value | _Pending


def vectorised(function: Callable[[], PyTree]) -> PyTree:
    """The function's result, but for the order in which long sums are added."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)()
    constants = zip(program.jaxpr.constvars, map(_Value, program.consts), strict=True)
    known: dict[Any, _Node] = dict(constants)
    evaluator = _Evaluator()

    def read(variable: Any) -> _Node:
        return _Value(variable.val) if isinstance(variable, Literal) else known[variable]

    for equation in program.jaxpr.eqns:
        results = evaluator.apply(equation, tuple(map(read, equation.invars)))
        known |= zip(equation.outvars, results, strict=True)
    outputs = [evaluator.value(read(variable)) for variable in program.jaxpr.outvars]
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


class _Evaluator:
    """Computes each node, and each vector of nodes, once."""

    def __init__(self) -> None:
        self.value = functools.cache(self._value)
        self.vector = functools.cache(self._vector)

    def apply(self, equation: JaxprEqn, operands: tuple[_Node, ...]) -> Sequence[_Node]:
        """The results of one operation, which may be put off."""
        name = equation.primitive.name
        takes_numbers, gives_numbers = (
            not any(variable.aval.shape for variable in variables)  # type: ignore[attr-defined]
            for variables in (equation.invars, equation.outvars)
        )
        if name == "unstack" and gives_numbers:
            whole = self.value(operands[0])
            return [_Value(whole, index) for index in range(len(equation.outvars))]
        if name == "stack" and takes_numbers:
            return [_Value(self.vector(operands))]
        if name in _ELEMENTWISE and takes_numbers:
            return [_Pending(equation, operands)]
        return list(map(_Value, apply_equation(equation, list(map(self.value, operands)))))

    def _value(self, node: _Node) -> Array:
        if isinstance(node, _Value):
            if node.index is None:
                return node.array
            return jax.lax.index_in_dim(node.array, node.index, keepdims=False)
        if len(terms := _terms(node)) >= 2 * _SHORTEST_RUN:
            return self.vector(terms).sum()
        return apply_equation(node.equation, list(map(self.value, node.operands)))[0]

    def _vector(self, nodes: tuple[_Node, ...]) -> Array:
        parts: list[Array] = []
        for is_long, runs in itertools.groupby(_runs(nodes), lambda run: len(run) >= _SHORTEST_RUN):
            if is_long:
                parts += map(self._run, runs)
            else:
                parts.append(jnp.stack([self.value(node) for run in runs for node in run]))
        return jnp.concatenate(parts)

    def _run(self, run: tuple[_Node, ...]) -> Array:
        """The vector of nodes that are all the same, evenly spaced entries, or like operations."""
        first = run[0]
        if first is run[1]:
            return jnp.full(len(run), self.value(first))
        if isinstance(first, _Value):
            indices = [node.index for node in run]  # type: ignore[union-attr]
            return first.array[indices[0] : indices[-1] + 1 : indices[1] - indices[0]]  # type: ignore[operator]
        columns = zip(*(node.operands for node in run), strict=True)  # type: ignore[union-attr]
        return first.equation.primitive.bind(*map(self.vector, columns), **first.equation.params)


def _terms(node: _Node) -> tuple[_Node, ...]:
    """What a sum adds up, from left to right."""
    later = []
    while isinstance(node, _Pending) and node.equation.primitive.name == "add":
        node, term = node.operands
        later.append(term)
    return (node, *reversed(later))


def _runs(nodes: Sequence[_Node]) -> Iterator[tuple[_Node, ...]]:
    """The nodes in stretches, within which each follows the one before it in the same way."""
    run = [nodes[0]]
    for node in nodes[1:]:
        relation = _relation(run[-1], node)
        if relation is None or (len(run) > 1 and relation != _relation(run[0], run[1])):
            yield tuple(run)
            run = []
        run.append(node)
    yield tuple(run)


def _relation(first: _Node, second: _Node) -> Hashable:
    """How the second node follows the first: as itself, as a like operation, or as a later entry
    by some stride. None if it does not."""
    if first is second:
        return "same"
    if isinstance(first, _Pending) and isinstance(second, _Pending):
        one, other = (
            (each.primitive, each.params, [variable.aval.dtype for variable in each.invars])  # type: ignore[attr-defined]
            for each in (first.equation, second.equation)
        )
        return "alike" if one == other else None
    if isinstance(first, _Value) and isinstance(second, _Value) and first.array is second.array:
        stride = (second.index or 0) - (first.index or 0)
        return stride if stride > 0 else None
    return None
