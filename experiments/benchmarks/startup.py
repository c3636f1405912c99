"""The first answer: whole processes beside the CasADi script, and first calls within a process."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import median_seconds, path_of, print_table

NAME = "pandemic-mitigation"
OPENING = f"import time, jaxflu as jf, jax; problem = jf.load('{NAME}')"
FIRST_CALLS = {
    "solve": "jf.solve(problem).objective",
    "gradient": "jax.grad(lambda v: jf.solve(problem.set(v)).objective)(problem.parameters)",
    "sweep": "jf.sweep(problem, {'beta': [0.9 * problem.parameters['beta']] * 64})",
}


def run(*words: object, cache: str = "") -> str:
    command, settings = [sys.executable, *map(str, words)], os.environ | {"JAXFLU_CACHE": cache}
    return subprocess.run(command, env=settings, check=True, capture_output=True, text=True).stdout


def first_and_repeat(*words: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        caches = iter(f"{folder}/{index}" for index in range(3))
        first = median_seconds(lambda: run(*words, cache=next(caches)), 3)
        return first, median_seconds(lambda: run(*words, cache=f"{folder}/0"), 3)


def first_call(code: str) -> float:
    timing = (
        f"t = time.perf_counter(); jax.block_until_ready({code}); print(time.perf_counter() - t)"
    )
    return float(run("-c", f"{OPENING}; {timing}"))


def main() -> None:
    script = Path(__file__).with_name("peer.py")
    seconds = {
        f"the CasADi script, with {s}": median_seconds(lambda s=s: run(script, path_of(NAME), s), 3)
        for s in ("ipopt", "fatrop")
    }
    peer = min(seconds.values())
    processes = {
        "`jaxflu solve --json`": ("-m", "jaxflu", "solve", NAME, "--json"),
        "a Python script": ("-c", f"{OPENING}; print({FIRST_CALLS['solve']})"),
    }
    for label, words in processes.items():
        seconds[f"{label}, empty cache"], seconds[f"{label}, again"] = first_and_repeat(*words)
    print_table(
        ("whole process", "s", "share of the faster CasADi script's time"),
        ((label, f"{each:.1f}", f"{each / peer:.2f}") for label, each in seconds.items()),
    )
    rounds = [list(map(first_call, FIRST_CALLS.values())) for _ in range(3)]
    firsts = dict(zip(FIRST_CALLS, map(statistics.median, zip(*rounds, strict=True)), strict=True))
    print_table(
        ("first call, with no cache", "s", "first solves"),
        ((label, f"{s:.1f}", f"{s / firsts['solve']:.1f}") for label, s in firsts.items()),
    )


if __name__ == "__main__":
    main()
