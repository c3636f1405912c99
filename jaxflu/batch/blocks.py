"""Run a function of one problem over many scenarios, side by side in blocks."""

from collections.abc import Callable

from jaxtyping import PyTree

from ..integrate.mesh import MIN_STEPS
from ..model.problem import Problem, spec_of
from ..runtime.backend import Backend, Computation, with_static_leaves
from ..runtime.effort import effort_for
from ..runtime.rows import block_for_device
from .chunk import Values

# Past this many entries of the state in a block, the arrays are long enough for vector
# instructions as they are, and more scenarios would only spill from the processor's cache.
_ENTRIES_A_BLOCK = 4096
# A scenario holds a few numbers for each entry at each time, or some dozens of its matrices.
_NUMBERS_A_STATE = 8
_NUMBERS_AN_ENTRY = 64


def block_size(problem: Problem, most: int, entries: int | None = None) -> int:
    """A power of 2, for scenarios of so many `entries`; by default the state's. On a processor
    it is at most `most`."""
    size = spec_of(problem).state_layout.size
    room = max(1, _ENTRIES_A_BLOCK // (entries or size))
    course = size * max(problem.intervals, MIN_STEPS)
    numbers = _NUMBERS_AN_ENTRY * entries if entries else _NUMBERS_A_STATE * course
    return block_for_device(min(most, 2 ** (room.bit_length() - 1)), numbers)


def map_scenarios(
    backend: Backend,
    function: Callable[..., PyTree],
    problem: Problem,
    values: Values,
    *arguments: PyTree,
    block: int,
) -> PyTree:
    """`function(problem.set(row), *arguments)` for each row, stacked as NumPy arrays."""
    computation, arrays = with_static_leaves(
        Computation(_in_scenario, (function,)), (problem, arguments)
    )
    effort = effort_for(spec_of(problem).state_layout.size)
    return backend.compile_rows(computation, arrays, values, block, effort)()


def _in_scenario(
    function: Callable[..., PyTree], problem: Problem, arguments: tuple[PyTree, ...], row: Values
) -> PyTree:
    return function(problem.set(row), *arguments)
