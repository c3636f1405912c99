"""Native code as a backend: what it can take, and its programs compiled, stored and called."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextvars import ContextVar
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jax.dtypes import canonicalize_dtype
from jax.tree_util import PyTreeDef
from jaxtyping import Float, PyTree

from ...errors import InputError, shorten
from .. import cache, compat, settings
from ..backend import Backend, Call, CannotServe, Computation, Team, Workload
from ..effort import Effort
from ..memo import memoized
from ..packing import Packing, Type, packed, types_of
from ..resources import usable_cores
from ..rows import alike_together, in_blocks, take
from ..threads import finished, in_background
from ..xla import JaxBackend
from . import machine, teams
from .assembly import Vectors
from .forms import LONG
from .graph import Unsupported
from .lowering import Lowered, lowered
from .within_jax import Rows, traced_call

# Beyond this, most of the time goes to products of matrices, at which XLA is as good.
_WIDEST_MODEL = 200
# One call takes so many of a caller's blocks, or at least so many rows. An interruption waits
# for it.
_BLOCKS_A_CALL = 16
_LEAST_ROWS_A_CALL = 128
# A failure may pass, so a program is tried this often before the process gives it up.
_MOST_FAILURES = 2
# A thread takes so many of the rows of a `vmap` at a time.
_ROWS_A_TASK = 32

# Whether a program for this backend is being traced for XLA, which has no lanes.
_is_for_xla = ContextVar("is_for_xla", default=False)


def obstacle(workload: Workload) -> str:
    """Why native code cannot take the job, as the rest of a sentence about it; or nothing."""
    if os.environ.get("JAXFLU_NATIVE") == "0":
        return "is turned off by JAXFLU_NATIVE=0"
    if not machine.is_supported():
        return "needs llvmlite, Linux and an x86-64 processor"
    if (platform := settings.default_device().platform) != "cpu":
        return f"does not run on JAX's default device, which is a {platform.upper()}"
    if settings.is_debugging():
        return "does not work with JAX's debugging aids"
    if workload.features:
        return f"does not take {workload.features[0].value}"
    if workload.width > _WIDEST_MODEL:
        return f"takes at most {_WIDEST_MODEL} compartments and controls"
    if workload.team >= LONG:
        return f"takes at most {LONG - 1} starts of the Pontryagin sweep"
    return ""


@dataclasses.dataclass(frozen=True)
class NativeBackend(Backend):
    """Speeds up small programs on the host. Its calls give NumPy arrays, unless they are traced."""

    name: ClassVar[str] = "native"
    runs_diffrax: ClassVar[bool] = False
    unrolls_arrays: ClassVar[bool] = True

    def compile(
        self, computation: Computation, arguments: Sequence[PyTree], effort: Effort
    ) -> Call:
        leaves, structure = jax.tree.flatten(tuple(arguments))
        if compat.is_traced(leaves):
            types = types_of(list(map(jax.typeof, leaves)))
            program = _WithinJax(_Source(computation, structure, types, False, True))
            return Call(lambda: traced_call(program, leaves), finished(None))
        leaves = list(map(np.asarray, leaves))
        source = _Source(
            computation, structure, types_of(leaves), False, effort is not Effort.LEAST
        )
        compilation = _compilation(source)
        inputs = packed(leaves)

        def run() -> PyTree:
            executable = compilation.result()
            return executable.unpack(executable.code.once(inputs))

        return Call(run, compilation)

    def compile_rows(
        self,
        computation: Computation,
        shared: Sequence[PyTree],
        rows: PyTree,
        block: int,
        effort: Effort,
    ) -> Call:
        leaves, structure = _flattened((*shared, take(rows, 0)))
        compilation = _compilation(_Source(computation, structure, types_of(leaves), True, True))
        fixed = packed(_flattened(shared)[0])

        def run_block(rows: PyTree) -> PyTree:
            executable = compilation.result()
            own = [leaf.reshape(len(leaf), leaf[0].size) for leaf in jax.tree.leaves(rows)]
            inputs = np.hstack([np.broadcast_to(fixed, (len(own[0]), len(fixed))), *own])
            return executable.unpack(executable.code(inputs))

        size = max(_BLOCKS_A_CALL * block, _LEAST_ROWS_A_CALL)
        return Call(lambda: in_blocks(run_block, rows, size, padded=False), compilation)

    def in_team(self, size: int, work: Callable[[Team], PyTree]) -> PyTree:
        if _is_for_xla.get():
            return JaxBackend().in_team(size, work)
        return work(Team(rank=teams.own_lane(size), gather=lambda x: teams.from_lanes(x, size)))


class _Source(NamedTuple):
    """All that determines a piece of machine code."""

    computation: Computation
    structure: PyTreeDef
    types: tuple[Type, ...]
    # Whether each lane holds a row of its own.
    for_rows: bool
    optimise: bool


class _Executable:
    """Loaded machine code, and the layout of its results in one vector of doubles."""

    def __init__(self, code: machine.Code, outline: PyTree) -> None:
        self.code = machine.Loaded(code)
        self.types = code.outputs
        self.structure = jax.tree.structure(outline)
        self._packing = Packing(code.outputs)

    def unpack(self, flat: Float[np.ndarray, "*rows outputs"]) -> PyTree:
        """The program's result, from the doubles that the code wrote."""
        return jax.tree.unflatten(self.structure, self._packing.unpacked(flat))


