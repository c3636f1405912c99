"""Single solves beside CasADi, the cost of a gradient, and growth with the intervals."""

import statistics

import jax
from harness import PAPERS, median_seconds, path_of, timed, tuned_peer

import jaxflu as jf

CONSTRAINED = ("fixed-end", "singular-arc", "lockdown-budget", "flatten-curve", "age-vaccination")


def beside_casadi(names: tuple[str, ...]) -> None:
    print(
        f"\n{'':22}{'compile s':>10}{'jaxflu ms':>10}{'IPOPT ms':>10}{'fatrop ms':>10}{'ratio':>8}"
    )
    ratios = []
    for name in names:
        problem = jf.load(path_of(name))
        first, solution = timed(lambda problem=problem: jf.solve(problem))
        assert solution.converged
        ours = median_seconds(lambda problem=problem: jf.solve(problem), 31)
        theirs = [tuned_peer(name, s, float(solution.objective))[0] for s in ("ipopt", "fatrop")]
        ratios.append(min(theirs) / ours)
        times = "".join(f"{1e3 * seconds:10.2f}" for seconds in (ours, *theirs))
        print(f"{name:22}{first:10.1f}{times}{ratios[-1]:8.1f}")
    print(f"geometric mean of the ratios: {statistics.geometric_mean(ratios):.1f}")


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
    beside_casadi(PAPERS)
    beside_casadi(CONSTRAINED)
    print()
    gradient_cost("pandemic-mitigation", "deaths")
    gradient_cost("age-vaccination", "deaths")
    growth("pandemic-mitigation")


if __name__ == "__main__":
    main()
