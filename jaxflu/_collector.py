"""Importing and tracing make many objects that live on, which Python's collector keeps visiting."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def paused() -> Iterator[None]:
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
    with paused():
        yield
        # Thawing would also release what the user has frozen.
        if not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
