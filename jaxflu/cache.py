"""Compiled code, kept in the user's cache folder from one run to the next.

JAX's own cache is keyed on the traced program, so it saves only the compiler's time. `stored_call`
is keyed on what the program was made from, so a repeat run neither traces nor imports a solver.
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
import re
import sys
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
import platformdirs
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.tree_util import PyTreeDef
from jaxtyping import ArrayLike, PyTree

from . import _compat
from ._compat import CompilerOptions
from .effort import wait_for

MAX_BYTES = 500_000_000
_MAX_LOADED = 256
# These run the Python function again.
_DEBUGGING_AIDS = ("debug_nans", "debug_infs", "disable_jit")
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
# The folder may hold a user's other files. `solve-` is from the first release.
_OWN_FILES = ("program-*.bin*", "solve-*.bin", "solve-*.partial", "xla/*-cache*")

Build = Callable[[], Callable[..., PyTree]]
Program = Callable[[Sequence[ArrayLike]], PyTree]

Made = TypeVar("Made")

_loaded: dict[Hashable, tuple[Any]] = {}
_loading = threading.RLock()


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


def enable() -> None:
    """Keep every program that is slow to compile, unless the user has given JAX a cache folder."""

    def name(key: str) -> str:
        return f"xla/{_digest((key, _machine()))}-cache"

    if os.environ.get("JAXFLU_CACHE") != "":
        _compat.offer_persistent_cache(
            lambda key: _read(name(key)), lambda key, code: _write(name(key), code), 0.2
        )


def stored_call(
    key: Hashable, build: Build, *arguments: PyTree, options: CompilerOptions = ()
) -> PyTree:
    """`jax.jit(build())(*arguments)`, from a stored executable if there is one.

    The leaves of `arguments` are concrete arrays. `key` and the arguments' structure must together
    determine the function. If they hold something whose meaning could change between runs, such
    as a user's function, the program is kept for this process only.
    """
    return prepared_call(key, build, arguments, options)()


def prepared_call(
    key: Hashable, build: Build, arguments: PyTree, options: CompilerOptions = ()
) -> Callable[[], PyTree]:
    """A `stored_call` that is compiled, but yet to be made."""
    leaves, structure = jax.tree.flatten(arguments)
    try:
        types = tuple([(leaf.shape, leaf.dtype) for leaf in leaves])
    except AttributeError:
        types = tuple((leaf.shape, leaf.dtype) for leaf in map(jax.typeof, leaves))
    program = kept(
        (key, structure, types, options), lambda: _program(key, build, structure, leaves, options)
    )
    return functools.partial(program, leaves)


def kept(signature: Hashable, make: Callable[[], Made]) -> Made:
    """What `make` gives, which one thread makes once for each signature."""
    signature = (signature, _compat.trace_settings())
    found = _loaded.get(signature)
    if found is None:
        with _loading:
            found = _loaded.get(signature)
            if found is None:
                found = _loaded[signature] = (make(),)
                if len(_loaded) > _MAX_LOADED:
                    del _loaded[next(iter(_loaded))]
    return found[0]


def stored(parts: object, make: Callable[[], Made]) -> Made:
    """What `make` gives, from an earlier run if there was one. `parts` must determine it."""
    name = _entry_name(parts)
    if content := name and _read(name):
        with contextlib.suppress(Exception):
            return pickle.loads(content)
    made = make()
    if name:
        with contextlib.suppress(Exception):
            _write(name, pickle.dumps(made))
    return made


def is_storable(parts: object) -> bool:
    """Whether they hold nothing of the user's making, such as a function."""
    try:
        _describe(parts)
    except (_Unstorable, RecursionError):
        return False
    return True


def is_debugging() -> bool:
    return any(getattr(jax.config, f"jax_{aid}") for aid in _DEBUGGING_AIDS)


def _program(
    key: Hashable,
    build: Build,
    structure: PyTreeDef,
    leaves: Sequence[ArrayLike],
    options: CompilerOptions,
) -> Program:
    enable()
    function = functools.cache(build)

    @functools.cache
    def jitted() -> jax.stages.Wrapped:
        return jax.jit(function(), compiler_options=_compat.known_options(options))

    def plain(leaves: Sequence[ArrayLike]) -> PyTree:
        arguments = jax.tree.unflatten(structure, leaves)
        # JAX takes options only for the outermost program.
        return (jax.jit(function()) if _compat.is_transforming() else jitted())(*arguments)

    if is_debugging() or _is_elsewhere():
        if not jax.config.values["jax_disable_jit"]:
            # Compiled here, under the lock, so that threads do not all compile the same.
            jitted().lower(*jax.tree.unflatten(structure, leaves)).compile()
        return plain
    types = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in map(jax.typeof, leaves)]
    name = _entry_name((key, structure, [(t.shape, t.dtype.name) for t in types], options))
    content = _read(name) if name else None
    found = wait_for(lambda: _load(content)) if content else None
    found = found or _compile(name, function(), structure, types, options)
    if found is None:
        return plain
    executable, outline = found
    result = jax.tree.structure(outline)

    def loaded(leaves: Sequence[ArrayLike]) -> PyTree:
        try:
            return jax.tree.unflatten(result, executable(*leaves))
        except ValueError:
            # An argument is committed to another device than the executable's.
            return plain(leaves)

    return loaded


