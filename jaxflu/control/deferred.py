"""A derivative that is traced only once it is known to be wanted.

JAX traces the derivative of every result before it learns which of them the caller uses. Here the
derivative is a single linear operation, which reverse mode opens only for the results in use.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

# Of the arrays that move, and of those that do not.
Function: TypeAlias = Callable[[Sequence[Array], Sequence[Array]], list[Array]]

_deferred = Primitive("jaxflu_deferred_jvp")
_deferred.multiple_results = True


def deferred_jvp(
    function: Callable[[PyTree, PyTree], list[Array]],
    primals: PyTree,
    tangents: PyTree,
    fixed: PyTree,
    results: Sequence[Array],
) -> list[Array]:
    """The tangents of `function(primals, fixed)`, which are shaped as `results`.

    A leaf of `tangents` is None where its primal stays. `function` may capture no traced value.
    """
    leaves, structure = jax.tree.flatten(primals)
    changes = structure.flatten_up_to(tangents)  # type: ignore[attr-defined]
    moves = [change is not None for change in changes]
    still, others = jax.tree.flatten(
        ([x for x, m in zip(leaves, moves, strict=True) if not m], fixed)
    )

    def flat(moving: Sequence[Array], still: Sequence[Array]) -> list[Array]:
        rest, fixed = jax.tree.unflatten(others, still)
        sources = iter(rest), iter(moving)
        return function(jax.tree.unflatten(structure, [next(sources[m]) for m in moves]), fixed)

    return _deferred.bind(
        *(change for change in changes if change is not None),
        *(leaf for leaf, m in zip(leaves, moves, strict=True) if m),
        *still,
        function=flat,
        count=sum(moves),
        shapes=tuple(jax.core.ShapedArray(each.shape, each.dtype) for each in results),
    )


def _forward(*arrays: Array, function: Function, count: int, shapes: PyTree) -> list[Array]:
    tangents, moving, still = arrays[:count], arrays[count : 2 * count], arrays[2 * count :]
    return jax.jvp(lambda *moving: function(moving, still), moving, tangents)[1]


def _transposed(
    cotangents: Sequence[PyTree], *arrays: PyTree, function: Function, count: int, shapes: PyTree
) -> list[Array | None]:
    moving, still = arrays[count : 2 * count], arrays[2 * count :]
    used = [index for index, each in enumerate(cotangents) if not isinstance(each, ad.Zero)]
    if not used:
        return [None] * len(arrays)

    def wanted(*moving: Array) -> list[Array]:
        results = function(moving, still)
        return [results[index] for index in used]

    pulled = jax.vjp(wanted, *moving)[1]([cotangents[index] for index in used])
    linear = [
        x if ad.is_undefined_primal(a) else None for x, a in zip(pulled, arrays, strict=False)
    ]
    return linear + [None] * (len(arrays) - count)


def _differentiated(
    arrays: Sequence[Array], tangents: Sequence[PyTree], **params: PyTree
) -> PyTree:
    moving = [index for index, each in enumerate(tangents) if not isinstance(each, ad.Zero)]

    def of(*values: Array) -> list[Array]:
        given = dict(zip(moving, values, strict=True))
        return _forward(*(given.get(index, each) for index, each in enumerate(arrays)), **params)

    return jax.jvp(of, [arrays[index] for index in moving], [tangents[index] for index in moving])


def _batched(arrays: Sequence[Array], axes: Sequence[int | None], **params: PyTree) -> PyTree:
    results = jax.vmap(functools.partial(_forward, **params), tuple(axes))(*arrays)
    return results, [0] * len(results)


_deferred.def_impl(_forward)
_deferred.def_abstract_eval(lambda *_, shapes, **__: shapes)
mlir.register_lowering(_deferred, mlir.lower_fun(_forward))
ad.primitive_jvps[_deferred] = _differentiated
ad.primitive_transposes[_deferred] = _transposed
batching.primitive_batchers[_deferred] = _batched
