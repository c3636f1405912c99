"""What a backend is: a way to compile a function of JAX's arrays, for one input or for many.

A `Computation` is a function together with the leading arguments that are fixed when it is
compiled, and a *program* is what a backend makes of one. Its other arguments are pytrees of arrays.
A *row* is one of many inputs to the same program, such as a scenario of a sweep. The rows
are stacked along the first axis of every array.
"""

import abc
import dataclasses
import enum
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike, Int, PyTree

from .effort import Effort


class Computation(NamedTuple):
    """A function of this package, and its leading arguments, which key its compilation."""

    function: Callable[..., PyTree]
    static: tuple[Any, ...] = ()

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.function(*self.static, *arguments)


def with_static_leaves(
    computation: Computation, arguments: Sequence[PyTree]
) -> tuple[Computation, tuple[PyTree]]:
    """The program with whatever is not an array fixed in it, and the arguments that are left.

    It takes any further arguments as before.
    """
    leaves, structure = jax.tree.flatten(tuple(arguments))
    # With its type, since 1 and 1.0 are equal.
    others = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
    return Computation(_recombined, (computation, structure, others)), (arrays,)


def _recombined(
    computation: Computation,
    structure: PyTreeDef,
    others: tuple[tuple[type, Hashable] | None, ...],
    arrays: list[ArrayLike],
    *more: PyTree,
) -> PyTree:
    waiting = iter(arrays)
    leaves = [next(waiting) if other is None else other[1] for other in others]
    return computation(*jax.tree.unflatten(structure, leaves), *more)


@dataclasses.dataclass(slots=True)
class Call:
    """A program with its arguments, ready to be run. It may still be compiling in the background,
    so a caller that needs two programs should ask for both before it runs either."""

    run: Callable[[], PyTree]
    compilation: Future

    def __call__(self) -> PyTree:
        return self.run()

    @property
    def is_compiled(self) -> bool:
        """Whether a call would begin at once."""
        return self.compilation.done()

    def then(self, finish: Callable[[PyTree], PyTree]) -> "Call":
        """The same call, with its result passed through a function."""
        return Call(lambda: finish(self.run()), self.compilation)


class Team(NamedTuple):
    """Copies of one computation that run side by side, and can read each other's values."""

    # This copy's place in the team, from 0.
    rank: Int[Array, ""]
    # Gives every copy's values, one a row. All the copies must get to it together, so it belongs
    # only in loops and branches that they all take alike.
    gather: Callable[[PyTree], PyTree]


class Feature(enum.Enum):
    """Something in a job that not every backend can take. The value names it for users."""

    TRACED = "a simulation under jit or vmap"
    DELAYS = "delays"
    RULES = "rules that step between levels"
    MANY_SCENARIOS = "one policy for so many scenarios"
    LARGE_MATRIX = "a Newton system with no stages and many unknowns"
    TIMETABLES = "events, or controls that are given as timetables or functions"
    DIFFRAX = "this solver or adjoint, which needs Diffrax's own code"
    OTHER_METHOD = "Optax, or a method of your own"
    SPECTRAL_RADIUS = "R0"


class Workload(NamedTuple):
    """What the choice of a backend knows of a job."""

    # The compartments, controls and decisions at one moment.
    width: int
    intervals: int
    features: tuple[Feature, ...] = ()
    # The size of the largest `Team`.
    team: int = 1
    # Whether one call takes seconds. It then cannot be interrupted unless it is run in pieces.
    is_slow: bool = False


class CannotServe(Exception):
    """A backend could not compile a program that it had accepted."""

    def __init__(self, reason: str, *, is_failure: bool) -> None:
        super().__init__(reason)
        # False for a known limit of the backend, and true if something went wrong in it.
        self.is_failure = is_failure


@dataclasses.dataclass(frozen=True)
class Backend(abc.ABC):
    """A compiler, and the way that its programs are called."""

    name: ClassVar[str]
    # Whether it can compile Diffrax's solvers and `diffeqsolve`.
    runs_diffrax: ClassVar[bool]
    # Whether it writes out each entry of every array, and loops only along time. Zeros then cost
    # nothing, but a program's length grows with every other axis.
    unrolls_arrays: ClassVar[bool]

    @abc.abstractmethod
    def compile(
        self, computation: Computation, arguments: Sequence[PyTree], effort: Effort
    ) -> Call:
        """Prepare `computation(*arguments)`. This, or the call, may raise `CannotServe`."""

    def compile_for_host(
        self, computation: Computation, arguments: Sequence[PyTree], effort: Effort
    ) -> Call:
        """As `compile`, for a caller that reads the result in Python at once. The call gives
        NumPy's arrays wherever that is quicker."""
        return self.compile(computation, arguments, effort)

    @abc.abstractmethod
    def compile_rows(
        self,
        computation: Computation,
        shared: Sequence[PyTree],
        rows: PyTree,
        block: int,
        effort: Effort,
    ) -> Call:
        """Prepare `computation(*shared, row)` for each of any number of rows.

        The call gives NumPy arrays with a row for each. `block` is the number of rows that gain
        from being stepped together, as `rows.block_for_device` gives it; with 1 they gain nothing.
        """

    @abc.abstractmethod
    def in_team(self, size: int, work: Callable[[Team], PyTree]) -> PyTree:
        """Within a program, run `size` copies of the work. They must all give the same result."""
