"""The record of a sweep, which a folder keeps in `sweep.json`."""

import hashlib
import json
import platform
from importlib import metadata
from typing import Any, TypeAlias

from .. import __version__
from ..designs.design import Design
from ..model.axes import GROUP, Axes
from ..model.problem import Problem, spec_of
from .fingerprint import problem_digest, problem_text

FORMAT = "jaxflu-sweep"
VERSION = 1

_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "numpy", "scipy", "xarray")

# Read from JSON, and checked by `check_manifest`.
Manifest: TypeAlias = dict[str, Any]


def make_manifest(
    problem: Problem, design: Design, options: dict[str, object], chunk_size: int, *, stored: bool
) -> Manifest:
    """Only a sweep that is `stored` pays for what tells it from others."""
    spec = spec_of(problem)
    described = {
        "title": spec.title,
        "groups": list(spec.groups),
        "axes": {axis: list(labels) for axis, labels in spec.axes.items()},
        "time_unit": spec.time_unit,
        "file": problem_text(problem),
        "sha256": problem_digest(problem) if stored else None,
    }
    content = {"problem": described, "design": design.description(), "options": options}
    libraries = {"python": platform.python_version(), "jaxflu": __version__}
    return {
        "format": FORMAT,
        "version": VERSION,
        "id": hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16],
        "chunk_size": chunk_size,
        "libraries": libraries | {name: metadata.version(name) for name in _LIBRARIES if stored},
        **content,
    }


def axes_of(manifest: Manifest) -> Axes:
    """The problem's axes. The first release knew only one."""
    problem = manifest["problem"]
    axes = problem.get("axes", {GROUP: problem["groups"]} if problem["groups"] else {})
    return {axis: tuple(labels) for axis, labels in dict(axes).items()}


def check_manifest(manifest: Manifest) -> None:
    """Raise LookupError, TypeError or ValueError for a record that cannot be used."""
    design = manifest["design"]
    for count in (manifest["chunk_size"], design["scenarios"]):
        if not isinstance(count, int) or count < 1:
            raise ValueError(f"{count!r} is not a count")
    kinds = {"id": str, "problem": dict, "options": dict, "libraries": dict}
    for key in (key for key, kind in kinds.items() if not isinstance(manifest[key], kind)):
        raise TypeError(key)
    needed = {"problem": ("title", "groups", "file", "sha256"), "options": ("mode",)}
    needed["design"] = ("kind", "varied", *(["axes"] if design["kind"] == "grid" else []))
    for section, keys in needed.items():
        for key in set(keys) - set(manifest[section]):
            raise KeyError(key)
    axes_of(manifest)
