"""Compiled code, kept in the user's cache folder from one run to the next."""

import os
from pathlib import Path

import jax
import platformdirs


def folder() -> Path | None:
    """The cache folder, or None if it is turned off or cannot be written."""
    chosen = os.environ.get("JAXFLU_CACHE")
    if chosen == "":
        return None
    path = Path(chosen or platformdirs.user_cache_dir("jaxflu", appauthor=False))
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    return path if os.access(path, os.W_OK) else None


def enable() -> None:
    if (path := folder()) and not jax.config.jax_compilation_cache_dir:
        jax.config.update("jax_compilation_cache_dir", str(path / "xla"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
