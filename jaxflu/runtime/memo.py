"""Compiled programs and other results of tracing, kept in memory until `jax.clear_caches()`."""

import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, TypeVar

from jax.extend.backend import register_backend_cache

from . import settings

_MOST_ENTRIES = 1024

Made = TypeVar("Made")


class _Table:
    """The entries, oldest first, with the methods that JAX expects of a cache."""

    def __init__(self) -> None:
        self.entries: dict[Hashable, tuple[Any]] = {}
        self.lock = threading.RLock()

    def cache_clear(self) -> None:
        self.entries.clear()

    def cache_keys(self) -> list[Hashable]:
        return list(self.entries)

    def cache_info(self) -> int:
        return len(self.entries)


_table = _Table()
register_backend_cache(_table, "jaxflu's programs")


def memoized(key: Hashable, make: Callable[[], Made]) -> Made:
    """What `make` gives, which one thread makes once for each key and JAX's present settings.

    A future that ends in an exception is not kept, since the cause may pass.
    """
    key = (key, settings.current())
    entries = _table.entries
    if (found := entries.get(key)) is None:
        with _table.lock:
            if (found := entries.get(key)) is None:
                found = entries[key] = (make(),)
                if isinstance(found[0], Future):
                    found[0].add_done_callback(lambda end: end.exception() and entries.pop(key, 0))
                if len(entries) > _MOST_ENTRIES:
                    entries.pop(_table.cache_keys()[0], None)
    return found[0]
