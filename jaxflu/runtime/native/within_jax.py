"""Machine code as one operation of a program that JAX traces.

The operation takes a program's inputs as one vector, and gives its results as another. Under `vmap`
it takes all the rows at once. XLA reaches the code by a callback. Where no callback will do, as in
an exported program or on an accelerator, XLA compiles the same function itself.
"""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..compat import is_for_export
from ..packing import Type
from .lowering import offsets

Rows = Float[np.ndarray, "rows size"]

_machine_code = Primitive("jaxflu_machine_code")


class Program(Protocol):
    """A function of some arrays, both as machine code and as JAX can trace it."""

    @property
    def types(self) -> Sequence[Type]:
        """Those of its arguments."""

    def outputs(self) -> tuple[Sequence[Type], Callable[[Sequence[Array]], PyTree]]:
        """The types of its results, and what makes its pytree of them."""

    def on_host(self, *, for_rows: bool) -> Callable[[Rows], Rows] | None:
        """What runs the code for each row of a matrix; or None if there is no such code."""

    def in_jax(self, *leaves: Array) -> PyTree:
        """The function, in operations that XLA can compile."""


def traced_call(program: Program, leaves: Sequence[ArrayLike]) -> PyTree:
    """The program's result, for arguments of which some are traced."""

    @jax.custom_jvp
    def call(*leaves: Array) -> PyTree:
        types, assembled = program.outputs()
        results = _machine_code.bind(_packed(leaves), program=program, size=offsets(types)[-1])
        return assembled(_unpacked(results, types))

    def derivative(leaves: Sequence[Array], tangents: Sequence[PyTree]) -> PyTree:
        """Machine code has none, so it is that of the function."""
        moving = [i for i, each in enumerate(tangents) if not isinstance(each, SymbolicZero)]

        def of_moving(*values: Array) -> PyTree:
            given = dict(zip(moving, values, strict=True))
            return program.in_jax(*(given.get(i, leaf) for i, leaf in enumerate(leaves)))

        return jax.jvp(of_moving, [leaves[i] for i in moving], [tangents[i] for i in moving])

    call.defjvp(derivative, symbolic_zeros=True)
    return call(*leaves)


def _packed(leaves: Sequence[ArrayLike]) -> Float[Array, " size"]:
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in leaves])


def _unpacked(vector: Float[Array, " size"], types: Sequence[Type]) -> list[Array]:
    parts = jnp.split(vector, offsets(types)[1:-1])
    return [
        part.reshape(shape).astype(jax.dtypes.canonicalize_dtype(dtype))
        for part, (shape, dtype) in zip(parts, types, strict=True)
    ]


def _by_xla(inputs: Float[Array, "*rows n"], *, program: Program, size: int) -> Array:
    def one(vector: Array) -> Array:
        return _packed(jax.tree.leaves(program.in_jax(*_unpacked(vector, program.types))))

    return jnp.vectorize(one, signature="(n)->(m)")(inputs)


def _by_callback(inputs: Float[Array, "*rows n"], *, program: Program, size: int) -> Array:
    *rows, _ = inputs.shape
    count = math.prod(rows)
    if not count or (run := program.on_host(for_rows=count > 1)) is None:
        return _by_xla(inputs, program=program, size=size)
    dtype = inputs.dtype

    def on_host(inputs: Array) -> np.ndarray:
        matrix = np.asarray(inputs, float).reshape(count, -1)
        return run(matrix).astype(dtype, copy=False).reshape(*rows, size)

    return jax.pure_callback(on_host, jax.ShapeDtypeStruct((*rows, size), dtype), inputs)


def _lowered_for_processor(
    context: mlir.LoweringRuleContext, inputs: PyTree, **params: PyTree
) -> PyTree:
    function = _by_xla if is_for_export(context) else _by_callback
    return mlir.lower_fun(function, multiple_results=False)(context, inputs, **params)


def _batched(inputs: Sequence[Array], axes: Sequence[int], **params: PyTree) -> tuple[Array, int]:
    return _machine_code.bind(jnp.moveaxis(inputs[0], axes[0], 0), **params), 0


_machine_code.def_impl(jax.jit(_machine_code.bind, static_argnames=("program", "size")))
_machine_code.def_abstract_eval(
    lambda inputs, *, program, size: inputs.update(shape=(*inputs.shape[:-1], size))
)
mlir.register_lowering(_machine_code, mlir.lower_fun(_by_xla, multiple_results=False))
mlir.register_lowering(_machine_code, _lowered_for_processor, platform="cpu")
batching.primitive_batchers[_machine_code] = _batched
