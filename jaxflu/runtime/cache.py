"""Compiled code, kept in the user's cache folder from one run to the next.

JAX's own cache is keyed on the traced program, so it saves only the compiler's time. This one is
keyed on what a program was made from, so a repeat run does not trace it either.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import importlib.util
import os
import pickle
import platform
import sys
import time
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs
from jax.tree_util import PyTreeDef

from . import settings

MAX_BYTES = 500_000_000
IMPORTED_AT = time.time()
_LIBRARIES = (
    "jax",
    "jaxlib",
    "numpy",
    "diffrax",
    "equinox",
    "optax",
    "optimistix",
    "lineax",
    "llvmlite",
)
# The folder may hold a user's other files. Earlier releases wrote `solve-` and `xla/`.
_OWN_FILES = ("program-*.bin*", "solve-*.bin", "solve-*.partial", "xla/*-cache*")


def folder() -> Path | None:
    """The cache folder, or None if it is turned off or cannot be made."""
    chosen = os.environ.get("JAXFLU_CACHE")
    if chosen == "":
        return None
    path = Path(chosen or platformdirs.user_cache_dir("jaxflu", appauthor=False))
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    return path


def entry_name(parts: object) -> str | None:
    """The file for a program that `parts` determine, or None if it is not to be stored.

    It is not if they hold something whose meaning could change between runs, such as a user's
    function.
    """
    if folder() is None:
        return None
    flags = sorted(
        (name, value)
        for name, value in os.environ.items()
        if name.startswith(("JAX_", "XLA_", "EQX_")) and "CACHE" not in name
    )
    # Naming the default device changes no program, and only the first device's are stored.
    chosen = [None if isinstance(each, jax.Device) else each for each in settings.current()]
    try:
        made_from = (_describe(parts), _code(), chosen, flags, _machine())
    except (_Unstorable, RecursionError):
        return None
    return f"program-{_digest(made_from)}.bin"


def load(name: str | None) -> Any:
    """What was saved under the name, or None if there is nothing whole."""
    if content := name and _read(name):
        # Whatever is wrong with an entry, compiling again mends it.
        with contextlib.suppress(Exception):
            return pickle.loads(content)
    return None


def save(name: str | None, entry: object) -> None:
    """Store the entry, if it has a name and can be pickled."""
    if name:
        with contextlib.suppress(Exception):
            _write(name, pickle.dumps(entry))


def source_digest() -> str:
    """A digest of jaxflu's own source files, which tells apart two copies of one version."""
    return _source()[1].hex()[:12]


class _Unstorable(Exception):
    """The program depends on something that another process could not recognise."""


def _describe(value: object) -> object:
    """Plain values whose repr holds the whole of `value`. Its own repr may be a summary."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str, bytes) or isinstance(value, np.dtype):
        return value
    if isinstance(value, types.FunctionType):
        # A nested function or a lambda may have captured anything.
        if "<" in value.__qualname__ or not value.__module__.startswith("jaxflu."):
            raise _Unstorable
        return value.__module__, value.__qualname__
    name = _class_name(kind)
    if isinstance(value, type):
        return _class_name(value)
    if isinstance(value, enum.Enum):
        return name, value.name
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, PyTreeDef):
        return _describe(value.node_data()), _describe(value.children())
    if isinstance(value, tuple | list):
        return name, [_describe(entry) for entry in value]
    if isinstance(value, Mapping):
        return name, [_describe(item) for item in value.items()]
    if isinstance(value, set | frozenset):
        return name, sorted(repr(_describe(entry)) for entry in value)
    if dataclasses.is_dataclass(value):
        fields = (field.name for field in dataclasses.fields(value) if field.compare)
        return name, [_describe(getattr(value, field)) for field in fields]
    if name.startswith(("jaxflu.", "equinox.")) and hasattr(value, "__dict__"):
        return name, _describe(vars(value))
    raise _Unstorable


def _class_name(kind: type) -> str:
    """The name of a class whose code is part of the key. A user can edit theirs between runs."""
    if kind.__module__.partition(".")[0] not in ("builtins", "collections", "jaxflu", *_LIBRARIES):
        raise _Unstorable
    return f"{kind.__module__}.{kind.__qualname__}"


def _code() -> object:
    """What identifies the code of jaxflu and of the libraries that it traces."""
    found = map(importlib.util.find_spec, _LIBRARIES)
    libraries = [library.origin for library in found if library and library.origin]
    try:
        own, content = _source()
        stamps = list(map(os.stat, own + libraries))
    except OSError as error:
        raise _Unstorable from error
    # After an upgrade, this process may still run the code of before.
    if not own or any(stamp.st_ctime > IMPORTED_AT for stamp in stamps):
        raise _Unstorable
    installed = [(stamp.st_mtime_ns, stamp.st_size) for stamp in stamps[len(own) :]]
    return content, installed, jax.__version__, sys.version


@functools.cache
def _source() -> tuple[list[str], bytes]:
    """The package's source files, and a digest of their contents."""
    files = []
    digest = hashlib.sha256()
    for root, folders, names in os.walk(Path(__file__).parents[1]):
        folders[:] = sorted(set(folders) - {"__pycache__"})
        files += [os.path.join(root, name) for name in sorted(names) if name.endswith(".py")]
    for name in files:
        with open(name, "rb", buffering=0) as file:
            digest.update(file.read() + b"\0")
    return files, digest.digest()


@functools.cache
def _machine() -> object:
    """What identifies the processor, since different machines can share a home folder."""
    try:
        with open("/proc/cpuinfo") as file:
            first = file.read(16384).partition("\n\n")[0].splitlines()
    except OSError:
        first = []
    processor = [line for line in first if line.startswith(("model", "flags", "Features", "CPU "))]
    device = jax.devices()[0]
    return processor or platform.node(), platform.machine(), device.device_kind


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:32]


def _seal(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _read(name: str) -> bytes | None:
    """An entry's content, if it is whole, under its own name, and this user's."""
    if (root := folder()) is None:
        return None
    try:
        with open(root / name, "rb") as file:
            # Loading a program runs it, so nobody else may have written it.
            if hasattr(os, "getuid") and os.fstat(file.fileno()).st_uid != os.getuid():
                return None
            seal = file.read(32)
            content = file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(root / name)
    return content if seal == _seal(name, content) else None


def _write(name: str, content: bytes) -> None:
    if (root := folder()) is None:
        return
    partial = root / f"{name}.{os.urandom(8).hex()}.partial"
    with contextlib.suppress(OSError):
        try:
            partial.touch(mode=0o600)
            partial.write_bytes(_seal(name, content) + content)
            partial.replace(root / name)
        finally:
            partial.unlink(missing_ok=True)
    _trim(root)


def _trim(root: Path) -> None:
    """Delete the entries that were used longest ago, until the rest fit."""
    entries = []
    for path in (path for pattern in _OWN_FILES for path in root.glob(pattern)):
        # Another process may be trimming too.
        with contextlib.suppress(OSError):
            status = path.stat()
            entries.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MAX_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()
