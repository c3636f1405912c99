"""Rate and time left, on standard error: a bar on a terminal, and plain lines in a log."""

import datetime
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

_SECONDS_BETWEEN_LINES = 5


@contextmanager
def progress_report(total: int, stored: int, shown: bool | None) -> Iterator[Callable[[int], None]]:
    """A function to call with the number of scenarios done. By default only a terminal shows it."""
    console = Console(stderr=True, highlight=False, soft_wrap=True)
    if not (console.is_terminal if shown is None else shown):
        yield lambda done: None
        return
    if stored:
        console.print(f"Resuming: {stored:,} of {total:,} scenarios are already stored.")
    began = printed = time.monotonic()
    # The first chunk includes compilation, so the rate is taken from there on when it can be.
    marks = [(began, stored)]
    live = console.is_terminal or console.is_jupyter
    columns = (BarColumn(), TextColumn("{task.description}"))
    with Progress(*columns, console=console, disable=not live, redirect_stdout=False) as bar:
        task = bar.add_task("compiling", total=total, completed=stored)

        def report(done: int) -> None:
            nonlocal printed
            now = time.monotonic()
            since, before = marks[-1] if now - marks[-1][0] > 1 and done < total else marks[0]
            if len(marks) == 1:
                marks.append((now, done))
            rate = (done - before) / max(now - since, 1e-6)
            left = datetime.timedelta(seconds=round((total - done) / max(rate, 1e-6)))
            speed = f"{rate:,.0f}" if rate >= 10 else f"{rate:.2g}"
            text = f"{done:,} of {total:,} scenarios, {speed} a second, {left} left"
            bar.update(task, completed=done, description=text)
            if not live and (done == total or now - printed > _SECONDS_BETWEEN_LINES):
                console.print(text)
                printed = now

        yield report
