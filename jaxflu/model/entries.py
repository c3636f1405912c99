"""Checks on the type of one entry of a problem, as a file or a caller gave it."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..errors import InputError, located, shorten, unknown
from .parser import MAX_AXES, NAME

T = TypeVar("T")

# One entry of a vector or a matrix, as in N[Texas,65+].
ENTRY = re.compile(r"(\w+)\[(.+)\]")


def expected(what: str, value: object, example: str) -> InputError:
    return InputError(f"expected {what}, but got {shorten(repr(value))}", f"Write {example}.")


def brief_repr(record: NamedTuple, always: int) -> str:
    """A record without its unused optional fields, as the digests of stored sweeps have it."""
    items = enumerate(record._asdict().items())
    shown = [f"{key}={value!r}" for n, (key, value) in items if n < always or value is not None]
    return f"{type(record).__name__}({', '.join(shown)})"


def text(value: object) -> str:
    if not isinstance(value, str):
        raise expected("text", value, "it in quotes")
    return value


def texts(value: object) -> tuple[str, ...]:
    if isinstance(value, str):
        return (value,)
    if not isinstance(value, Iterable) or isinstance(value, Mapping):
        raise expected("a list", value, '["first", "second"]')
    entries = tuple(
        str(entry) if isinstance(entry, int | np.integer) else text(entry) for entry in value
    )
    if len(set(entries)) < len(entries):
        raise InputError("an entry is listed twice", "List each one once.")
    return entries


def axis_names(value: object) -> tuple[str, ...]:
    """The `axes` of an entry. A contact matrix names one axis twice."""
    names = tuple(map(text, value)) if isinstance(value, list | tuple) else (text(value),)
    if not 1 <= len(names) <= MAX_AXES:
        raise expected(f"from 1 to {MAX_AXES} axes", value, 'axes = ["place", "age"]')
    return names


def pair(value: Any) -> tuple[object, object]:
    listed = isinstance(value, list | tuple) or np.ndim(value) > 0
    if not listed or len(value) != 2:
        raise expected("a lower and an upper bound", value, "[lower, upper], as in [0, 1]")
    return value[0], value[1]


def record(value: object, keys: tuple[str, ...], required: tuple[str, ...]) -> Mapping[str, Any]:
    """A table with only the given keys."""
    if not isinstance(value, Mapping):
        raise expected("a table", value, "{ " + ", ".join(f"{key} = ..." for key in keys) + " }")
    for key in value:
        if key not in keys:
            raise unknown("key", key, keys)
    for key in required:
        if value.get(key) is None:
            raise InputError(f"the key '{key}' is missing", f"Add {key} = ...")
    return value


def movement(value: object, keys: tuple[str, ...], required: tuple[str, ...]) -> dict[str, Any]:
    """The table of a flow or an event, with "from" and "to" each a name or None."""
    if isinstance(value, Mapping):
        value = {"from" if key == "from_" else key: entry for key, entry in value.items()}
    table = record(value, keys, required)
    ends = {key: None if table.get(key) is None else text(table[key]) for key in ("from", "to")}
    if ends["from"] == ends["to"]:
        cause = "it has neither 'from' nor 'to'" if ends["to"] is None else "'from' equals 'to'"
        raise InputError(cause, "Name the compartment that it leaves, enters, or both.")
    return {**table, **ends}


def section(
    key: str, table: object, convert: Callable[[object], T], names: bool = True
) -> dict[str, T]:
    """Convert every entry of a table, naming the entry in any error."""
    if table is None:
        return {}
    with located(key):
        if not isinstance(table, Mapping):
            raise expected("a table of names", table, f"[{key}], then name = value on each line")
    converted = {}
    for name, value in table.items():
        with located(f"{key}.{shorten(name)}"):
            if not isinstance(name, str) or (names and not NAME.fullmatch(name)):
                raise InputError(
                    "this is not a name that a formula can use",
                    "Use letters, digits and underscores, and begin with a letter.",
                )
            converted[name] = convert(value)
    return converted
