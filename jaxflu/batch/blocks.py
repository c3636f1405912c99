"""Run a function of one problem over many scenarios, in blocks of one compiled size."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..model.problem import Problem

CPU_BLOCK = 32
ACCELERATOR_BLOCK = 1024


class Worker(NamedTuple):
    """Where a chunk runs, and whether its results are no longer wanted."""

    device: jax.Device
    cancelled: Callable[[], bool]

    def poll(self) -> None:
        if self.cancelled():
            raise CancelledError


def map_scenarios(
    function: Callable[..., Any],
    problem: Problem,
    values: Mapping[str, np.ndarray],
    *args: Any,
    worker: Worker,
    lockstep: bool | None = None,
    block: int | None = None,
) -> Any:
    """`function(problem.set(row), *args)` for each row, as NumPy arrays with a leading axis.

    In `lockstep` a block runs under `vmap`, which an accelerator needs. On a CPU a compiled loop
    over adaptive solves is as fast, compiles sooner, and makes no scenario wait for another.
    """
    on_cpu = worker.device.platform == "cpu"
    lockstep = not on_cpu if lockstep is None else lockstep
    size = block or (CPU_BLOCK if on_cpu else ACCELERATOR_BLOCK)
    count = len(next(iter(values.values())))
    parts = []
    with jax.default_device(worker.device):
        for start in range(0, count, size):
            worker.poll()
            rows = OrderedDict(
                (name, _padded(column[start : start + size], size))
                for name, column in values.items()
            )
            parts.append(jax.device_get(_mapped(function, lockstep, problem, rows, args)))
    return jax.tree.map(lambda *blocks: np.concatenate(blocks)[:count], *parts)


def _padded(rows: np.ndarray, size: int) -> np.ndarray:
    return rows[np.minimum(np.arange(size), len(rows) - 1)]


@eqx.filter_jit
def _mapped(
    function: Callable[..., Any], lockstep: bool, problem: Problem, rows: Any, args: Any
) -> Any:
    def one(row: Any) -> Any:
        return function(problem.set(row), *args)

    return jax.vmap(one)(rows) if lockstep else jax.lax.map(one, rows)
