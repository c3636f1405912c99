"""What each of JAX's operations does to tensors, but for those that hold a program."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from . import elementary, indexing, products, scattering, teams
from .forms import Shape
from .graph import BOOL, COMPARISONS, REAL, Node, Unsupported, value_of
from .ops import Op
from .tensors import Tensor, Tensors

Rule = Callable[..., Tensor | Sequence[Tensor]]

_SAME_NAME = (
    *(
        Op.ADD,
        Op.SUB,
        Op.MUL,
        Op.NEG,
        Op.ABS,
        Op.MAX,
        Op.MIN,
        Op.AND,
        Op.OR,
        Op.XOR,
        Op.NOT,
        *COMPARISONS,
    ),
    *(Op.SQRT, Op.SIN, Op.COS, Op.TANH, Op.FLOOR, Op.CEIL),
)


def _by_entry(function: Callable[..., Node]) -> Rule:
    def rule(g: Tensors, *xs: Tensor, shape: Shape, dtype: np.dtype, **params: Any) -> Tensor:
        return g.each(functools.partial(function, g, **params), dtype, *xs)

    return rule


def _by_moving(move: Callable[..., np.ndarray]) -> Rule:
    def rule(g: Tensors, *xs: Tensor, dtype: np.dtype, **params: Any) -> Tensor:
        return g.moved(functools.partial(move, **params), *xs)

    return rule


def _plain(op: Op) -> Rule:
    def rule(g: Tensors, *xs: Tensor, dtype: np.dtype, **_: Any) -> Tensor:
        if dtype != BOOL and not xs[0].dtype == xs[-1].dtype == dtype:
            raise Unsupported(f"{op} of mixed types")
        logical = {Op.MAX: Op.OR, Op.MIN: Op.AND}.get(op, op) if dtype == BOOL else op
        if xs[0].dtype == BOOL and logical not in (Op.AND, Op.OR, Op.XOR, Op.NOT, Op.EQ, Op.NE):
            raise Unsupported(f"{op} of truth values")
        return g.each(functools.partial(g.apply, logical), dtype, *xs)

    return rule


def _divided(op: Op, g: Tensors, a: Node, b: Node) -> Node:
    if a.dtype.kind == "f" or (value_of(b) or 0) > 0:
        return g.apply(op, a, b)
    if a.dtype.kind == "u":
        raise Unsupported("division by an unknown unsigned number")
    # The processor may stop a program that divides by 0 or -1. These are XLA's answers.
    zero, one, minus = (g.constant(each, a.dtype) for each in (0, 1, -1))
    by_zero = g.apply(Op.EQ, b, zero)
    by_minus = g.apply(Op.EQ, b, minus)
    found = g.apply(op, a, g.apply(Op.SELECT, g.apply(Op.OR, by_zero, by_minus), one, b))
    found = g.apply(Op.SELECT, by_minus, g.apply(Op.NEG, found), found)
    return g.apply(Op.SELECT, by_zero, minus if op == Op.DIV else a, found)


def _shifted(op: Op, g: Tensors, x: Node, places: Node) -> Node:
    """LLVM leaves a shift by the whole width or more undefined, where XLA gives 0."""
    count = value_of(places)
    if count is None:
        raise Unsupported("a shift by an unknown number of bits")
    return g.apply(op, x, places) if 0 <= count < 8 * x.dtype.itemsize else g.constant(0, x.dtype)


def _inverse(g: Tensors, x: Node) -> Node:
    return _divided(Op.DIV, g, g.constant(1, x.dtype), x)


def _integer_pow(g: Tensors, x: Node, *, y: int) -> Node:
    if y <= 0:
        return _integer_pow(g, _inverse(g, x), y=-y) if y else g.constant(1, x.dtype)
    half = _integer_pow(g, x, y=y // 2)
    square = g.apply(Op.MUL, half, half)
    return g.apply(Op.MUL, square, x) if y % 2 else square


def _pow(g: Tensors, x: Node, y: Node) -> Node:
    power = value_of(y)
    if power is not None and abs(power) <= 4 and power == int(power):
        return _integer_pow(g, x, y=int(power))
    return g.apply(Op.POW, x, g.convert(y, x.dtype))


def _in_doubles(function: Callable[[Tensors, Node], Node], g: Tensors, x: Node, **_: Any) -> Node:
    return g.convert(function(g, g.convert(x, REAL)), x.dtype)


def _logistic(g: Tensors, x: Node) -> Node:
    return _inverse(g, g.apply(Op.ADD, g.constant(1, REAL), elementary.exp(g, g.apply(Op.NEG, x))))


def _sign(g: Tensors, x: Node) -> Node:
    zero, one, minus = (g.constant(each, x.dtype) for each in (0, 1, -1))
    below = g.apply(Op.SELECT, g.apply(Op.LT, x, zero), minus, x)
    return g.apply(Op.SELECT, g.apply(Op.GT, x, zero), one, below)


def _round(g: Tensors, x: Node, *, rounding_method: lax.RoundingMethod) -> Node:
    return g.apply(
        Op.RINT if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN else Op.ROUND, x
    )


def _is_finite(g: Tensors, x: Node) -> Node:
    return g.apply(Op.LT, g.apply(Op.ABS, x), g.constant(np.inf, x.dtype))


def _select(g: Tensors, which: Node, found: Node, *cases: Node) -> Node:
    for number, case in enumerate(cases, 1):
        chosen = which
        if which.dtype != BOOL:
            chosen = g.apply(Op.GE, which, g.constant(number, which.dtype))
        found = g.apply(Op.SELECT, chosen, case, found)
    return found


def _slice(
    x: np.ndarray, *, start_indices: Shape, limit_indices: Shape, strides: Shape | None, **_: Any
) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(
    x: np.ndarray, filler: np.ndarray, *, padding_config: Sequence[Shape], shape: Shape
) -> np.ndarray:
    padded = np.full(shape, filler)
    sources = []
    targets = []
    for own, length, (before, _, between) in zip(x.shape, shape, padding_config, strict=True):
        places = before + (between + 1) * np.arange(own)
        sources.append(np.flatnonzero((places >= 0) & (places < length)))
        targets.append(places[sources[-1]])
    padded[np.ix_(*targets)] = x[np.ix_(*sources)]
    return padded


def _reshape(x: np.ndarray, *, shape: Shape, dimensions: Shape | None, **_: Any) -> np.ndarray:
    return (x.transpose(dimensions) if dimensions else x).reshape(shape)


def _split(g: Tensors, x: Tensor, *, sizes: Shape, axis: int, **_: Any) -> list[Tensor]:
    parts = np.split(np.arange(x.shape[axis]), np.cumsum(sizes)[:-1])
    return [g.moved(functools.partial(np.take, indices=part, axis=axis), x) for part in parts]


def _unstack(g: Tensors, x: Tensor, *, axis: int, **_: Any) -> list[Tensor]:
    places = range(x.shape[axis])
    return [g.moved(functools.partial(np.take, indices=i, axis=axis), x) for i in places]


def _reduce(op: Op, g: Tensors, x: Tensor, *, axes: Sequence[int], **_: Any) -> Tensor:
    if x.dtype == BOOL:
        op = {Op.MAX: Op.OR, Op.MIN: Op.AND}.get(op, op)
        return g.reduced(op, x, axes, op == Op.AND)
    if op == Op.ADD and products.has_long_rows(x, axes):
        return products.sums_of_rows(g, x, axes)
    if op in (Op.ADD, Op.MUL):
        return g.reduced(op, x, axes, int(op == Op.MUL))
    if op in (Op.AND, Op.OR):
        raise Unsupported("a reduction of bits")
    if x.dtype.kind == "f":
        return g.reduced(op, x, axes, np.inf if op == Op.MIN else -np.inf)
    return g.reduced(op, x, axes, getattr(np.iinfo(x.dtype), "max" if op == Op.MIN else "min"))


def _place_of(op: Op, g: Tensors, x: Tensor, *, axes: Shape, dtype: np.dtype, **_: Any) -> Tensor:
    """Of the first that is extreme, or NaN."""
    (axis,) = axes
    others = [each for each in range(len(x.shape)) if each != axis]
    extreme = g.broadcast(_reduce(op, g, x, axes=axes), x.shape, others)
    found = g.elementwise(Op.OR, g.compared(Op.EQ, x, extreme), g.compared(Op.NE, x, x))
    places = g.elementwise(Op.SELECT, found, g.iota(x.shape, axis, dtype), x.shape[axis])
    return _reduce(Op.MIN, g, places, axes=axes)


def _unchanged(g: Tensors, x: Tensor, **_: Any) -> Tensor:
    return x


_REDUCTIONS = {
    "sum": Op.ADD,
    "prod": Op.MUL,
    "max": Op.MAX,
    "min": Op.MIN,
    "and": Op.AND,
    "or": Op.OR,
}

# A rule is also given the `shape` and the `dtype` of its first result.
RULES: dict[str, Rule] = {
    **{name: _plain(name) for name in _SAME_NAME},
    **{name: _by_entry(functools.partial(_divided, name)) for name in (Op.DIV, Op.REM)},
    **{f"reduce_{name}": functools.partial(_reduce, op) for name, op in _REDUCTIONS.items()},
    **{f"arg{op}": functools.partial(_place_of, op) for op in (Op.MAX, Op.MIN)},
    **dict.fromkeys(("stop_gradient", "copy", "copy_p", "name"), _unchanged),
    **teams.RULES,
    "add_any": _plain(Op.ADD),
    "shift_left": _by_entry(functools.partial(_shifted, Op.SHL)),
    "shift_right_logical": _by_entry(functools.partial(_shifted, Op.LSHR)),
    "integer_pow": _by_entry(_integer_pow),
    "square": _by_entry(functools.partial(_integer_pow, y=2)),
    "pow": _by_entry(_pow),
    "rsqrt": _by_entry(lambda g, x, **_: _inverse(g, g.apply(Op.SQRT, x))),
    **{
        name: _by_entry(functools.partial(_in_doubles, function))
        for name, function in (
            ("exp", elementary.exp),
            ("log", elementary.log),
            ("log1p", elementary.log1p),
            ("logistic", _logistic),
        )
    },
    "sign": _by_entry(_sign),
    "round": _by_entry(_round),
    "is_finite": _by_entry(_is_finite),
    "clamp": _by_entry(lambda g, low, x, high: g.apply(Op.MIN, g.apply(Op.MAX, x, low), high)),
    "select_n": _by_entry(_select),
    "lt_to": _by_entry(indexing.precedes),
    "le_to": _by_entry(lambda g, a, b: g.apply(Op.NOT, indexing.precedes(g, b, a))),
    "convert_element_type": lambda g, x, *, dtype, **_: g.cast(x, dtype),
    "iota": lambda g, *, shape, dtype, dimension, **_: g.iota(shape, dimension, dtype),
    "broadcast_in_dim": lambda g, x, *, shape, broadcast_dimensions, **_: g.broadcast(
        x, shape, broadcast_dimensions
    ),
    "reshape": _by_moving(_reshape),
    "squeeze": _by_moving(lambda x, *, shape, **_: x.reshape(shape)),
    "transpose": _by_moving(lambda x, *, permutation, **_: x.transpose(permutation)),
    "rev": _by_moving(lambda x, *, dimensions, **_: np.flip(x, dimensions)),
    "slice": _by_moving(_slice),
    "pad": _by_moving(_pad),
    "concatenate": _by_moving(lambda *xs, dimension, **_: np.concatenate(xs, dimension)),
    "stack": _by_moving(lambda *xs, axis, **_: np.stack(xs, axis)),
    "tile": _by_moving(lambda x, *, reps, **_: np.tile(x, reps)),
    "split": _split,
    "unstack": _unstack,
    "dot_general": products.dot_general,
    "inverse": products.inverse,
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": scattering.dynamic_update_slice,
    "gather": indexing.gather,
    "scatter": functools.partial(scattering.scatter, adds=False),
    "scatter-add": functools.partial(scattering.scatter, adds=True),
    "sort": indexing.sort,
}
