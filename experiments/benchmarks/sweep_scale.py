"""How a sweep's time and memory grow with its size: 100,000 scenarios against 10,000.

Each size runs in a fresh process, which compiles first and then times one stored sweep of
`pandemic-mitigation`, with its rates within 25% of their defaults.
"""

import argparse
import json
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

RATES = ("beta", "k", "gamma1", "gamma2", "rho", "alpha", "delta", "phi", "omega")


def measure(scenarios: int, mode: str) -> dict[str, float]:
    import jaxflu as jf

    problem = jf.load("pandemic-mitigation")
    ranges = {name: problem.parameters[name] * [0.75, 1.25] for name in RATES}
    began = time.perf_counter()
    jf.sweep(problem, jf.sample(ranges, 256, seed=1), mode=mode)
    compiled = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        result = jf.sweep(problem, jf.sample(ranges, scenarios), mode=mode, out=folder)
        seconds = time.perf_counter() - compiled
    # macOS counts bytes, and Linux kibibytes.
    unit = 1 if sys.platform == "darwin" else 1024
    return {
        "scenarios": scenarios,
        "converged": int(result["converged"].sum()),
        "warm_up_seconds": compiled - began,
        "seconds": seconds,
        "scenarios_a_second": scenarios / seconds,
        "peak_gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9,
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs=2, default=[10_000, 100_000], metavar="N")
    parser.add_argument("--mode", choices=["solve", "simulate", "r0"], default="solve")
    options = parser.parse_args(arguments)
    runs = []
    for size in options.sizes:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            runs.append(process.submit(measure, size, options.mode).result())
    ratio = runs[1]["seconds"] / runs[0]["seconds"]
    print(json.dumps({"mode": options.mode, "runs": runs, "time_ratio": ratio}, indent=2))


if __name__ == "__main__":
    main()
