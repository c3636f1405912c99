"""Every use of JAX that is private, or that depends on its version."""

import functools
import hashlib
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox.internal
import jax
import jax.numpy as jnp
import numpy as np
from jax._src.xla_bridge import backends_are_initialized
from jax.extend import core, source_info_util
from jax.interpreters import mlir, partial_eval
from jaxlib import xla_client
from jaxtyping import Array, ArrayLike, PyTree

from ..errors import warn

_FLAG = "--xla_backend_extra_options"
_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_ON_HOST = (np.ndarray, np.generic)

with jax.core.eval_context():
    _OUTSIDE_TRANSFORMATIONS = core.get_opaque_trace_state()


def has_started() -> bool:
    """Whether JAX has set up its devices, which it does at its first operation."""
    return backends_are_initialized()


def configure() -> None:
    """Choose float64 and whole-loop compilation, unless the user has chosen otherwise."""
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)
    flags = os.environ.get("XLA_FLAGS", "")
    if jax.__version_info__ >= (0, 12) or _OPTION in flags:
        return
    setting = f"{_FLAG}={_OPTION}=1000000000"
    if has_started():
        if jax.default_backend() == "cpu":
            warn(
                "JAX started before jaxflu was imported, so solves will be about ten times "
                f"slower. Import jaxflu before the first JAX operation, or set XLA_FLAGS={setting}",
                stacklevel=3,
            )
    elif f"{_FLAG}=" in flags:
        # A second copy of the flag would replace the user's options.
        os.environ["XLA_FLAGS"] = flags.replace(f"{_FLAG}=", f"{setting},", 1)
    else:
        os.environ["XLA_FLAGS"] = f"{flags} {setting}".strip()


def is_traced(*trees: PyTree) -> bool:
    """Whether some leaf stands for a value that `jit`, `vmap` or `grad` has yet to supply."""
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(trees))))


def is_transforming() -> bool:
    """Whether the caller runs under `jit`, `vmap` or `grad`."""
    return core.get_opaque_trace_state() != _OUTSIDE_TRANSFORMATIONS


def is_for_export(context: mlir.LoweringRuleContext) -> bool:
    """Whether the program at hand is lowered for `jax.export`, which takes no callbacks."""
    return context.module_context.lowering_parameters.for_export


def on_device(tree: PyTree) -> PyTree:
    """The tree with JAX's arrays in place of NumPy's, which must not change afterwards.

    For many small arrays, `jax.device_put` takes ten times as long.
    """
    if jax.default_device.value is not None:
        return jax.device_put(tree)
    leaves, structure = jax.tree.flatten(tree)
    sharding, devices = _single_device(jax.local_devices()[0])
    x64 = jax.enable_x64.value
    for index, leaf in enumerate(leaves):
        if isinstance(leaf, _ON_HOST):
            aval = _aval(leaf.shape, leaf.dtype, x64)
            leaves[index] = xla_client.batched_device_put(
                aval, sharding, [np.asarray(leaf)], devices, False
            )
    return jax.tree.unflatten(structure, leaves)


@functools.cache
def _single_device(device: jax.Device) -> tuple[jax.sharding.Sharding, list[jax.Device]]:
    # JAX 0.12 deprecates the class for the function.
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return (make or jax.sharding.SingleDeviceSharding)(device), [device]


@functools.lru_cache(maxsize=256)
def _aval(shape: tuple[int, ...], dtype: np.dtype, x64: bool) -> jax.core.ShapedArray:
    return jax.core.ShapedArray(shape, jax.dtypes.canonicalize_dtype(dtype))


def computed_once(values: PyTree, moving: ArrayLike) -> PyTree:
    """The same values, which XLA then stores, where it would compute them again for each use.

    It repeats any arithmetic but a division. This one is by a 1 that XLA cannot foresee and LLVM
    can, so it costs nothing. `moving` is any number that changes within the loop at hand. An
    `optimization_barrier` is dropped too early to help before JAX 0.12.
    """
    one = jnp.where((jnp.less(moving, -1).astype(np.int32) | 2) == 0, 2.0, 1.0)
    return jax.tree.map(lambda value: value / one, values)


def split_in_two(vector: Array, first: int) -> Sequence[Array]:
    """The first so many entries, and the rest. If XLA 0.12 meets an empty slice of a concatenation,
    it silently leaves a pass undone, and on one core then cannot compile any call of LAPACK."""
    if 0 < first < len(vector):
        return jnp.split(vector, [first])
    none = jnp.zeros(0, vector.dtype)
    return (vector, none) if first else (none, vector)


