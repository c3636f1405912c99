"""Run a function of one problem over many scenarios, side by side in blocks of one size."""

import functools
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import CancelledError
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .. import native
from ..cache import stored_call
from ..effort import options_for
from ..lanes import map_first
from ..model.problem import Problem, spec_of
from .chunk import Values

# Past this many entries of the state in a block, the arrays are long enough for vector
# instructions as they are, and more scenarios would only spill from the processor's cache.
_ENTRIES_A_BLOCK = 4096
_ACCELERATOR_FACTOR = 16
# Beyond this many compartments, most of the time goes to products of matrices.
_FEW = 200
# An interruption waits for a call to native code.
_ROWS_A_CALL = 1024


class Worker(NamedTuple):
    """Where a chunk runs, and whether its results are no longer wanted."""

    device: jax.Device
    cancelled: Callable[[], bool]

    def poll(self) -> None:
        if self.cancelled():
            raise CancelledError


def block_size(problem: Problem, most: int, entries: int | None = None) -> int:
    """A power of 2 up to `most`, for scenarios of so many `entries`; by default the state's."""
    room = max(1, _ENTRIES_A_BLOCK // (entries or spec_of(problem).state_layout.size))
    size = min(most, 2 ** (room.bit_length() - 1))
    return size if jax.default_backend() == "cpu" else size * _ACCELERATOR_FACTOR


def map_scenarios(
    function: Callable[..., PyTree],
    problem: Problem,
    values: Values,
    *arguments: PyTree,
    worker: Worker,
    size: int,
    blocks: int = 1,
    options: tuple[Hashable, ...] = (),
) -> PyTree:
    """`function(problem.set(row), *arguments, *options)` for each row, as NumPy arrays with a
    leading axis. `function` is one of this package's own, so that its name identifies it. One
    compiled call takes up to so many `blocks`."""
    arrays, others = eqx.partition(arguments, eqx.is_array)
    static = tuple(jax.tree.leaves(others)), jax.tree.structure(others)
    key = (function.__module__, function.__name__, options, static)
    build = functools.partial(block_function, function, others, options)
    count, parts = len(next(iter(values.values()))), []
    effort = options_for("large" if spec_of(problem).state_layout.size > _FEW else "middling")
    with jax.default_device(worker.device):
        if count > blocks * size:
            # Each call would copy them again.
            problem, arrays = jax.device_put((problem, arrays))
        for start in range(0, count, blocks * size):
            worker.poll()
            # The last block is filled with copies of the last row.
            at = np.minimum(np.arange(start, start + blocks * size), count - 1).reshape(blocks, -1)
            rows = OrderedDict((name, column[at]) for name, column in values.items())
            wanted = np.asarray(min(-(-(count - start) // size), blocks))
            found = stored_call(key, build, problem, rows, arrays, wanted, options=effort)
            # Waiting here keeps the work on this thread, where it can be stopped.
            parts.append(jax.tree.flatten(jax.tree.map(np.asarray, found)))
    leaves = zip(*(leaves for leaves, _ in parts), strict=True)
    return jax.tree.unflatten(parts[0][1], [np.concatenate(each)[:count] for each in leaves])


def map_natively(
    function: Callable[..., PyTree],
    problem: Problem,
    values: Values,
    *arguments: PyTree,
    worker: Worker,
    options: tuple[Hashable, ...] = (),
) -> PyTree | None:
    """As `map_scenarios`, by our own compiler, for `arguments` that hold only arrays. None if the
    function is left to XLA."""

    def one(problem: Problem, arguments: PyTree, row: Values) -> PyTree:
        return function(problem.set(row), *arguments, *options)

    key, count = (function.__module__, function.__name__, options), len(next(iter(values.values())))
    if not (run := native.compiled_for_rows(key, lambda: one, (problem, arguments), values)):
        return None
    parts = []
    for start in range(0, count, _ROWS_A_CALL):
        worker.poll()
        parts.append(
            run(OrderedDict((n, x[start : start + _ROWS_A_CALL]) for n, x in values.items()))
        )
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)


def block_function(
    function: Callable[..., PyTree], others: PyTree, options: tuple[Hashable, ...]
) -> Callable[[Problem, Values, PyTree, Array], PyTree]:
    def first_blocks(problem: Problem, values: Values, arrays: PyTree, wanted: Array) -> PyTree:
        """`values` has the axes (block, row). The result has all the rows along one."""
        size = next(iter(values.values())).shape[1]

        def one(row: Values) -> PyTree:
            return function(problem.set(row), *eqx.combine(arrays, others), *options)

        def block(rows: Values) -> PyTree:
            if size > 1:
                return jax.vmap(one)(rows)
            # Under vmap both sides of a condition would run.
            return jax.tree.map(lambda leaf: leaf[None], one(jax.tree.map(lambda x: x[0], rows)))

        return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), map_first(block, values, wanted))

    return first_blocks
