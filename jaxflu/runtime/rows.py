"""Many rows of inputs, taken in blocks by a program that is compiled for one size."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextvars import ContextVar
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from . import settings

# The fewest rows that share a vector instruction.
_LEAST_BLOCK = 4
# Enough for a row on each day of a year.
_LEAST_ROOM = 512
# An accelerator spends a small model's time on starting kernels, so that thousands of rows take
# hardly longer than one. A block may fill this share of its memory.
_MOST_ON_ACCELERATOR = 32_768
_SHARE_OF_MEMORY = 1 / 4
# For a device that does not report its memory.
_ASSUMED_BYTES = 2**32
# Few rows get a block that is smaller by a power of this, since each size is compiled anew.
_SHRINKAGE = 16
_LEAST_SHRUNK = 128

_is_cancelled: ContextVar[Callable[[], bool]] = ContextVar("is_cancelled", default=lambda: False)


@contextlib.contextmanager
def cancellable(is_cancelled: Callable[[], bool]) -> Iterator[None]:
    """Have the work in this block ask the function, between compiled calls, whether to give up."""
    token = _is_cancelled.set(is_cancelled)
    try:
        yield
    finally:
        _is_cancelled.reset(token)


def raise_if_cancelled() -> None:
    """Raise `CancelledError` if the results are no longer wanted."""
    if _is_cancelled.get()():
        raise CancelledError


class Growth(NamedTuple):
    """How far the tables of a run will grow: to this time, with so many changes of its controls."""

    horizon: float
    intervals: int


_growth: ContextVar[Growth | None] = ContextVar("growth", default=None)


@contextlib.contextmanager
def growing(horizon: float, intervals: int) -> Iterator[None]:
    """Say that this block will be run again on longer tables, so that its programs leave room."""
    token = _growth.set(Growth(horizon, intervals))
    try:
        yield
    finally:
        _growth.reset(token)


def expected_growth() -> Growth | None:
    """What `growing` has said, if the caller is within it."""
    return _growth.get()


def with_room_to_grow(rows: PyTree) -> PyTree:
    """Within `growing`, the arrays with their last row repeated to a length that seldom changes."""
    if (growth := expected_growth()) is None:
        return rows
    count = len(jax.tree.leaves(rows)[0])
    room = max(_LEAST_ROOM, 2 ** (max(count, 3 * growth.intervals) - 1).bit_length())
    return jax.tree.map(lambda x: np.asarray(x)[np.minimum(np.arange(room), count - 1)], rows)


def block_for_device(on_a_core: int, numbers_a_row: int) -> int:
    """How many rows to step together on JAX's default device: `on_a_core` on a processor, and on
    an accelerator as many as fit, if each holds so many numbers at once."""
    device = settings.default_device()
    if device.platform == "cpu":
        return on_a_core
    memory = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES)
    room = max(1, int(_SHARE_OF_MEMORY * memory) // (8 * numbers_a_row))
    return min(_MOST_ON_ACCELERATOR, 2 ** (room.bit_length() - 1))


def block_for_few(block: int, count: int) -> int:
    """The block, or a smaller one that holds all of so many rows."""
    while block // _SHRINKAGE >= max(count, _LEAST_SHRUNK):
        block //= _SHRINKAGE
    return block


def take(rows: PyTree, index: PyTree) -> PyTree:
    """The same index of every array."""
    return jax.tree.map(lambda leaf: leaf[index], rows)


def in_blocks(run: Callable[[PyTree], PyTree], rows: PyTree, size: int, *, padded: bool) -> PyTree:
    """The results of `run` for `size` rows at a time, joined as NumPy arrays.

    If `padded`, the last block is filled with copies of the last row.
    """
    count = len(jax.tree.leaves(rows)[0])
    blocks = []
    for first in range(0, count, size):
        raise_if_cancelled()
        last = first + size
        index = np.minimum(np.arange(first, last), count - 1) if padded else slice(first, last)
        leaves, structure = jax.tree.flatten(run(take(rows, index)))
        # Waiting here keeps the work on this thread, where it can be stopped.
        blocks.append(list(map(np.asarray, leaves)))
    joined = [np.concatenate(parts)[:count] for parts in zip(*blocks, strict=True)]
    return jax.tree.unflatten(structure, joined)


def alike_together(features: Float[np.ndarray, "rows ..."]) -> Int[np.ndarray, " rows"]:
    """An order of the rows in which neighbours are alike.

    The rows of a block wait for the slowest of them, and rows that are alike take about as long.
    The order is that of the leaves of a k-d tree: Bentley (1975), Commun. ACM 18.
    """
    table = features.reshape(len(features), -1)
    table = np.where(np.isfinite(table), table, 0.0)

    def ordered(rows: np.ndarray) -> np.ndarray:
        if len(rows) <= _LEAST_BLOCK or not table.size:
            return rows
        own = table[rows]
        rows = rows[own[:, np.ptp(own, axis=0).argmax()].argsort(kind="stable")]
        # A power of 2, so that larger blocks lie within one part too.
        half = 2 ** ((len(rows) - 1).bit_length() - 1)
        return np.concatenate([ordered(rows[:half]), ordered(rows[half:])])

    return ordered(np.arange(len(table)))
