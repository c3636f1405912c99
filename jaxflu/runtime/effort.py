"""How hard a compiler should work on a program."""

import contextlib
import enum
from collections.abc import Iterator
from contextvars import ContextVar

# With more compartments than this, most of a program's time goes to products of matrices.
MANY_COMPARTMENTS = 200

_single_use = ContextVar("single_use", default=False)


class Effort(enum.Enum):
    """What a program is like, which tells a compiler what is worth optimising."""

    # It runs for a few milliseconds in all, so optimising would take longer than it saves.
    LEAST = enum.auto()
    # It spends its time in long loops over small arrays.
    LOOPS = enum.auto()
    # It multiplies large matrices.
    MATRICES = enum.auto()
    # The same, as a small part of a long job.
    MATRICES_BRIEFLY = enum.auto()
    # Nothing is known of it, so the compiler keeps its own settings.
    DEFAULT = enum.auto()

    @property
    def briefly(self) -> "Effort":
        """The effort for a small part of a job whose main program gets this one."""
        return Effort.MATRICES_BRIEFLY if self is Effort.MATRICES else self


def effort_for(compartments: int, *, is_instant: bool = False) -> Effort:
    """The effort for a model's program, which `is_instant` if it runs in milliseconds."""
    if compartments > MANY_COMPARTMENTS:
        return Effort.MATRICES
    return Effort.LEAST if is_instant and is_single_use() else Effort.LOOPS


@contextlib.contextmanager
def single_use() -> Iterator[None]:
    """Say that the programs compiled in this block will run about once, as a command's do."""
    token = _single_use.set(True)
    try:
        yield
    finally:
        _single_use.reset(token)


def is_single_use() -> bool:
    """Whether the caller is within `single_use`."""
    return _single_use.get()
