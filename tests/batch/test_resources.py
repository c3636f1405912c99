import os

import psutil
import pytest

from jaxflu.runtime import resources

GIB = 2**30


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A host with 64 cores and 256 GiB, whose control groups are the given files."""
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    memory = psutil.virtual_memory()._replace(total=256 * GIB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    monkeypatch.setattr(resources, "_PROCESS", tmp_path)

    def limits(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text).replace("@", str(tmp_path)) + "\n")
        return resources.usable_cores(), resources.usable_bytes() / GIB

    return limits


def test_without_limits_the_machine_counts(machine):
    assert machine({}) == (64, 256)


def test_a_limit_on_an_outer_group_holds(machine):
    files = {
        "cgroup": "0::/job/step",
        "mountinfo": "42 32 0:39 / @/v2 rw shared:9 - cgroup2 cgroup2 rw",
        "v2/job/cpu.max": "250000 100000",
        "v2/job/memory.max": 4 * GIB,
        "v2/job/step/cpu.max": "max 100000",
        "v2/job/step/memory.max": "max",
        "v2/other/memory.max": GIB,
    }
    assert machine(files) == (3, 4)


def test_a_container_with_version_1_groups(machine):
    files = {
        "cgroup": "4:memory:/docker/a/inner\n2:cpu,cpuacct:/docker/a\n1:cpuset:/",
        "mountinfo": "33 32 0:30 /docker/a @/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
        "36 32 0:33 /docker/a @/memory rw - cgroup cgroup rw,memory",
        "cpu/cpu.cfs_quota_us": 50000,
        "cpu/cpu.cfs_period_us": 100000,
        "memory/memory.limit_in_bytes": 9223372036854771712,
        "memory/inner/memory.limit_in_bytes": 2 * GIB,
    }
    assert machine(files) == (1, 2)
    assert machine({"cpu/cpu.cfs_quota_us": -1}) == (64, 2)


@pytest.mark.parametrize(
    ("job", "expected"),
    [
        ({"CPUS_PER_TASK": 4, "CPUS_ON_NODE": 8, "MEM_PER_NODE": 8192}, (4, 8)),
        ({"CPUS_ON_NODE": 6, "MEM_PER_CPU": 512}, (6, 3)),
        ({"CPUS_ON_NODE": "many", "MEM_PER_NODE": 0}, (64, 256)),
    ],
)
def test_a_slurm_job_keeps_to_its_allocation(machine, monkeypatch, job, expected):
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert machine({}) == expected
