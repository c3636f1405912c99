"""Refuse work that would not fit in memory, before any of it is done."""

from pathlib import Path

import psutil

from ..errors import InputError

# Containers see the host's memory, but are ended at the limit in one of these files.
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _usable_bytes() -> int:
    limits = [psutil.virtual_memory().total]
    for file in _LIMIT_FILES:
        try:
            limits.append(int(Path(file).read_text()))
        except (OSError, ValueError):
            continue
    # The other half is for compiled code, chunks under way, and what the user does next.
    return min(limits) // 2


def require_room(scenarios: int, numbers_each: int, remedy: str = "") -> None:
    usable = _usable_bytes()
    if 8 * numbers_each * scenarios > usable:
        count = f"{scenarios:,}" if scenarios < 10**18 else "so many"
        raise InputError(
            f"{count} scenarios are too many for memory: the limit of {usable / 1e9:.1f} GB, half "
            f"of this machine's, holds {usable // (8 * numbers_each):,} of them",
            remedy or "Use fewer, or sample the ranges in place of a grid.",
        )
