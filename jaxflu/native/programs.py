"""Functions of JAX's trees of arrays, compiled once, kept in the cache, and called."""

import logging
import os
from collections.abc import Callable, Hashable, Sequence

import jax
import numpy as np
from jax.dtypes import canonicalize_dtype
from jax.tree_util import PyTreeDef
from jaxtyping import Float, PyTree

from .. import cache
from .._compat import plain_program
from ..effort import wait_for_all
from .assembly import Vectors
from .graph import REAL
from .lowering import Type, lowered, offsets
from .machine import Code, Loaded, compilation, is_supported, widest


class _Program:
    def __init__(self, code: Code, outline: PyTree) -> None:
        self.run, self._result = Loaded(code), jax.tree.structure(outline)
        shapes, ends = [shape for shape, _ in code.outputs], offsets(code.outputs)
        self._places = [
            (..., slice(start, end) if shape else start)
            for shape, start, end in zip(shapes, ends, ends[1:], strict=False)
        ]
        self._shapes = [(i, shape) for i, shape in enumerate(shapes) if len(shape) > 1]
        self._casts = [(i, dtype) for i, (_, dtype) in enumerate(code.outputs) if dtype != REAL]

    def tree(self, flat: Float[np.ndarray, "*rows outputs"]) -> PyTree:
        leaves = list(map(flat.__getitem__, self._places))
        for index, shape in self._shapes:
            leaves[index] = leaves[index].reshape(flat.shape[:-1] + shape)
        for index, dtype in self._casts:
            leaves[index] = leaves[index].astype(dtype)
        return jax.tree.unflatten(self._result, leaves)


def compiled_for_rows(
    key: Hashable, build: cache.Build, shared: Sequence[PyTree], rows: PyTree
) -> Callable[[PyTree], PyTree] | None:
    """`build()(*shared, row)` for many rows side by side, or None if that is left to XLA.

    It takes any number of rows that are like `rows`, and gives NumPy arrays. `key` is as for
    `cache.stored_call`.
    """
    first = jax.tree.map(lambda leaf: leaf[0], rows)
    if not (program := _program(key, build, *_flattened((*shared, first)), side_by_side=True)):
        return None
    fixed = _joined(_flattened(shared)[0])

    def call(rows: PyTree) -> PyTree:
        own = [leaf.reshape(len(leaf), leaf[0].size) for leaf in jax.tree.leaves(rows)]
        inputs = np.hstack([np.broadcast_to(fixed, (len(own[0]), len(fixed))), *own])
        return program.tree(program.run(inputs))

    return call


def prepared_call(
    key: Hashable, build: cache.Build, arguments: Sequence[PyTree], hasty: bool = False
) -> Callable[[], PyTree] | None:
    """As `cache.prepared_call`, but it gives NumPy arrays. None if it is left to XLA."""
    leaves, structure = _flattened(arguments)
    if not (program := _program(key, build, leaves, structure, side_by_side=False, hasty=hasty)):
        return None
    inputs = _joined(leaves)
    return lambda: program.tree(program.run.once(inputs))


def _flattened(tree: PyTree) -> tuple[list[np.ndarray], PyTreeDef]:
    leaves, structure = jax.tree.flatten(tuple(tree))
    return list(map(np.asarray, leaves)), structure


def _joined(leaves: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *leaves], axis=None)


def _program(
    key: Hashable,
    build: cache.Build,
    leaves: Sequence[np.ndarray],
    structure: PyTreeDef,
    *,
    side_by_side: bool,
    hasty: bool = False,
) -> _Program | None:
    if not _is_available():
        return None
    types = tuple([(leaf.shape, leaf.dtype) for leaf in leaves])
    signature = ("native", key, structure, types, side_by_side, hasty)

    def code() -> tuple[Code, PyTree] | None:
        return _code(build(), structure, types, side_by_side, hasty)

    def loaded() -> _Program | None:
        made = cache.stored(signature, code)
        return made and _Program(*made)

    return cache.kept(signature, loaded)


def _is_available() -> bool:
    wanted = os.environ.get("JAXFLU_NATIVE") != "0" and not cache.is_debugging()
    return wanted and is_supported() and jax.default_backend() == "cpu"


def _code(
    function: Callable[..., PyTree],
    structure: PyTreeDef,
    types: Sequence[Type],
    side_by_side: bool,
    hasty: bool,
) -> tuple[Code, PyTree] | None:
    """With an outline of its result."""
    outlines = []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        result = function(*jax.tree.unflatten(structure, leaves))
        outlines.append(jax.tree.map(lambda _: 0, result))
        return jax.tree.leaves(result)

    # Without float64, JAX takes NumPy's doubles as floats.
    inputs = [jax.ShapeDtypeStruct(shape, canonicalize_dtype(dtype)) for shape, dtype in types]
    program = plain_program(flat, *inputs)
    try:
        text = lowered(program, Vectors(widest() if side_by_side else 1, widest()), hasty)
    except Exception as reason:
        # Beside what is known to be unsupported, a later JAX may change any operation's form.
        logging.getLogger(__name__).info("A program is left to XLA: %r", reason)
        return None
    object_files = wait_for_all([compilation(module, hasty) for module in text.modules])
    return Code(tuple(object_files), *text[1:]), outlines[0]
