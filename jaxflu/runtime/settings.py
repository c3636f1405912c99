"""The settings of JAX that a caller can choose for one thread, and that jaxflu must respect."""

import contextlib
from collections.abc import Hashable, Iterator

import jax

# Under these JAX runs the Python function again, so no compiled copy may stand in for it.
_DEBUGGING_AIDS = (jax.debug_nans, jax.debug_infs)
_SETTINGS = (
    *_DEBUGGING_AIDS,
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.threefry_partitionable,
    jax.numpy_rank_promotion,
    jax.numpy_dtype_promotion,
)

Settings = tuple[Hashable, ...]


def current() -> Settings:
    """This thread's settings. A program that was compiled under others is another program."""
    return (*[setting.value for setting in _SETTINGS], _is_jit_disabled())


@contextlib.contextmanager
def applied(settings: Settings) -> Iterator[None]:
    """Work under the settings that `current` gave in another thread."""
    with contextlib.ExitStack() as stack:
        for choose, wanted, present in zip(
            (*_SETTINGS, jax.disable_jit), settings, current(), strict=True
        ):
            if wanted != present:
                stack.enter_context(choose(wanted))  # type: ignore[operator]
        yield


def is_debugging() -> bool:
    """Whether the user has turned on one of JAX's debugging aids."""
    return any(aid.value for aid in _DEBUGGING_AIDS) or _is_jit_disabled()


def _is_jit_disabled() -> bool:
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]


def default_device() -> jax.Device:
    """The device that JAX computes on here, which `jax.default_device` may have chosen."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
