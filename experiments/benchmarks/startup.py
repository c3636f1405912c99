"""The first answer: whole processes beside the CasADi script, and first calls within a process."""

import compileall
import importlib.resources
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from harness import path_of, print_table, timed

NAME = "pandemic-mitigation"
OPENING = f"import time, jaxflu as jf, jax; problem = jf.load('{NAME}')"
GRADIENT = "jax.grad(lambda v: jf.solve(problem.set(v)).{})(problem.parameters)"
FIRST_CALLS = {
    "solve": "jf.solve(problem).objective",
    "gradient of the objective": GRADIENT.format("objective"),
    "gradient of an outcome": GRADIENT.format("outcomes['deaths']"),
    "sweep": "jf.sweep(problem, {'beta': [0.9 * problem.parameters['beta']] * 64})",
}
PROCESSES = {
    "`jaxflu solve --json`": ("-m", "jaxflu", "solve", NAME, "--json"),
    "a Python script": ("-c", f"{OPENING}; print({FIRST_CALLS['solve']})"),
}
ROUNDS = int(sys.argv[1]) if sys.argv[1:] else 31


def run(*words: object, cache: str = "") -> str:
    command, settings = [sys.executable, *map(str, words)], os.environ | {"JAXFLU_CACHE": cache}
    return subprocess.run(command, env=settings, check=True, capture_output=True, text=True).stdout


def whole_processes() -> dict[str, float]:
    """One round. The machine's speed drifts, so the processes take turns."""
    script = Path(__file__).with_name("peer.py")
    seconds = {
        f"the CasADi script, with {solver}": seconds_of(script, path_of(NAME), solver)
        for solver in ("ipopt", "fatrop")
    }
    for label, words in PROCESSES.items():
        with tempfile.TemporaryDirectory() as cache:
            for which in ("empty cache", "again"):
                seconds[f"{label}, {which}"] = seconds_of(*words, cache=cache)
    return seconds


def seconds_of(*words: object, cache: str = "") -> float:
    return timed(lambda: run(*words, cache=cache))[0]


def medians(one_round: Callable[[], dict[str, float]]) -> dict[str, float]:
    rounds = [one_round() for _ in range(ROUNDS)]
    return {label: statistics.median(each[label] for each in rounds) for label in rounds[0]}


def first_call(code: str) -> float:
    timing = (
        f"t = time.perf_counter(); jax.block_until_ready({code}); print(time.perf_counter() - t)"
    )
    return float(run("-c", f"{OPENING}; {timing}"))


def main() -> None:
    # An installed package has its bytecode, but a checkout may not.
    compileall.compile_dir(str(importlib.resources.files("jaxflu")), quiet=1)
    seconds = medians(whole_processes)
    peer = min(each for label, each in seconds.items() if "CasADi" in label)
    print_table(
        ("whole process", "s", "share of the faster CasADi script's time"),
        ((label, f"{each:.1f}", f"{each / peer:.2f}") for label, each in seconds.items()),
    )
    firsts = medians(lambda: {label: first_call(code) for label, code in FIRST_CALLS.items()})
    print_table(
        ("first call, with no cache", "s", "first solves"),
        ((label, f"{s:.1f}", f"{s / firsts['solve']:.2f}") for label, s in firsts.items()),
    )


if __name__ == "__main__":
    main()
