"""A problem as the text of a problem file."""

import datetime
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import tomli_w

from ..errors import InputError, located
from .axes import GROUP
from .base import ProblemData, parameter_values, require_whole
from .build import DEFAULT_INTERVALS, KEYS
from .formula import Formula
from .parser import is_internal
from .spec import Flow

_AS_THEY_ARE = (
    *("title", "source", "time_unit", "intervals", "outcomes", "disease_free", "labels"),
    *("priors", "history"),
)


def save(problem: ProblemData, path: str | os.PathLike[str]) -> None:
    text = file_text(problem)
    target = Path(path)
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        partial.write_text(text, encoding="utf-8")
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def file_text(problem: ProblemData) -> str:
    """The problem as TOML, with the tables that it was loaded from written out in full."""
    keys = _keys(problem)
    spec = problem._spec
    if not spec.intervals_chosen and spec.intervals == DEFAULT_INTERVALS:
        del keys["intervals"]
    # tomli_w puts a section's tables last, which would reorder compartments and controls.
    mixed = {
        key: section
        for key, section in keys.items()
        if isinstance(section, dict) and len({isinstance(v, dict) for v in section.values()}) > 1
    }
    rest = tomli_w.dumps({key: value for key, value in keys.items() if key not in mixed})
    return rest + "".join(f"\n[{key}]\n{_dotted(section)}" for key, section in mixed.items())


def dumps(problem: ProblemData) -> str:
    """The TOML by which a stored sweep is recognised. It must stay the same between releases."""
    return tomli_w.dumps(_keys(problem))


def _dotted(section: Mapping[str, object]) -> str:
    lines = []
    for name, entry in section.items():
        if isinstance(entry, dict):
            quoted = tomli_w.dumps({name: 0}).removesuffix(" = 0\n")
            lines += [f"{quoted}.{tomli_w.dumps({key: value})}" for key, value in entry.items()]
        else:
            lines.append(tomli_w.dumps({name: entry}))
    return "".join(lines)


def _keys(problem: ProblemData) -> dict[str, object]:
    require_whole(problem, "a problem file")
    spec = problem._spec

    def numbers(name: str, values: object) -> object:
        if name in spec.calibrated:
            return {"r0": spec.calibrated[name]}
        if name not in spec.declared:
            return values
        return {"values": values, "axes": [axis or "" for axis in spec.declared[name]]}

    keys: dict[str, object] = {
        "horizon": spec.horizon or problem._horizon,
        "maximize" if spec.maximize else "minimize": spec.objective,
        "groups": spec.axes[GROUP] if list(spec.axes) == [GROUP] else spec.axes,
        "start_date": spec.calendar and spec.calendar.start,
        "infected": [name for name in spec.infected if not is_internal(name)],
        "initial": {
            n: spec.initial[n] or numbers(n, problem._initial[n]) for n in spec.compartments
        },
        "parameters": {n: numbers(n, value) for n, value in parameter_values(problem).items()},
        "flows": {name: _flow(flow) for name, flow in spec.flows.items()},
        "events": {name: event.entry() for name, event in spec.movements.items()},
        "rules": spec.rules | {name: rule.entry() for name, rule in spec.stepping_rules.items()},
        "constraints": {name: each.formula for name, each in spec.constraints.items()},
    }
    keys["constraints"] |= {  # type: ignore[operator]
        name: {"limit": spec.constraints[name].formula, "chance": chance}
        for name, chance in spec.chances.items()
    }
    for key in ("definitions", "equations"):
        keys[key] = {n: formula for n, formula in getattr(spec, key).items() if not is_internal(n)}
    for key in ("controls", "decisions", "estimate", "observe"):
        keys[key] = {name: each.entry() for name, each in getattr(spec, key).items()}
    keys |= {key: getattr(spec, key) for key in _AS_THEY_ARE}
    plain = _table({key: keys.get(key) for key in KEYS})
    return {key: value for key, value in plain.items() if value not in ("", [], {})}


def _flow(flow: Flow) -> dict[str, object]:
    return {
        "from": flow.from_,
        "to": flow.to,
        "rate": flow.rate,
        "infection": flow.infection or None,
        "stages": flow.stages if flow.stages > 1 else None,
    }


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
    if isinstance(value, str | int | float | datetime.date):
        return value
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    raise InputError(
        "a Python function or module cannot be written to a problem file",
        "Write it as a formula in text, or keep the problem in Python.",
    )
