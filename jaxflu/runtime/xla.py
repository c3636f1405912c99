"""The `jax` backend: XLA compiles every program, and `vmap` takes many rows at once."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.tree_util import PyTreeDef
from jaxtyping import ArrayLike, PyTree

from ..errors import InputError
from . import cache, compat, settings
from .backend import Backend, Call, Computation, Team
from .effort import Effort
from .memo import memoized
from .packing import Packing, packed, types_of
from .rows import block_for_few, in_blocks, take
from .threads import finished, in_background

_TEAM_AXIS = "team"
# Truth values, whole numbers and reals, as NumPy names them.
_PACKED_KINDS = ("b", "i", "f")

Options: TypeAlias = tuple[tuple[str, Any], ...]
# A compiled program, which takes the leaves of its arguments.
Executable: TypeAlias = Callable[[Sequence[ArrayLike]], PyTree]

# XLA's older emitters compile these programs in half the time.
_FOR_MATRICES: Options = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_prefer_vector_width", 512),
)
# Handing small sums to a library would stop a loop from being one kernel.
_FOR_LOOPS: Options = (*_FOR_MATRICES, ("xla_cpu_experimental_ynn_fusion_type", ""))
# This halves the time to compile, for under a tenth of the speed.
_FEWER_PASSES: Options = (
    ("xla_backend_optimization_level", 1),
    ("xla_llvm_disable_expensive_passes", True),
)
# This halves the time to compile again, and the program takes about four times as long.
_NO_PASSES: Options = (
    ("xla_backend_optimization_level", 0),
    ("xla_cpu_parallel_codegen_split_count", 1),
)
_OPTIONS: dict[Effort, Options] = {
    Effort.LEAST: (*_FOR_LOOPS, *_NO_PASSES),
    Effort.LOOPS: (*_FOR_LOOPS, *_FEWER_PASSES),
    Effort.MATRICES: _FOR_MATRICES,
    Effort.MATRICES_BRIEFLY: (*_FOR_MATRICES, *_FEWER_PASSES),
    Effort.DEFAULT: (),
}


@dataclasses.dataclass(frozen=True)
class JaxBackend(Backend):
    """Serves every program, on any platform, and within the caller's `jit`, `vmap` or `grad`."""

    name: ClassVar[str] = "jax"
    runs_diffrax: ClassVar[bool] = True
    unrolls_arrays: ClassVar[bool] = False

    def compile(
        self, computation: Computation, arguments: Sequence[PyTree], effort: Effort
    ) -> Call:
        leaves, structure = jax.tree.flatten(tuple(arguments))
        if compat.is_traced(leaves):
            return Call(functools.partial(_within_trace, computation, *arguments), finished(None))
        compilation = _compilation(computation, structure, leaves, effort)
        return Call(lambda: compilation.result()(leaves), compilation)

    def compile_for_host(
        self, computation: Computation, arguments: Sequence[PyTree], effort: Effort
    ) -> Call:
        leaves, structure = jax.tree.flatten(tuple(arguments))
        # A large model's arrays would take longer to copy than to hand over.
        if effort not in (Effort.LEAST, Effort.LOOPS) or not _can_pack(leaves):
            return self.compile(computation, arguments, effort)
        leaves = list(map(np.asarray, leaves))
        compilation = _compilation(computation, structure, leaves, effort, packs=True)
        return Call(lambda: compilation.result()(leaves), compilation)

    def compile_rows(
        self,
        computation: Computation,
        shared: Sequence[PyTree],
        rows: PyTree,
        block: int,
        effort: Effort,
    ) -> Call:
        block = block_for_few(block, len(jax.tree.leaves(rows)[0]))
        mapped = Computation(_over_rows, (computation,))
        leaves, structure = jax.tree.flatten((*shared, take(rows, np.zeros(block, int))))
        compilation = _compilation(mapped, structure, leaves, effort)

        def run() -> PyTree:
            executable = compilation.result()
            # Each call would copy these to the device again.
            fixed = compat.on_device(jax.tree.leaves(shared))
            return in_blocks(
                lambda some: executable(fixed + jax.tree.leaves(some)), rows, block, padded=True
            )

        return Call(run, compilation)

    def in_team(self, size: int, work: Callable[[Team], PyTree]) -> PyTree:
        def member() -> PyTree:
            gather = functools.partial(jax.lax.all_gather, axis_name=_TEAM_AXIS)
            return work(Team(rank=jax.lax.axis_index(_TEAM_AXIS), gather=gather))

        return jax.vmap(member, axis_name=_TEAM_AXIS, axis_size=size, out_axes=None)()


