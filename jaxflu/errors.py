"""The exception for bad input, and the warning for results that need a second look."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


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
