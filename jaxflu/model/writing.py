"""A problem as the text of a problem file."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import tomli_w

from ..errors import InputError, located
from .axes import GROUP
from .base import ProblemData
from .build import DEFAULT_INTERVALS, KEYS
from .formula import Formula

_AS_THEY_ARE = (
    *("title", "source", "time_unit", "intervals", "infected", "definitions", "equations"),
    *("outcomes", "disease_free", "labels", "priors", "history"),
)


def save(problem: ProblemData, path: str | os.PathLike[str]) -> None:
    text, target = dumps(problem, defaults=False), Path(path)
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        partial.write_text(text, encoding="utf-8")
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def dumps(problem: ProblemData, *, defaults: bool = True) -> str:
    """The problem as TOML. Tables that it was loaded from are written out in full.

    A stored sweep is recognised by this text, so it must not change for an unchanged problem.
    Without `defaults`, a number of intervals that the user did not choose is left out.
    """
    spec = problem._spec

    def numbers(name: str, values: object) -> object:
        if name not in spec.declared:
            return values
        return {"values": values, "axes": [axis or "" for axis in spec.declared[name]]}

    keys: dict[str, object] = {
        "horizon": spec.horizon or problem._horizon,
        "maximize" if spec.maximize else "minimize": spec.objective,
        "groups": spec.axes[GROUP] if list(spec.axes) == [GROUP] else spec.axes,
        "initial": {n: f or numbers(n, problem._initial[n]) for n, f in spec.initial.items()},
        "parameters": {n: numbers(n, value) for n, value in problem._parameter_values().items()},
        "flows": {
            name: {"from": f.from_, "to": f.to, "rate": f.rate, "infection": f.infection or None}
            for name, f in spec.flows.items()
        },
        "constraints": {name: each.formula for name, each in spec.constraints.items()},
    }
    for key in ("controls", "events", "decisions", "estimate", "observe"):
        keys[key] = {name: each.entry() for name, each in getattr(spec, key).items()}
    keys |= {key: getattr(spec, key) for key in _AS_THEY_ARE}
    if not defaults and not spec.intervals_chosen and spec.intervals == DEFAULT_INTERVALS:
        del keys["intervals"]
    plain = _table({key: keys.get(key) for key in KEYS})
    return tomli_w.dumps({key: value for key, value in plain.items() if value not in ("", [], {})})


def _table(entries: Mapping[str, object]) -> dict[str, object]:
    table = {}
    for key, entry in entries.items():
        if entry is not None:
            with located(key):
                table[key] = _plain(entry)
    return table


def _plain(value: object) -> object:
    if isinstance(value, Formula):
        value = value.source
    if isinstance(value, Mapping):
        return _table(value)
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
