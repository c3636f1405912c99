"""Single solves beside CasADi, the cost of a gradient, and growth with the intervals."""

import functools
import math
import statistics
import warnings

import jax
import numpy as np
from harness import PAPERS, median_seconds, path_of, print_table, timed, tuned_peer

import jaxflu as jf

ROUNDS = 15
CONSTRAINED = ("fixed-end", "singular-arc", "lockdown-budget", "flatten-curve", "age-vaccination")


def beside_casadi(names: tuple[str, ...]) -> None:
    ratios = []

    def measure(name: str) -> tuple[str, ...]:
        problem = jf.load(path_of(name))
        first, solution = timed(lambda: jf.solve(problem))
        assert solution.converged
        peers = [tuned_peer(name, s, float(solution.objective)) for s in ("ipopt", "fatrop")]

        def one_round() -> list[float]:
            ours = [median_seconds(lambda n=n: jf.solve(problem, starts=n), 11) for n in (None, 1)]
            return ours + [
                timed(functools.partial(peer.solve, share=share))[0] if peer else math.inf
                for _, peer, share, _ in peers
            ]

        # The machine's speed drifts, so the solvers take turns.
        medians = np.median([one_round() for _ in range(ROUNDS)], axis=0)
        ours, theirs = medians[:2], medians[2:]
        ratios.append([min(theirs) / seconds for seconds in ours])
        times = (f"{1e3 * seconds:.1f}" for seconds in (*ours, *theirs))
        return f"`{name}`", f"{first:.1f}", *times, *(f"{ratio:.1f}" for ratio in ratios[-1])

    times = ("jaxflu, ms", "`starts=1`, ms", "IPOPT, ms", "fatrop, ms")
    print_table(
        ("problem", "first call, s", *times, "ratio", "with `starts=1`"), map(measure, names)
    )
    means = (f"{statistics.geometric_mean(column):.1f}" for column in zip(*ratios, strict=True))
    print("| geometric mean | | | | | |", " | ".join(means), "|")


def gradient_cost(name: str, outcome: str) -> None:
    problem = jf.load(name)
    values = problem.parameters
    gradient = jax.jit(jax.grad(lambda v: jf.solve(problem.set(v)).outcomes[outcome]))
    jf.solve(problem)
    first = timed(lambda: gradient(values))[0]
    ratio = median_seconds(lambda: gradient(values), 21) / median_seconds(
        lambda: jf.solve(problem), 21
    )
    print(f"{name}: whole gradient of {outcome}: {ratio:.1f} solves ({first:.0f} s to compile)")


def growth(name: str) -> None:
    coarse, fine = (jf.load(name).set(intervals=count) for count in (300, 3000))
    assert jf.solve(coarse).converged and jf.solve(fine).converged
    ratio = median_seconds(lambda: jf.solve(fine), 11) / median_seconds(
        lambda: jf.solve(coarse), 31
    )
    print(f"{name}: ten times the intervals takes {ratio:.1f} times as long")


def main() -> None:
    warnings.simplefilter("ignore", jf.JaxfluWarning)
    beside_casadi(PAPERS)
    beside_casadi(CONSTRAINED)
    print()
    gradient_cost("pandemic-mitigation", "deaths")
    gradient_cost("age-vaccination", "deaths")
    growth("pandemic-mitigation")


if __name__ == "__main__":
    main()