def _is_elsewhere() -> bool:
    return jax.config.values["jax_default_device"] not in (None, jax.devices()[0])


def _entry_name(parts: object) -> str | None:
    """The file for a program made from `parts`, or None if it is not to be stored."""
    if folder() is None:
        return None
    flags = sorted(
        (name, value)
        for name, value in os.environ.items()
        if name.startswith(("JAX_", "XLA_", "EQX_")) and "CACHE" not in name
    )
    traced_with = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(_compat.trace_settings()))
    try:
        made_from = (_describe(parts), _code(), traced_with, flags, _machine())
    except (_Unstorable, RecursionError):
        return None
    return f"program-{_digest(made_from)}.bin"


class _Unstorable(Exception):
    """The program depends on something that another process could not recognise."""


def _describe(value: object) -> object:
    """Plain values whose repr holds the whole of `value`. Its own repr may be a summary."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str, bytes) or isinstance(value, np.dtype):
        return value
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
        return name, [_describe(getattr(value, field.name)) for field in dataclasses.fields(value)]
    if name.startswith(("jaxflu.", "equinox.")) and hasattr(value, "__dict__"):
        return name, _describe(vars(value))
    raise _Unstorable


def _class_name(kind: type) -> str:
    """Only classes whose code is part of the key, for a user can edit theirs between runs."""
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
    if not own or any(stamp.st_ctime > _compat.IMPORTED_AT for stamp in stamps):
        raise _Unstorable
    installed = [(stamp.st_mtime_ns, stamp.st_size) for stamp in stamps[len(own) :]]
    return content, installed, jax.__version__, sys.version


@functools.cache
def _source() -> tuple[list[str], bytes]:
    # With pathlib, this takes twice as long.
    files, digest = [], hashlib.sha256()
    for root, folders, names in os.walk(os.path.dirname(__file__)):
        folders[:] = sorted(set(folders) - {"__pycache__"})
        files += [os.path.join(root, name) for name in sorted(names) if name.endswith(".py")]
    for name in files:
        with open(name, "rb", buffering=0) as file:
            digest.update(file.read() + b"\0")
    return files, digest.digest()


@functools.cache
def _machine() -> object:
    """A home folder can be shared by machines whose processors have different instructions."""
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


def _load(content: bytes) -> tuple[jax.stages.Compiled, PyTree] | None:
    try:
        (code, inputs, outputs), outline = pickle.loads(content)
        if b"lapack_" in code:
            # JAX finds LAPACK's routines only when it first lowers a call to one.
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
        devices = jax.devices()[:1]
        return deserialize_and_load(code, inputs, outputs, execution_devices=devices), outline
    except Exception:
        # Whatever is wrong with a stored program, compiling again mends it.
        return None


def _compile(
    name: str | None,
    function: Callable[..., PyTree],
    structure: PyTreeDef,
    types: Sequence[jax.ShapeDtypeStruct],
    options: CompilerOptions,
) -> tuple[jax.stages.Compiled, PyTree] | None:
    """A program on flat lists, since Equinox's tree structures do not survive pickling, and an
    outline of its result. None if it reads a traced value that a user's function has captured."""
    outlines = []

    def jaxflu_stored(*leaves: ArrayLike) -> list[jax.Array]:
        result = function(*jax.tree.unflatten(structure, leaves))
        outlines.append(jax.tree.map(lambda _: 0, result))
        return jax.tree.leaves(result)

    traced = jax.jit(jaxflu_stored).trace(*types)
    if len(traced.jaxpr.in_avals) > len(types) or _compat.is_traced(traced.jaxpr.consts):
        return None
    lowered, known = traced.lower(), _compat.known_options(options)

    def compiled() -> jax.stages.Compiled:
        # An executable that came out of JAX's cache cannot be stored a second time.
        with _compat.outside_persistent_cache() if name else contextlib.nullcontext():
            return lowered.compile(known)

    executable = wait_for(compiled)
    if name:
        # A program that calls back into Python cannot be pickled, and serves this process only.
        with contextlib.suppress(Exception):
            _write(name, pickle.dumps((serialize(executable), outlines[0])))
    return executable, outlines[0]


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
            seal, content = file.read(32), file.read()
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
            partial.parent.mkdir(mode=0o700, exist_ok=True)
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
