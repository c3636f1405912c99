"""Where the built-in problems are. Listing them needs no JAX."""

import os
from pathlib import Path

from ..errors import InputError, unknown

BUILT_IN = Path(__file__).parent.parent / "problems"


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
