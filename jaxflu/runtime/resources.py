"""The cores and the memory that this process may use.

A container or a SLURM job sees the whole machine, but is throttled or ended at its own limits.
"""

import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
_MEBIBYTE = 2**20


def usable_cores() -> int:
    """The least of the processor affinity, the control groups' quotas and SLURM's allocation."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [visible or 1, _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE") or math.inf]
    for group in _control_groups("cpu"):
        # Version 2 keeps the quota and its period in one file, and version 1 in two.
        match _numbers(group / "cpu.max") or (
            _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        ):
            case [quota, period]:
                limits.append(math.ceil(quota / period))
    return int(min(limits))


def usable_bytes() -> int:
    """The least of the machine's memory, the control groups' limits and SLURM's allocation."""
    # A small solve never asks, and is spared the import.
    import psutil

    cores = _slurm("CPUS_ON_NODE") or _slurm("CPUS_PER_TASK") or 1
    allocated = _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * cores
    limits = [psutil.virtual_memory().total, allocated * _MEBIBYTE or math.inf]
    for group in _control_groups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(group / name)
    return int(min(limits))


def _slurm(name: str) -> int:
    """One of the job's figures, or 0, which is also SLURM's word for no limit."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _numbers(path: Path) -> list[int]:
    """The positive numbers in a file. No limit is written as "max" or as -1."""
    words = " ".join(_lines(path)).split()
    return [int(word) for word in words if word.isdecimal() and int(word)]


def _control_groups(controller: str) -> Iterator[Path]:
    """The folder of this process's control group, and those above it, whose limits hold too."""
    # Lines are "number:controllers:path", with no controllers named in version 2.
    entries = (line.split(":", 2) for line in _lines(_PROCESS / "cgroup") if line.count(":") > 1)
    paths = {name: path for _, names, path in entries for name in names.split(",")}
    for line in _lines(_PROCESS / "mountinfo"):
        mount, _, system = line.partition(" - ")
        match mount.split(), system.split():
            case [_, _, _, root, point, *_], ["cgroup2", *_]:
                path = paths.get("")
            case [_, _, _, root, point, *_], ["cgroup", _, kinds] if controller in kinds.split(","):
                path = paths.get(controller)
            case _:
                continue
        # A container mounts its own group, so that only the part below that is a folder.
        own = PurePosixPath(path or root)
        below = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
        yield from (Path(point) / part for part in (below, *below.parents))