def in_any_row(condition: Array) -> Array:
    """Whether the condition holds, under `vmap` for any of the rows. A branch on it stays one."""
    return equinox.internal.unvmap_any(condition)


def apply_equation(equation: core.JaxprEqn, inputs: Sequence[ArrayLike]) -> list[Array]:
    """The outputs of one line of a traced program."""
    program = core.Jaxpr(
        (),
        variables := [core.Var(each.aval) for each in equation.invars],
        equation.outvars,
        [equation.replace(invars=[*variables])],
        equation.effects,
        core.DebugInfo("equation", equation.primitive.name, None, None),
    )
    return jax.core.eval_jaxpr(program, (), *inputs)


def scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are fixed, and how many are carried."""
    if "ft_in" not in params:
        return params["num_consts"], params["num_carry"]
    fixed, carried, _ = params["ft_in"].unpack()
    return len(fixed), len(carried)


def computation_digest(function: Callable[..., PyTree], *arguments: PyTree) -> str:
    """A digest of what the function computes, with the arrays that it captures."""
    traced = jax.jit(function).trace(*arguments)
    return lowered_digest(traced, traced.lower())


def lowered_digest(traced: jax.stages.Traced, lowered: jax.stages.Lowered) -> str:
    """The `computation_digest` of a function that has been traced and lowered."""
    digest = hashlib.sha256(lowered.as_text().encode())
    # Newer versions of JAX leave the arrays that a function captures out of the text.
    for constant in _constants(traced.jaxpr):
        digest.update(repr(np.shape(constant)).encode() + _bytes(constant))
    return digest.hexdigest()


def _bytes(array: ArrayLike) -> bytes:
    keyed = isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if keyed else array).tobytes()


def _constants(program: PyTree) -> Iterator[ArrayLike]:
    yield from getattr(program, "consts", ())
    program = getattr(program, "jaxpr", program)
    operands = [*(var for step in program.eqns for var in step.invars), *program.outvars]
    yield from (var.val for var in operands if isinstance(var, core.Literal))
    for step in program.eqns:
        for inner in jax.tree.leaves(step.params):
            if hasattr(inner, "eqns"):
                # An inner program may still name a tracer, whose value the text then computes.
                yield from itertools.filterfalse(is_traced, _constants(inner))


def trace(
    function: Callable[..., PyTree], types: Sequence[jax.ShapeDtypeStruct]
) -> jax.stages.Traced | None:
    """The function traced for these arrays, or None if it reads a tracer that it has captured."""
    with (
        # JAX would walk the stack to note where each operation came from.
        source_info_util.user_context(source_info_util.current().traceback),
        # Its transformations set this, and would then not find what was traced without it.
        jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()),
    ):
        traced = jax.jit(function).trace(*types)
    captures = len(traced.jaxpr.in_avals) > len(types) or is_traced(traced.jaxpr.consts)
    return None if captures else traced


def basic_program(traced: jax.stages.Traced) -> core.ClosedJaxpr:
    """The traced program in JAX's basic operations, without those that no result needs."""
    return _pruned(traced.lojax.jaxpr)


def without_dead_code(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, by only the operations that its result needs. JAX keeps the others
    to the end, and takes them through every transformation on the way."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = core.jaxpr_as_fun(_pruned(program))(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _pruned(program: core.ClosedJaxpr) -> core.ClosedJaxpr:
    used = [True] * len(program.jaxpr.outvars)
    jaxpr, kept, _ = partial_eval.dce_jaxpr_consts(program.jaxpr, used, instantiate=True)
    return type(program)(jaxpr, list(itertools.compress(program.consts, kept)))


def solving_program(params: dict[str, Any]) -> tuple[Any, slice, slice]:
    """What a `custom_linear_solve` runs, in basic operations, and which operands it takes: those
    that it captured, and then the right side."""
    # Imported here, so that a JAX without it only leaves the program to XLA.
    from jax._src.interpreters.partial_eval import lower_jaxpr2

    _, first, last, right = itertools.accumulate(params["const_lengths"])
    program = params["jaxprs"].solve
    # JAX lowers the programs of its other operations along with the one around them.
    basic = lower_jaxpr2(program) if program.is_high else program
    return basic, slice(first, last), slice(right, None)
