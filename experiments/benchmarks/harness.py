"""What the benchmarks share: timing, the peer's best settings, and random scenarios."""

import itertools
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from peer import Peer

import jaxflu as jf

ROOT = Path(__file__).resolve().parents[2]
PAPERS = ("h1n1-vaccination", "pandemic-mitigation", "swine-quarantine", "imperfect-vaccine")
FRACTIONS = ("theta", "sigma", "b", "eps1", "eps2", "eps3", "eps4")


def path_of(name: str) -> Path:
    built_in = ROOT / "jaxflu" / "problems" / f"{name}.toml"
    return built_in if built_in.exists() else ROOT / "tests" / "problems" / f"{name}.toml"


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(action())
    return time.perf_counter() - start, result


def median_seconds(action: Callable[[], Any], repeats: int) -> float:
    return statistics.median(timed(action)[0] for _ in range(repeats))


def tuned_peer(name: str, solver: str, optimum: float) -> tuple[float, Peer | None, float, float]:
    """Seconds, peer, start and tolerance for the fastest settings that come within 1e-4."""
    best: tuple[float, Peer | None, float, float] = (np.inf, None, np.nan, np.nan)
    peers = {tolerance: Peer(path_of(name), solver, tolerance) for tolerance in (1e-6, 1e-8)}
    for (tolerance, peer), share in itertools.product(peers.items(), (0.1, 0.5, 0.9)):
        seconds, found = timed(lambda peer=peer, share=share: peer.solve(share=share))
        if abs(found / optimum - 1) < 1e-4 and seconds < best[0]:
            best = (seconds, peer, share, tolerance)
    if (peer := best[1]) is None:
        return best
    return (median_seconds(lambda: peer.solve(share=best[2]), 5), *best[1:])


def scaled_scenarios(problem: jf.Problem, count: int) -> dict[str, np.ndarray]:
    """Every parameter times 0.5 to 2, with fractions kept below 1."""
    random = np.random.default_rng(0)
    values = {
        n: np.multiply.outer(2 ** random.uniform(-1, 1, count), v)
        for n, v in problem.parameters.items()
    }
    return {n: np.minimum(v, 0.99) if n in FRACTIONS else v for n, v in values.items()}


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, each row as soon as it is known."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
