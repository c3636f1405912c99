"""Refuse work that would not fit in memory, before any of it is done."""

from ..errors import InputError
from ..runtime.resources import usable_bytes

# These bytes are few beside JAX's own, and asking the system is a good part of a short sweep.
_ALWAYS_FITS = 10_000_000


def require_room(
    scenarios: int, numbers_each: int, remedy: str = "", what: str = "scenarios"
) -> None:
    if 8 * numbers_each * scenarios <= _ALWAYS_FITS:
        return
    # The other half is for compiled code, chunks under way, and what the user does next.
    usable = usable_bytes() // 2
    if 8 * numbers_each * scenarios > usable:
        count = f"{scenarios:,}" if scenarios < 10**18 else "so many"
        raise InputError(
            f"{count} {what} are too many for memory: the limit of {usable / 1e9:.1f} GB, half "
            f"of what this process may use, holds {usable // (8 * numbers_each):,}",
            remedy or "Use fewer, or sample the ranges in place of a grid.",
        )