def _can_pack(leaves: Sequence[PyTree]) -> bool:
    """Whether a program on these arguments can take one vector of doubles, and give another.

    XLA takes microseconds for each array that goes in or out, and a solve has a hundred.
    """
    arrays = [leaf for leaf in leaves if not isinstance(leaf, np.ndarray)]
    return (
        jax.enable_x64.value
        and settings.default_device().platform == "cpu"
        and all(isinstance(each, np.generic) or _is_free(each) for each in arrays)
        and all(getattr(dtype, "kind", "") in _PACKED_KINDS for dtype in {x.dtype for x in leaves})
    )


def _is_free(leaf: object) -> bool:
    """Whether this is an array of JAX's that nobody has tied to a device."""
    return isinstance(leaf, jax.Array) and not compat.is_traced(leaf) and not leaf.committed


def _over_rows(computation: Computation, *arguments: PyTree) -> PyTree:
    """The program for each row of its last argument."""
    *shared, rows = arguments
    if len(jax.tree.leaves(rows)[0]) > 1:
        return jax.vmap(lambda row: computation(*shared, row))(rows)
    # Under vmap both sides of every condition would run.
    return take(computation(*shared, take(rows, 0)), None)


@functools.partial(jax.jit, static_argnums=0)
def _within_trace(computation: Computation, *arguments: PyTree) -> PyTree:
    return computation(*arguments)


def compiler_options(effort: Effort) -> dict[str, Any]:
    """XLA's options for the effort. They were measured on a CPU, and serve only there."""
    if settings.default_device().platform != "cpu":
        return {}
    if effort is Effort.LOOPS and jax.config.read("jax_disable_most_optimizations"):
        effort = Effort.LEAST
    return _accepted(_OPTIONS[effort])


@functools.cache
def _accepted(options: Options) -> dict[str, Any]:
    """Those of the options that this version of XLA takes."""
    try:
        if options:
            jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        singles = [_accepted((each,)) for each in options if len(options) > 1]
        return {name: value for single in singles for name, value in single.items()}
    return dict(options)


def _compilation(
    computation: Computation,
    structure: PyTreeDef,
    leaves: Sequence[ArrayLike],
    effort: Effort,
    packs: bool = False,
) -> Future[Executable]:
    """The program for arguments like these: from memory, from the cache folder, or newly traced."""
    _require_unforked()
    try:
        types = types_of(leaves)
    except AttributeError:
        types = types_of(list(map(jax.typeof, leaves)))
    key = (JaxBackend.name, computation, structure, types, effort, packs)
    return memoized(key, lambda: _Compiler(computation, structure, leaves, effort, packs).start())


@dataclasses.dataclass(frozen=True)
class _Leaf:
    """What stands for an array in an outline."""

    shape: tuple[int, ...]
    dtype: np.dtype


