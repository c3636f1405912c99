"""The exception for bad input, and the warning for results that need a second look."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_withheld: ContextVar[list[str] | None] = ContextVar("withheld", default=None)


class InputError(ValueError):
    """Input that jaxflu cannot use: where it is, what is wrong, and what to do."""

    def __init__(self, cause: str, remedy: str = "", place: str = "") -> None:
        super().__init__(cause, remedy, place)
        self.cause = cause
        self.remedy = remedy
        self.place = place

    def __str__(self) -> str:
        message = f"{self.place}: {self.cause}" if self.place else self.cause
        return f"{message.rstrip('.')}. {self.remedy}".rstrip()


class JaxfluWarning(UserWarning):
    """A result that did not converge, or something that was assumed."""


def warn(message: str, stacklevel: int = 2) -> None:
    """Give a `JaxfluWarning`, unless warnings are withheld. `stacklevel` is as in `warnings`."""
    if (withheld := _withheld.get()) is None:
        warnings.warn(message, JaxfluWarning, stacklevel=stacklevel + 1)
    else:
        withheld.append(message)


@contextmanager
def withheld_warnings() -> Iterator[list[str]]:
    """Collect jaxflu's own warnings from this block, and from the threads that it hands work to.

    `warnings.catch_warnings` would change the filters of every thread in the process.
    """
    messages: list[str] = []
    token = _withheld.set(messages)
    try:
        yield messages
    finally:
        _withheld.reset(token)


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` (a file, a key) in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        full = f"{place}: {error.place}" if error.place else place
        raise InputError(error.cause, error.remedy, full) from error.__cause__


def shorten(text: object, width: int = 60) -> str:
    """Users' text cut to a length that suits a message."""
    line = " ".join(str(text).split())
    return line if len(line) <= width else line[: width - 3] + "..."


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, suggesting the nearest."""
    choices = list(known)
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).casefold()[:200], folded, n=1, cutoff=0.5)
    remedy = f"Did you mean '{folded[nearest[0]]}'? " if nearest else ""
    listed = ", ".join(choices[:40]) + (", ..." if len(choices) > 40 else "")
    remedy += f"Choose from: {listed}." if choices else "The problem defines none."
    return InputError(f"unknown {kind} '{shorten(name)}'", remedy)
