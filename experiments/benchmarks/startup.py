"""Whole processes: `jaxflu solve --json`, first and repeated, beside the CasADi script."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import median_seconds, path_of

NAME = "pandemic-mitigation"


def run(*words: object, cache: str = "") -> None:
    command, settings = [sys.executable, *map(str, words)], os.environ | {"JAXFLU_CACHE": cache}
    subprocess.run(command, env=settings, check=True, capture_output=True)


def main() -> None:
    script, ours = Path(__file__).with_name("peer.py"), ("-m", "jaxflu", "solve", NAME, "--json")
    peers = {
        s: median_seconds(lambda s=s: run(script, path_of(NAME), s), 3) for s in ("ipopt", "fatrop")
    }
    with tempfile.TemporaryDirectory() as folder:
        caches = iter(f"{folder}/{index}" for index in range(3))
        first = median_seconds(lambda: run(*ours, cache=next(caches)), 3)
        repeat = median_seconds(lambda: run(*ours, cache=f"{folder}/0"), 5)
    print(f"\n{NAME}, whole process")
    for solver, seconds in peers.items():
        print(f"CasADi script, {solver}: {seconds:.2f} s")
    for label, seconds in (("first run", first), ("repeat", repeat)):
        print(
            f"jaxflu, {label}: {seconds:.2f} s, {seconds / min(peers.values()):.2f} of the faster"
        )


if __name__ == "__main__":
    main()
