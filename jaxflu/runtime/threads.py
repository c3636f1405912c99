"""Work in other threads, which behaves as it would in the thread that asked for it."""

import contextvars
import functools
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from . import settings

Result = TypeVar("Result")


def submit(pool: ThreadPoolExecutor, work: Callable[[], Result]) -> Future[Result]:
    """Start the work in the pool, with the caller's context variables and settings of JAX."""
    context = contextvars.copy_context()
    chosen = settings.current()

    def run() -> Result:
        with settings.applied(chosen):
            return context.run(work)

    try:
        return pool.submit(run)
    except RuntimeError:
        # Once the main thread has ended, Python's pools take no more work.
        return finished(work())


def in_background(work: Callable[[], Result]) -> Future[Result]:
    """Start a short piece of work in a thread that the whole package shares."""
    return submit(_shared_pool(os.getpid()), work)


def finished(result: Result) -> Future[Result]:
    """A future that already has its result."""
    future: Future[Result] = Future()
    future.set_result(result)
    return future


@functools.cache
def _shared_pool(process: int) -> ThreadPoolExecutor:
    """The pool of this process, since a forked one has none of its parent's threads."""
    return ThreadPoolExecutor(thread_name_prefix="jaxflu")
