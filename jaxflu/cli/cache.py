"""Compiled code, kept in the user's cache folder from one run to the next."""

import contextlib
import hashlib
import importlib.util
import os
import pickle
import platform
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs

from ..model.problem import spec_of

_KEPT_PROGRAMS = 200
_loaded: dict[str, Any] = {}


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
    if (path := folder()) and not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(path / "xla"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def stored_kernel(plan: Any, problem: Any, inputs: Any) -> Any:
    """Run the solver from a stored executable, compiling and storing it if there is none.

    JAX's own cache is keyed on the traced program. This one is keyed on the problem's structure,
    so a repeat run neither traces nor imports Diffrax.
    """
    leaves = jax.tree.leaves((problem, inputs))
    key = _key(plan, spec_of(problem).key, [np.shape(leaf) for leaf in leaves])
    if key not in _loaded:
        path = (root := folder()) and root / f"solve-{key}.bin"
        _loaded[key] = (path and _load(path)) or _compile(path, plan, problem, inputs)
    program, outline = _loaded[key]
    return jax.tree.unflatten(jax.tree.structure(outline), jax.device_get(program(*leaves)))


def _key(*parts: Any) -> str:
    package = Path(__file__).parent.parent
    files = [*sorted(package.rglob("*.py"))]
    for library in ("jax", "jaxlib", "diffrax", "equinox", "optax"):
        found = importlib.util.find_spec(library)
        files += [Path(found.origin)] if found and found.origin else []
    stamps = [(str(file), file.stat().st_mtime_ns, file.stat().st_size) for file in files]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    # A home folder can be shared by machines whose processors differ.
    machine = (platform.node(), platform.machine(), jax.devices()[0].device_kind, sys.version)
    return hashlib.sha256(repr((parts, stamps, settings, machine)).encode()).hexdigest()[:32]


def _load(path: Path) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    try:
        stored = path.read_bytes()
        digest, content = stored[:32], stored[32:]
        if hashlib.sha256(content).digest() != digest:
            return None
        (code, inputs, outputs), outline = pickle.loads(content)
        devices = jax.devices()[:1]
        return deserialize_and_load(code, inputs, outputs, execution_devices=devices), outline
    except Exception:
        # Whatever is wrong with a cached file, compiling again mends it.
        return None


def _compile(path: Path | None, plan: Any, *arguments: Any) -> Any:
    """A program on flat lists, since Equinox's tree structures do not survive pickling, and an
    outline of its result."""
    from jax.experimental.serialize_executable import serialize

    from ..control.kernel import run

    leaves, structure = jax.tree.flatten(arguments)
    outlines = []

    def flat(*leaves: Any) -> list[Any]:
        solved = run(plan, *jax.tree.unflatten(structure, leaves))
        outlines.append(jax.tree.map(lambda _: 0, solved))
        return jax.tree.leaves(solved)

    # An executable that came out of JAX's cache cannot be stored a second time.
    with jax._src.config.enable_compilation_cache(False):
        program = jax.jit(flat).lower(*leaves).compile()
    if path is not None:
        partial = path.with_suffix(f".{os.getpid()}.partial")
        with contextlib.suppress(OSError, ValueError):
            content = pickle.dumps((serialize(program), outlines[0]))
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(path)
            for old in sorted(path.parent.glob("solve-*"), key=os.path.getmtime)[:-_KEPT_PROGRAMS]:
                old.unlink()
    return program, outlines[0]
