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
BACKENDS = ("native", "jax")
CONSTRAINED = ("fixed-end", "singular-arc", "lockdown-budget", "flatten-curve", "age-vaccination")


def solve(problem: jf.Problem, backend: str) -> jf.Solution:
    return jf.solve(problem, backend=backend)


def beside_casadi(names: tuple[str, ...]) -> None:
    ratios = []

    def measure(name: str) -> tuple[str, ...]:
        problem = jf.load(path_of(name))
        firsts = {each: timed(functools.partial(solve, problem, each)) for each in BACKENDS}
        optimum = float(firsts["native"][1].objective)
        assert all(solution.converged for _, solution in firsts.values())
        peers = [tuned_peer(name, solver, optimum) for solver in ("ipopt", "fatrop")]

        def one_round() -> list[float]:
            ours = [median_seconds(functools.partial(solve, problem, b), 11) for b in BACKENDS]
            return ours + [
                timed(functools.partial(peer.solve, share=share))[0] if peer else math.inf
                for _, peer, share, _ in peers
            ]

        # The machine's speed drifts, so the solvers take turns.
        medians = np.median([one_round() for _ in range(ROUNDS)], axis=0)
        ours, theirs = medians[:2], medians[2:]
        ratios.append([min(theirs) / seconds for seconds in ours])
        return (
            f"`{name}`",
            *(f"{seconds:.1f}" for seconds, _ in firsts.values()),
            *(f"{1e3 * seconds:.1f}" for seconds in medians),
            *(f"{ratio:.1f}" for ratio in ratios[-1]),
        )

    firsts = (f"first call, {backend}, s" for backend in BACKENDS)
    times = (f"{solver}, ms" for solver in (*BACKENDS, "IPOPT", "fatrop"))
    header = ("problem", *firsts, *times, *(f"ratio, {backend}" for backend in BACKENDS))
    print_table(header, map(measure, names))
    means = (f"{statistics.geometric_mean(column):.1f}" for column in zip(*ratios, strict=True))
    print("| geometric mean | | | | | | |", " | ".join(means), "|")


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
