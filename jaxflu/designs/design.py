"""Which scenarios a sweep runs: a grid, a sample of ranges, or the rows of a table."""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, located, shorten, unknown, warn
from ..model.entries import expected
from .memory import require_room

SAMPLING_METHODS = ("latin", "sobol", "saltelli")

T = TypeVar("T")


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Scenarios for `jaxflu.sweep`. A grid holds only its axes; other kinds hold every row."""

    kind: str
    values: dict[str, np.ndarray]
    # Columns that name the scenarios and set nothing.
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    settings: dict[str, object] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = tuple(map(len, self.values.values()))
        return lengths if self.kind == "grid" else lengths[:1]

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __repr__(self) -> str:
        return f"Design({self.kind}, {len(self):,} scenarios of {', '.join(self.values)})"

    def rows(self, start: int, stop: int) -> dict[str, np.ndarray]:
        """The values of some scenarios. On a grid the last axis changes fastest."""
        if self.kind != "grid":
            return {name: column[start:stop] for name, column in self.values.items()}
        places = np.unravel_index(np.arange(start, min(stop, len(self))), self.shape)
        return {
            name: axis[at] for (name, axis), at in zip(self.values.items(), places, strict=True)
        }

    def description(self) -> dict[str, object]:
        """Plain data that differs between any two designs."""
        digest = hashlib.sha256()
        for name, column in self.values.items():
            digest.update(json.dumps([name, column.shape]).encode())
            digest.update(np.ascontiguousarray(column, "<f8").data)
        digest.update(json.dumps({n: each.tolist() for n, each in self.labels.items()}).encode())
        described = {"kind": self.kind, "scenarios": len(self), "varied": list(self.values)}
        if self.kind == "grid":
            described["axes"] = {name: axis.tolist() for name, axis in self.values.items()}
        return described | self.settings | {"sha256": digest.hexdigest()}


def grid(axes: Mapping[str, ArrayLike], /) -> Design:
    """Every combination of the listed values. Each name becomes a dimension of the result.

    For example `grid({"beta": np.linspace(1, 2, 32), "W1": np.geomspace(1, 100, 9)})`.
    """
    values = {}
    for name, listed in _named(axes, '{"beta": [1.0, 1.5, 2.0]}').items():
        with located(shorten(name)):
            axis = values[name] = np.atleast_1d(numbers(listed))
            if axis.ndim > 1:
                raise InputError(
                    "an axis of a grid is a list of single numbers",
                    f'Vary one entry, as in "{name}[0]", or give sweep a table of whole vectors.',
                )
            if not np.isfinite(axis).all():
                raise InputError("a value is NaN or infinite", "Leave it out of the grid.")
            if len(np.unique(axis)) < len(axis):
                raise InputError("a value is listed twice", "List each one once.")
    require_room(math.prod(map(len, values.values())), len(values))
    return Design("grid", values)


def sample(
    ranges: Mapping[str, Sequence[float | str]],
    samples: int,
    /,
    *,
    method: str = "latin",
    seed: int = 0,
) -> Design:
    """Scenarios spread over ranges, each `(low, high)` or `(low, high, "log")`.

    - `method`: "latin" for a Latin hypercube, "sobol" for a scrambled Sobol sequence, or
      "saltelli" for the `samples * (len(ranges) + 2)` scenarios that Sobol indices need.
    - `seed`: the same seed gives the same scenarios.
    """
    if method not in SAMPLING_METHODS:
        raise unknown("sampling method", method, SAMPLING_METHODS)
    samples = whole_number("samples", samples)
    seed = whole_number("seed", seed, least=0)
    spans = {}
    for name, given in _named(ranges, '{"beta": (1.0, 2.0)}').items():
        with located(shorten(name)):
            spans[name] = checked_range(given)
    # The samplers keep a few working copies.
    require_room(samples * (len(spans) + 2 if method == "saltelli" else 1), 4 * len(spans))
    unit = _unit_sample(method, samples, len(spans), seed)
    values = {
        name: np.exp(np.interp(shares, [0, 1], np.log([low, high])))
        if scale == "log"
        else low + shares * (high - low)
        for (name, (low, high, scale)), shares in zip(spans.items(), unit.T, strict=True)
    }
    return Design(method, values, settings={"ranges": spans, "samples": samples, "seed": seed})


def _unit_sample(method: str, samples: int, size: int, seed: int) -> np.ndarray:
    from scipy.stats import qmc

    if method == "latin":
        return qmc.LatinHypercube(size, rng=seed).random(samples)
    if samples & (samples - 1):
        warn(
            f"A Sobol sequence is evenest with a power of 2 of samples, such as "
            f"{2 ** samples.bit_length()} in place of {samples}.",
            stacklevel=3,
        )
    # SciPy would warn of any other count too, and the first points are the same.
    drawn = 2 ** (samples - 1).bit_length()
    if method == "sobol":
        return qmc.Sobol(size, rng=seed).random(drawn)[:samples]
    from SALib.sample import sobol

    points = sobol.sample(unit_cube(size), drawn, calc_second_order=False, seed=seed)
    return points[: samples * (size + 2)]


def unit_cube(size: int) -> dict[str, object]:
    """The unit cube as SALib describes a problem."""
    return {"num_vars": size, "names": list(map(str, range(size))), "bounds": [[0, 1]] * size}


def checked_range(given: Sequence[float | str]) -> tuple[float, float, str]:
    parts = list(given) if isinstance(given, list | tuple) or np.ndim(given) == 1 else []
    scale = parts.pop() if len(parts) == 3 and isinstance(parts[2], str) else "linear"
    if len(parts) != 2 or scale not in ("linear", "log") or numbers(parts).ndim != 1:
        raise expected("a range", given, '(low, high) or (low, high, "log")')
    low, high = numbers(parts).tolist()
    if not (low < high and math.isfinite(high - low)):
        raise InputError(
            f"the range from {low:g} to {high:g} is reversed, empty or endless",
            "Give two finite numbers, the lower first.",
        )
    if scale == "log" and low <= 0:
        raise InputError(f"a logarithmic range cannot start at {low:g}", "Start it above 0.")
    return low, high, scale


def whole_number(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        with located(name):
            raise expected(f"a whole number of {least} or more", value, f"{least + 1}, say")
    return int(value)


def numbers(given: object) -> np.ndarray:
    """A fresh array of floats, with NaN for what is missing."""
    try:
        if np.asarray(given).dtype.kind not in "fiubO":
            raise TypeError
        if hasattr(given, "isna") and hasattr(given, "to_numpy"):
            given = given.to_numpy(dtype=float, na_value=np.nan)
        array = np.array(given, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise expected("numbers", given, "a list or an array, with rows of one length") from None
    if not array.size:
        raise InputError("there are no values", "Give one for each scenario.")
    return array


def _named(given: Mapping[str, T], example: str) -> Mapping[str, T]:
    if not isinstance(given, Mapping) or not given or not all(isinstance(n, str) for n in given):
        raise expected("at least one name with its values", given, example)
    return given
