"""The options of runs by chance, as `simulate`, `solve`, `sweep` and `compare` take them."""

from typing import Any, NamedTuple

from jaxtyping import Array, ArrayLike

from ...designs.design import whole_number
from ...errors import InputError, located
from ...model import entries
from ...runtime.choice import Preference, preference
from ...runtime.compat import is_traced

DEFAULT_LEAP = 0.1
MAX_RUNS = 100_000_000
_LARGEST_LEAP = 0.5
_LARGEST_SEED = 2**32 - 1


class Sampling(NamedTuple):
    """Which runs to make, and how."""

    runs: int
    seed: ArrayLike
    # The share by which a rate may change in one leap.
    leap: float
    backend: Preference
    # The number of the first run. Runs with other numbers are independent of these.
    first: int = 0
    # The threads; by default one for each core.
    workers: int | None = None


def sampling_of(runs: object, seed: Any, leap: Any, backend: str = "auto") -> Sampling | None:
    """The user's options, checked; or None without `runs`."""
    if runs is None:
        for name in (name for name, x in (("seed", seed), ("leap", leap)) if x is not None):
            raise InputError("it applies only to runs by chance", "Give runs too.", name)
        return None
    count = whole_number("runs", runs)
    if count > MAX_RUNS:
        raise InputError(f"over the limit of {MAX_RUNS:,}", "Use fewer.", "runs")
    if isinstance(seed, Array) and (seed.ndim or str(seed.dtype)[0] not in "iu"):
        raise InputError("expected one whole number, and no key", "Write seed=1, say.", "seed")
    if not is_traced(seed):
        seed = seed.item() if isinstance(seed, Array) else seed
        seed = whole_number("seed", 0 if seed is None else seed, least=0)
        if seed > _LARGEST_SEED:
            raise InputError(f"over the limit of {_LARGEST_SEED:,}", "Use a smaller one.", "seed")
    leap = DEFAULT_LEAP if leap is None else leap
    is_number = isinstance(leap, int | float) and not isinstance(leap, bool)
    if not is_number or not 0 <= leap <= _LARGEST_LEAP:
        with located("leap"):
            what = f"a share from 0 to {_LARGEST_LEAP}"
            raise entries.expected(what, leap, "0.05 for shorter leaps, or 0 for none")
    return Sampling(runs=count, seed=seed, leap=float(leap), backend=preference(backend))


def refuse_with_runs(**options: object) -> None:
    """Refuse the first of these options that is not None."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f"runs cannot be combined with {name}", "Leave one of them out.")
