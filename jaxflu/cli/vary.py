"""The design that the words of `--vary` describe."""

from collections.abc import Mapping

import numpy as np

from ..designs.design import Design, checked_range, grid, sample
from ..designs.memory import require_room
from ..errors import InputError, located, shorten
from ..model.build import numeric


def parse_design(words: Mapping[str, str], samples: int | None, method: str, seed: int) -> Design:
    parsed = {}
    for name, text in words.items():
        with located(f"--vary {shorten(name)}={shorten(text)}"):
            parsed[name] = _axis(text) if samples is None else _range(text)
    if samples is not None:
        return sample(parsed, samples, method=method, seed=seed)
    with located("--vary"):
        return grid(parsed)


def _number(text: str) -> float:
    try:
        return float(numeric(text))
    except (InputError, TypeError):
        raise InputError(
            f"'{shorten(text)}' is not a number", "Write decimals with a point, as in 1.5."
        ) from None


def _split(text: str) -> tuple[list[str], str]:
    parts = [part.strip() for part in text.split(":")]
    return (parts[:-1], "log") if parts[-1].casefold() == "log" else (parts, "linear")


def _range(text: str) -> tuple[float, float, str]:
    parts, scale = _split(text)
    if len(parts) != 2:
        raise InputError(
            "--samples needs a range", "Write LOW:HIGH or LOW:HIGH:log, or leave out --samples."
        )
    return checked_range((*map(_number, parts), scale))


def _axis(text: str) -> list[float]:
    if ":" not in text:
        return [_number(part) for part in text.removeprefix("[").removesuffix("]").split(",")]
    parts, scale = _split(text)
    if len(parts) != 3:
        raise InputError(
            "a grid needs the number of values",
            "Write LOW:HIGH:COUNT or LOW:HIGH:COUNT:log, or add --samples N to sample a range.",
        )
    first, last, count = map(_number, parts)
    if not count.is_integer() or count < 1 or (count == 1 and first != last):
        raise InputError(
            f"the count '{shorten(parts[2])}' is not a whole number of 2 or more",
            "The third number says how many values there are, not how far apart.",
        )
    if count == 1:
        return [first]
    checked_range((*sorted((first, last)), scale))
    require_room(int(count), 4)
    return (np.geomspace if scale == "log" else np.linspace)(first, last, int(count)).tolist()
