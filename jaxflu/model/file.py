"""The problem file: TOML in and out, and the built-in problems."""

import os
import re
import tomllib
import unicodedata
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..data.text import decode, read_bytes
from ..errors import InputError, JaxfluWarning, located, shorten, unknown
from . import build, entries
from .axes import GROUP
from .formula import Formula
from .problem import Problem

MAX_BYTES = 2 * 2**20
BUILT_IN = Path(__file__).parent.parent / "problems"

# What word processors and PDF files make of TOML's punctuation.
_PASTED = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u200b": ""})
_QUOTES = str.maketrans({"“": '"', "”": '"', "„": '"'})


def built_in_names() -> list[str]:
    return sorted(path.stem for path in BUILT_IN.glob("*.toml"))


def locate(source: str | os.PathLike[str]) -> Path:
    """The file for a path or a built-in name. A file of that name comes first."""
    path = Path(source)
    if os.path.isfile(path):
        return path
    if str(source) in built_in_names():
        return BUILT_IN / f"{source}.toml"
    if path.suffix or len(path.parts) > 1:
        return path
    error = unknown("problem", str(source), built_in_names())
    raise InputError(error.cause, f"{error.remedy} Or give the path of a problem file.")


def load(source: str | os.PathLike[str]) -> Problem:
    """Read a problem file, or a built-in problem by name. No text in it is run as code."""
    path = locate(source)
    with located(str(source)):
        text, encoding = decode(read_bytes(path, MAX_BYTES))
        if not encoding.lower().startswith("utf") and encoding != "cp1252":
            message = f"{source} was read as {encoding}. If its text looks wrong, save it as UTF-8."
            warnings.warn(message, JaxfluWarning, stacklevel=2)
        return loads(text, path.parent)


def loads(text: str, folder: Path = Path()) -> Problem:
    """The problem in TOML text, with the tables that it names found in `folder`."""
    keys = _parse(unicodedata.normalize("NFC", text))
    for section in ("parameters", "initial"):
        if isinstance(table := keys.get(section), dict):
            for name, value in table.items():
                with located(f"{section}.{shorten(name)}"):
                    table[name] = _from_table(name, value, folder)
    return Problem(**keys)


def _parse(text: str) -> dict[str, Any]:
    # The text is tried as it stands first, so that labels keep their typography.
    for attempt in (text, text.translate(_PASTED), text.translate(_PASTED | _QUOTES)):
        try:
            return tomllib.loads(attempt)
        except (ValueError, RecursionError) as error:
            failure = error
    if isinstance(failure, RecursionError):
        raise InputError("brackets are nested too deeply", "A matrix needs two levels at most.")
    cause, remedy = shorten(failure, 200), "Formulas and text need quotes; decimals need a point."
    if line := re.search(r"at line (\d+)", cause):
        cause += f": {shorten(text.splitlines()[int(line[1]) - 1])!r}"
    if "overwrite" in cause or "twice" in cause:
        cause, remedy = f"a name is used twice. {cause}", "Keep one of them."
    raise InputError(f"not valid TOML: {cause}", remedy)


def _from_table(name: str, value: Any, folder: Path) -> Any:
    if not isinstance(value, dict):
        if name in ("minimize", "maximize", "infected", "groups", "time_unit") and not isinstance(
            value, float | int
        ):
            raise InputError(
                f"'{name}' stands under a [section], which makes it one of that section's entries",
                "Move it above the first section.",
            )
        return value
    from ..data.table import read_array

    table = entries.record(value, ("file", "column", "sheet"), required=("file",))
    options = {key: entries.text(entry) for key, entry in table.items()}
    return read_array(folder / options.pop("file"), **options)


def save(problem: Problem, path: str | os.PathLike[str]) -> None:
    text, target = dumps(problem), Path(path)
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        partial.write_text(text, encoding="utf-8")
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def dumps(problem: Problem) -> str:
    """The problem as TOML. Tables that it was loaded from are written out in full."""
    import tomli_w

    spec = problem._spec
    keys: dict[str, Any] = {
        "title": spec.title,
        "source": spec.source,
        "horizon": spec.horizon or problem._horizon,
        "intervals": spec.intervals,
        "maximize" if spec.maximize else "minimize": spec.objective,
        "initial": {name: f or problem._initial[name] for name, f in spec.initial.items()},
        "parameters": problem.parameters,
        "controls": {
            name: {"bounds": control[:2], "off": control.off} if control.off else control[:2]
            for name, control in spec.controls.items()
        },
        "flows": {
            name: {"from": f.from_, "to": f.to, "rate": f.rate, "infection": f.infection or None}
            for name, f in spec.flows.items()
        },
        "constraints": {name: each.formula for name, each in spec.constraints.items()},
        "estimate": {name: each.entry() for name, each in spec.estimate.items()},
        "observe": {name: each.entry() for name, each in spec.observe.items()},
    }
    keys["groups"] = spec.axes[GROUP] if list(spec.axes) == [GROUP] else spec.axes
    rest = ("infected", "definitions", "equations", "outcomes", "disease_free", "labels")
    rest += ("time_unit", "priors")
    keys |= {key: getattr(spec, key) for key in rest}
    plain = _plain({key: keys.get(key) for key in build.KEYS})
    return tomli_w.dumps({key: value for key, value in plain.items() if value not in ("", [], {})})


def _plain(value: Any) -> Any:
    if isinstance(value, Formula):
        value = value.source
    if isinstance(value, Mapping):
        table = {}
        for key, entry in value.items():
            if entry is not None:
                with located(key):
                    table[key] = _plain(entry)
        return table
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, str | int | float):
        return value
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    raise InputError(
        "a Python function or module cannot be written to a problem file",
        "Write it as a formula in text, or keep the problem in Python.",
    )