class _Compiler:
    """Makes one program's executable. It works on flat lists of arrays, since Equinox's tree
    structures do not survive pickling, and keeps an *outline* of the result: its tree, of
    `_Leaf`s. If it `packs`, each list is one vector, and the result has NumPy's arrays."""

    def __init__(
        self,
        computation: Computation,
        structure: PyTreeDef,
        leaves: Sequence[ArrayLike],
        effort: Effort,
        packs: bool,
    ) -> None:
        self.computation = computation
        self.structure = structure
        self.types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in map(jax.typeof, leaves)]
        self.effort = effort
        self.packs = packs

    def start(self) -> Future[Executable]:
        """Trace the program in this thread, unless it is stored, and compile it in another."""
        if settings.is_debugging() or settings.default_device() != jax.devices()[0]:
            if not settings.is_debugging():
                # Here, under the memo's lock, so that threads do not all compile the same.
                self._jitted.lower(*jax.tree.unflatten(self.structure, self.types)).compile()
            return finished(self._by_jit)
        name = self._entry_name((self.computation, self.structure))
        if stored := self._load(name):
            return finished(stored)
        outlines = []

        packing = Packing(types_of(self.types))

        def jaxflu_program(*given: ArrayLike) -> list[jax.Array]:
            leaves = packing.unpacked(*given) if self.packs else given
            result = self.computation(*jax.tree.unflatten(self.structure, leaves))
            types = jax.tree.map(jax.typeof, result)
            outlines.append(jax.tree.map(lambda each: _Leaf(each.shape, each.dtype), types))
            results = jax.tree.leaves(result)
            return [jnp.concatenate(results, axis=None, dtype=float)] if self.packs else results

        vector = jax.ShapeDtypeStruct((packing.size,), float)
        if (traced := compat.trace(jaxflu_program, [vector] if self.packs else self.types)) is None:
            return finished(self._by_jit)
        lowered = traced.lower()
        if name is None and cache.folder() is not None:
            # A user's function can be recognised only by what it has traced to.
            name = self._entry_name(compat.lowered_digest(traced, lowered))
            if stored := self._load(name, outlines):
                return finished(stored)
            return in_background(lambda: self._compile(lowered, outlines[0], name, None))
        return in_background(lambda: self._compile(lowered, outlines[0], name, outlines[0]))

    def _entry_name(self, identity: object) -> str | None:
        types = [(each.shape, str(each.dtype)) for each in self.types]
        is_unoptimised = jax.config.read("jax_disable_most_optimizations")
        return cache.entry_name((identity, types, self.effort, self.packs, is_unoptimised))

    def _compile(
        self, lowered: jax.stages.Lowered, outline: PyTree, name: str | None, saved_outline: PyTree
    ) -> Executable:
        compiled = lowered.compile(compiler_options(self.effort))
        # An executable that came out of JAX's own cache cannot be stored a second time.
        if name and not jax.config.values["jax_compilation_cache_dir"]:
            # Nor can one that calls back into Python.
            with contextlib.suppress(Exception):
                cache.save(name, (serialize(compiled), saved_outline))
        return self._executable(compiled, outline)

    def _load(self, name: str | None, outlines: Sequence[PyTree] = ()) -> Executable | None:
        if not (entry := cache.load(name)):
            return None
        try:
            (code, inputs, outputs), outline = entry
            if b"lapack_" in code:
                # JAX finds LAPACK's routines only when it first lowers a call to one.
                jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
            devices = jax.devices()[:1]
            compiled = deserialize_and_load(code, inputs, outputs, execution_devices=devices)
        except Exception:
            # Whatever is wrong with a stored program, compiling again mends it.
            return None
        return self._executable(compiled, outlines[0] if outlines else outline)

    def _executable(self, compiled: jax.stages.Compiled, outline: PyTree) -> Executable:
        arrays, result = jax.tree.flatten(outline)
        packing = Packing(types_of(arrays))

        def run_packed(leaves: Sequence[Any]) -> PyTree:
            (vector,) = compiled(packed(leaves))
            return jax.tree.unflatten(result, packing.unpacked(np.asarray(vector)))

        def run(leaves: Sequence[ArrayLike]) -> PyTree:
            try:
                return jax.tree.unflatten(result, compiled(*leaves))
            except ValueError:
                # An argument is committed to another device than the executable's.
                return self._by_jit(leaves)

        return run_packed if self.packs else run

    @functools.cached_property
    def _jitted(self) -> jax.stages.Wrapped:
        return jax.jit(self.computation.__call__, compiler_options=compiler_options(self.effort))

    def _by_jit(self, leaves: Sequence[ArrayLike]) -> PyTree:
        arguments = jax.tree.unflatten(self.structure, leaves)
        # JAX takes options only for the outermost program.
        if compat.is_transforming():
            return _within_trace(self.computation, *arguments)
        return self._jitted(*arguments)


_forked_after_start = False


def _note_fork() -> None:
    global _forked_after_start
    _forked_after_start = compat.has_started()


def _require_unforked() -> None:
    if _forked_after_start:
        raise InputError(
            "this process was forked after JAX had started, and XLA would wait for ever for "
            "threads that a fork does not copy",
            'Start workers with multiprocessing.get_context("spawn"), or use jaxflu.sweep.',
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
