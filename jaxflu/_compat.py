"""Every use of JAX that is private, or that depends on its version."""

import os
import warnings

import jax
from jax._src import core, xla_bridge
from jaxtyping import PyTree

from .errors import JaxfluWarning

_FLAG = "--xla_backend_extra_options"
_OPTION = "xla_cpu_small_while_loop_byte_threshold"


def configure() -> None:
    """Choose float64 and whole-loop compilation, unless the user has chosen otherwise."""
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)
    flags = os.environ.get("XLA_FLAGS", "")
    if jax.__version_info__ >= (0, 12) or _OPTION in flags:
        return
    setting = f"{_FLAG}={_OPTION}=1000000000"
    if xla_bridge.backends_are_initialized():
        if jax.default_backend() == "cpu":
            warnings.warn(
                "JAX started before jaxflu was imported, so solves will be about ten times "
                f"slower. Import jaxflu before the first JAX operation, or set XLA_FLAGS={setting}",
                JaxfluWarning,
                stacklevel=3,
            )
    elif f"{_FLAG}=" in flags:
        # A second copy of the flag would replace the user's options.
        os.environ["XLA_FLAGS"] = flags.replace(f"{_FLAG}=", f"{setting},", 1)
    else:
        os.environ["XLA_FLAGS"] = f"{flags} {setting}".strip()


def is_traced(*trees: PyTree) -> bool:
    """Whether some leaf stands for a value that `jit`, `vmap` or `grad` has yet to supply."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_transforming() -> bool:
    """Whether the caller runs under `jit`, `vmap` or `grad`."""
    return not core.trace_state_clean()
