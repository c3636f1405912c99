"""One line on a terminal that says how a long solve is going."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 2.0
_SECONDS_BETWEEN_UPDATES = 0.25


@contextmanager
def progress_line() -> Iterator[Callable[[str], None]]:
    """A function to call with what the solve is doing now.

    The line appears on standard error once the solve has taken a while, and is erased as it ends.
    A solve in another thread is part of a sweep, which has a display of its own.
    """
    watched = sys.stderr is not None and sys.stderr.isatty()
    if not watched or threading.current_thread() is not threading.main_thread():
        yield lambda text: None
        return
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    began = time.monotonic()
    ended = threading.Event()
    latest = ""

    def say(text: str) -> None:
        nonlocal latest
        latest = text

    # In a thread, so that the clock runs on while the compiler works.
    def show() -> None:
        if ended.wait(_QUIET_SECONDS):
            return
        options = {"auto_refresh": False, "redirect_stdout": False, "redirect_stderr": False}
        with Live(console=Console(stderr=True), transient=True, **options) as live:  # type: ignore[arg-type]
            while not ended.is_set():
                line = f"{time.monotonic() - began:.0f} s: {latest}"
                live.update(Text(line, no_wrap=True, overflow="ellipsis"), refresh=True)
                ended.wait(_SECONDS_BETWEEN_UPDATES)

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield say
    finally:
        ended.set()
        thread.join()