@dataclasses.dataclass(frozen=True)
class _WithinJax:
    """A program for `traced_call`."""

    source: _Source

    @property
    def types(self) -> Sequence[Type]:
        return self.source.types

    def outputs(self) -> tuple[Sequence[Type], Callable[[Sequence[jax.Array]], PyTree]]:
        executable = _compilation(self.source).result()
        return executable.types, functools.partial(jax.tree.unflatten, executable.structure)

    def on_host(self, *, for_rows: bool) -> Callable[[Rows], Rows] | None:
        try:
            code = _compilation(self.source._replace(for_rows=for_rows)).result().code
        except CannotServe:
            # The rows may need more memory than one did, and it is too late for another plan.
            return None
        return functools.partial(_on_all_cores, code) if for_rows else code

    def in_jax(self, *leaves: jax.Array) -> PyTree:
        token = _is_for_xla.set(True)
        try:
            return self.source.computation(*jax.tree.unflatten(self.source.structure, leaves))
        finally:
            _is_for_xla.reset(token)


def _on_all_cores(code: machine.Loaded, inputs: Rows) -> Rows:
    """The results for each row, with rows that are alike side by side in the lanes."""
    varying = inputs[:, (inputs != inputs[0]).any(axis=0) & np.isfinite(inputs).all(axis=0)]
    order = alike_together(varying / np.ptp(varying, axis=0))
    tasks = iter(np.split(order, range(_ROWS_A_TASK, len(order), _ROWS_A_TASK)))
    results = np.empty((len(inputs), code.output_size))

    def work() -> None:
        for rows in tasks:
            results[rows] = code(inputs[rows])

    others = [in_background(work) for _ in range(min(usable_cores(), len(order)) - 1)]
    work()
    for other in others:
        # One that has not begun has nothing left to do.
        if not other.cancel():
            other.result()
    return results


def _flattened(tree: PyTree) -> tuple[list[np.ndarray], PyTreeDef]:
    leaves, structure = jax.tree.flatten(tuple(tree))
    return list(map(np.asarray, leaves)), structure


def _compilation(source: _Source) -> Future[_Executable]:
    """The machine code: from memory, from the cache folder, or newly compiled."""
    found = memoized(source, lambda: _start(source))
    if isinstance(found, str):
        raise CannotServe(found, is_failure=False)
    return found


def _start(source: _Source) -> Future[_Executable] | str:
    """Translate the program in this thread, unless it is stored, and finish it in another.

    A program that is beyond the compiler gives the reason, which is stored as code would be.
    """
    failures: list[str] = memoized(("failures", source), list)
    if len(failures) >= _MOST_FAILURES:
        raise CannotServe(failures[-1], is_failure=True)

    def link(code: machine.Code, outline: PyTree) -> _Executable:
        with _noting(failures):
            return _Executable(code, outline)

    def finish(text: Lowered, outline: PyTree) -> _Executable:
        with _noting(failures):
            code = machine.compiled(text, source.optimise)
        executable = link(code, outline)
        cache.save(name, (code, outline))
        return executable

    with _noting(failures):
        machine.require_llvmlite()
        name = cache.entry_name(source)
        if isinstance(stored := cache.load(name), str):
            return stored
        if stored:
            return in_background(lambda: link(*stored))
        try:
            text, outline = _translated(source)
        except Unsupported as limit:
            reason = f"does not take {limit}, which this program has"
            cache.save(name, reason)
            return reason
    return in_background(lambda: finish(text, outline))


@contextlib.contextmanager
def _noting(failures: list[str]) -> Iterator[None]:
    """Turn whatever goes wrong in the compiler into `CannotServe`, and add it to the list."""
    try:
        yield
    except (InputError, CannotServe):
        raise
    except Exception as error:
        failures.append(reason := f"failed with {type(error).__name__}: {shorten(error, 200)}")
        raise CannotServe(reason, is_failure=True) from error


def _translated(source: _Source) -> tuple[Lowered, PyTree]:
    """LLVM's text for the program, and an outline of its result: its tree, of zeros."""
    outlines = []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        result = source.computation(*jax.tree.unflatten(source.structure, leaves))
        outlines.append(jax.tree.map(lambda _: 0, result))
        return jax.tree.leaves(result)

    # Without float64, JAX takes NumPy's doubles as floats.
    types = [jax.ShapeDtypeStruct(shape, canonicalize_dtype(kind)) for shape, kind in source.types]
    if (traced := compat.trace(flat, types)) is None:
        raise Unsupported("a traced value that a Python function has captured")
    if traced.jaxpr.effects:
        raise Unsupported("a callback")
    vectors = Vectors(lanes=machine.widest() if source.for_rows else 1, widest=machine.widest())
    return lowered(compat.basic_program(traced), vectors, source.optimise), outlines[0]
