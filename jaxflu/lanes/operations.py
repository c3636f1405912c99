"""Single operations on arrays whose last axis is the lanes."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from .._compat import apply_equation

_ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "clamp"),
    *("pow", "integer_pow", "square", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p", "logistic"),
    *("sin", "cos", "tanh", "floor", "ceil", "round", "is_finite", "select_n", "copy"),
    *("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "convert_element_type"),
}
# Their parameters count axes from the first, so one more at the end changes nothing.
_UNCHANGED = {
    *("reduce_sum", "reduce_max", "reduce_min", "reduce_prod", "reduce_and", "reduce_or"),
    *("squeeze", "split", "rev", "concatenate", "stack", "unstack", "stop_gradient"),
}
_FOLDS = {"reduce_sum": lax.add, "reduce_max": lax.max, "reduce_min": lax.min}
_LONGEST_FOLD = 8
# A larger product is left to the library that multiplies matrices.
_LARGEST_PRODUCT = 8000


class Operand(NamedTuple):
    array: Array
    # Whether it has an entry for each lane, or is the same in all.
    varies: bool

    def in_lanes(self, lanes: int) -> Array:
        if self.varies:
            return self.array
        shape = jnp.shape(self.array)
        return lax.broadcast_in_dim(self.array, (*shape, lanes), range(len(shape)))

    def spread(self, shape: tuple[int, ...], lanes: int) -> Array:
        """Broadcast to the shape, which a single number may be too."""
        rank = jnp.ndim(self.array) - self.varies
        if self.varies and self.array.shape[:-1] == shape:
            return self.array
        axes = [*range(rank), *[len(shape)] * self.varies]
        return lax.broadcast_in_dim(self.array, (*shape, lanes), axes)


def apply(equation: JaxprEqn, operands: Sequence[Operand], lanes: int) -> list[Array]:
    """The outputs of an operation of which some operand varies."""
    name, shape = equation.primitive.name, _shape(equation.outvars[0])
    result: PyTree = None
    if name in _ELEMENTWISE:
        arrays = [each.spread(shape, lanes) for each in operands]
        result = equation.primitive.bind(*arrays, **equation.params)
    elif name in _FOLDS and 0 < operands[0].array.size <= _LONGEST_FOLD * lanes * np.prod(shape):
        result = _folded(_FOLDS[name], operands[0].array, equation.params["axes"])
    elif name in _UNCHANGED:
        arrays = [each.in_lanes(lanes) for each in operands]
        result = equation.primitive.bind(*arrays, **equation.params)
    elif name in _RULES:
        result = _RULES[name](equation.params, shape, lanes, *operands)
    if result is None:
        axes = [-1 if each.varies else None for each in operands]
        mapped = jax.vmap(lambda *xs: apply_equation(equation, xs), axes, out_axes=-1)
        return mapped(*(each.array for each in operands))
    return list(result) if equation.primitive.multiple_results else [result]


def _folded(combine: Callable[[Array, Array], Array], x: Array, axes: Sequence[int]) -> Array:
    """A short reduction written out. XLA would make its loop the innermost."""
    for axis in sorted(axes, reverse=True):
        parts = (lax.index_in_dim(x, i, axis, keepdims=False) for i in range(x.shape[axis]))
        x = functools.reduce(combine, parts)
    return x


def _shape(variable: PyTree) -> tuple[int, ...]:
    return variable.aval.shape


def _broadcast(params: PyTree, shape: PyTree, lanes: int, x: Operand) -> Array:
    axes = (*params["broadcast_dimensions"], len(shape))
    return lax.broadcast_in_dim(x.array, (*shape, lanes), axes)


def _reshape(params: PyTree, shape: PyTree, lanes: int, x: Operand) -> Array | None:
    return lax.reshape(x.array, (*shape, lanes)) if params["dimensions"] is None else None


def _transpose(params: PyTree, shape: PyTree, lanes: int, x: Operand) -> Array:
    return lax.transpose(x.array, (*params["permutation"], len(shape)))


def _slice(params: PyTree, shape: PyTree, lanes: int, x: Operand) -> Array:
    strides = params["strides"] and (*params["strides"], 1)
    starts, limits = (*params["start_indices"], 0), (*params["limit_indices"], lanes)
    return lax.slice(x.array, starts, limits, strides)


def _pad(params: PyTree, shape: PyTree, lanes: int, x: Operand, filler: Operand) -> Array | None:
    widths = (*params["padding_config"], (0, 0, 0))
    return None if filler.varies else lax.pad(x.array, filler.array, widths)


def _starts(indices: Sequence[Operand]) -> list[Array] | None:
    if not indices or any(each.varies for each in indices):
        return None
    return [*(each.array for each in indices), jnp.zeros_like(indices[0].array)]


def _window(params: PyTree, shape: PyTree, lanes: int, x: Operand, *at: Operand) -> Array | None:
    starts = _starts(at)
    return (
        None
        if starts is None
        else lax.dynamic_slice_p.bind(x.array, *starts, slice_sizes=(*shape, lanes))
    )


def _update(
    params: PyTree, shape: PyTree, lanes: int, x: Operand, new: Operand, *at: Operand
) -> Array | None:
    starts, arrays = _starts(at), (x.in_lanes(lanes), new.in_lanes(lanes))
    return None if starts is None else lax.dynamic_update_slice_p.bind(*arrays, *starts)


def _product(params: PyTree, shape: PyTree, lanes: int, a: Operand, b: Operand) -> Array | None:
    """As a sum of products, which XLA fuses with its neighbours."""
    summed, shared = params["dimension_numbers"]
    lengths = [jnp.shape(a.array)[axis] for axis in summed[0]]
    if np.prod([*shape, *lengths]) > _LARGEST_PRODUCT or a.array.dtype != b.array.dtype:
        return None
    whole, first, factors = (*shape, *lengths, lanes), len(shared[0]), []
    for x, own_summed, own_shared in zip((a, b), summed, shared, strict=True):
        free = [i for i in range(x.array.ndim - x.varies) if i not in (*own_summed, *own_shared)]
        order = [*own_shared, *free, *own_summed, *[x.array.ndim - 1] * x.varies]
        axes = [*range(len(own_shared)), *range(first, first + len(free))]
        axes += range(len(shape), len(whole) - (not x.varies))
        factors.append(lax.broadcast_in_dim(lax.transpose(x.array, order), whole, axes))
        first += len(free)
    return jnp.sum(factors[0] * factors[1], axis=tuple(range(len(shape), len(whole) - 1)))


# A rule that gives None leaves the operation to `vmap`.
_RULES: dict[str, Callable[..., Array | None]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "transpose": _transpose,
    "slice": _slice,
    "pad": _pad,
    "dynamic_slice": _window,
    "dynamic_update_slice": _update,
    "dot_general": _product,
}
