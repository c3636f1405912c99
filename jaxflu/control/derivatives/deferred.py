"""A derivative that is traced and compiled only once it is known to be wanted.

JAX traces the derivative of every result before it learns which of them the caller uses. Here the
derivative is a single linear operation, which reverse mode opens only for the results in use.
Outside `jit` it is then one program, which the cache keeps.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Protocol

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from ...runtime.backend import Backend, CannotServe, Computation
from ...runtime.choice import warn_of_failure
from ...runtime.compat import is_traced, on_device
from ...runtime.effort import Effort

_deferred = Primitive("jaxflu_deferred_jvp")
_deferred.multiple_results = True


class Function(Protocol):
    """A function to differentiate. It keys a compilation, and may capture no traced value."""

    @property
    def backend(self) -> Backend:
        """What compiles its derivatives."""

    def __call__(self, primals: PyTree, fixed: PyTree, wanted: Sequence[int], /) -> list[Array]:
        """Only the results at the `wanted` places."""

    def effort(self, wanted: Sequence[int], /) -> Effort:
        """What the program that differentiates those results is worth."""

    @property
    def shortcut(self) -> "Function | None":
        """A form of the function whose plain gradient is sooner done, if it has one."""

    def for_trace(self) -> "Function":
        """A form of a shortcut that needs no second attempt, since a trace can make none."""


def deferred_jvp(
    function: Function,
    primals: PyTree,
    tangents: PyTree,
    fixed: PyTree,
    results: Sequence[Array],
) -> list[Array]:
    """The tangents of the function's results, which are shaped as `results`.

    A leaf of `tangents` is None where its primal stays.
    """
    leaves, structure = jax.tree.flatten(primals)
    changes = structure.flatten_up_to(tangents)  # type: ignore[attr-defined]
    moves = tuple(change is not None for change in changes)
    still, others = jax.tree.flatten(
        ([x for x, m in zip(leaves, moves, strict=True) if not m], fixed)
    )
    return _deferred.bind(
        *(change for change in changes if change is not None),
        *(leaf for leaf, m in zip(leaves, moves, strict=True) if m),
        *still,
        flat=_Flat(function, structure, others, moves),
        shapes=tuple(jax.core.ShapedArray(each.shape, each.dtype) for each in results),
    )


@dataclasses.dataclass(frozen=True)
class _Flat:
    """The function on one list: the primals that move, and then all that stays."""

    function: Function
    primals: PyTreeDef
    others: PyTreeDef
    moves: tuple[bool, ...]

    @property
    def count(self) -> int:
        return sum(self.moves)

    def derivative(
        self, wanted: tuple[int, ...], reverse: bool, vectors: list[Array], arrays: list[Array]
    ) -> list[Array]:
        """`vectors` are tangents, or in `reverse` the cotangents of the `wanted` results."""
        rest, fixed = jax.tree.unflatten(self.others, arrays[self.count :])

        def results(moving: list[Array]) -> list[Array]:
            sources = iter(rest), iter(moving)
            primals = jax.tree.unflatten(self.primals, [next(sources[m]) for m in self.moves])
            return self.function(primals, fixed, wanted)

        if reverse:
            return jax.vjp(results, arrays[: self.count])[1](vectors)[0]
        return jax.jvp(results, [arrays[: self.count]], [vectors])[1]


def _derivative(
    flat: _Flat, wanted: Sequence[int], reverse: bool, *vectors_and_arrays: Sequence[Array]
) -> list[Array]:
    """Compile `flat.derivative` and call it. A shortcut that gives no finite gradient leaves the
    last word to the function itself."""
    arguments = list(map(list, vectors_and_arrays))

    def by(function: Function) -> list[Array]:
        own = dataclasses.replace(flat, function=function)
        computation = Computation(_Flat.derivative, (own, tuple(wanted), reverse))
        return function.backend.compile(computation, arguments, function.effort(wanted))()

    if reverse and (shortcut := flat.function.shortcut):
        try:
            if is_traced(arguments):
                return by(shortcut.for_trace())
            gradient = by(shortcut)
            if all(np.isfinite(each).all() for each in gradient):
                return on_device(gradient)
        except CannotServe as error:
            warn_of_failure(error)
    return by(flat.function)


def _forward(*arrays: Array, flat: _Flat, shapes: PyTree) -> list[Array]:
    return _derivative(flat, range(len(shapes)), False, arrays[: flat.count], arrays[flat.count :])


def _transposed(
    cotangents: Sequence[PyTree], *arrays: PyTree, flat: _Flat, shapes: PyTree
) -> list[Array | None]:
    used = [index for index, each in enumerate(cotangents) if not isinstance(each, ad.Zero)]
    if not used:
        return [None] * len(arrays)
    gradients = _derivative(flat, used, True, [cotangents[i] for i in used], arrays[flat.count :])
    linear = [
        x if ad.is_undefined_primal(a) else None for x, a in zip(gradients, arrays, strict=False)
    ]
    return linear + [None] * (len(arrays) - flat.count)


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
