"""Two habits of CPython's that slow a first solve.

Importing and tracing make many objects that live on, which the collector keeps visiting. Tracing
also nests hundreds of calls. CPython keeps their frames in small blocks, and asks the system for
a block, and gives it back, each time that a call crosses from one block to the next.
"""

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import TypeVar

Result = TypeVar("Result")


@contextlib.contextmanager
def _paused() -> Iterator[None]:
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """What is made in this block goes straight to the oldest generation, without being visited."""
    with _paused():
        yield
        # Thawing would also release what the user has frozen.
        if not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()


def tracing(work: Callable[[], Result]) -> Result:
    """Does the work with the collector paused, and with its frames in one block."""
    with _paused():
        return work()


# A block is the next power of two that holds its first frame. This one leaves half of it free.
tracing.__code__ = tracing.__code__.replace(co_stacksize=2**16)
