"""Which backend runs a job, and what happens when it cannot."""

import os
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

from ..errors import InputError, located, unknown, warn
from .backend import Backend, CannotServe, Workload
from .memo import memoized
from .native.backend import NativeBackend, obstacle
from .xla import JaxBackend

BACKENDS = ("auto", JaxBackend.name, NativeBackend.name)

Result = TypeVar("Result")


class Preference(NamedTuple):
    """The backend that the user asked for, and why the first choice fell through, if it did."""

    name: str = "auto"
    setback: str = ""


class Choice(NamedTuple):
    """A backend, and a sentence that says why it was chosen."""

    backend: Backend
    reason: str


def preference(name: str) -> Preference:
    """The user's `backend` option, checked."""
    if not isinstance(name, str) or name not in BACKENDS:
        with located("backend"):
            raise unknown("backend", name, BACKENDS)
    return Preference(name)


def for_captured_tracers(wanted: Preference) -> Preference:
    """The preference for a job that reads traced values which are not among its arguments."""
    return wanted._replace(setback="does not take a traced value that a function has captured")


def general_preference() -> Preference:
    """The preference for the backend that can run every program."""
    return Preference(JaxBackend.name)


def general_backend() -> Backend:
    """The backend that can run every program."""
    return JaxBackend()


def circumstances() -> Hashable:
    """What `choose_backend` depends on, beside its arguments and the settings of JAX."""
    return os.environ.get("JAXFLU_NATIVE")


def choose_backend(wanted: Preference, workload: Workload, *, is_repeated: bool = True) -> Choice:
    """The backend for a job. One that the user named and that cannot serve is refused.

    A job that is not `is_repeated` makes one pass through the model, and gains too little from
    native code to pay for its stricter limits.
    """
    if wanted.name == JaxBackend.name:
        return Choice(JaxBackend(), "The jax backend was asked for.")
    hindrance = wanted.setback or obstacle(workload)
    if wanted.name == NativeBackend.name:
        if hindrance:
            raise _refusal(hindrance)
        return Choice(NativeBackend(), "The native backend was asked for.")
    if not is_repeated:
        return Choice(JaxBackend(), "A single run is left to Diffrax and XLA.")
    if hindrance:
        return Choice(JaxBackend(), f"XLA compiles it, since native code {hindrance}.")
    if workload.is_slow:
        return Choice(JaxBackend(), "XLA compiles it, since it has very many steps.")
    return Choice(NativeBackend(), "The model is small enough for native code, which is faster.")


def with_fallback(wanted: Preference, work: Callable[[Preference], Result]) -> Result:
    """Do the work, and do it again without the backend that it chose if that cannot serve."""
    try:
        return work(wanted)
    except CannotServe as error:
        setback = str(error)
        if wanted.name != "auto":
            raise _refusal(setback) from error
        warn_of_failure(error)
    return work(wanted._replace(setback=setback))


def warn_of_failure(error: CannotServe) -> None:
    """Warn, once in a process, of something that went wrong in a backend."""
    if error.is_failure:
        message = f"Native code {error}, so XLA compiles instead. The results are the same."
        memoized(message, lambda: warn(message))


def _refusal(hindrance: str) -> InputError:
    return InputError(f"native code {hindrance}", 'Use "auto" or "jax".', "backend")
