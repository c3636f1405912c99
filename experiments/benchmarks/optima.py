"""Whether the default search finds the best optimum, against many independent single starts."""

import sys
import warnings
from pathlib import Path

import numpy as np

import jaxflu as jf

SCENARIOS, STARTS = 200, 24
# A sweep this long shows rare misses.
MANY_SCENARIOS, MANY_STARTS = 2_000, 32
PROBLEMS = Path(__file__).parents[2] / "tests" / "problems"

# Each value is drawn between these multiples of its own.
RANGES = {
    "suppress-or-mitigate": {
        "beta": (0.7, 1.3),
        "gamma": (0.7, 1.3),
        "price": (0.4, 2.5),
        "I": (0.01, 100),
        "horizon": (0.6, 1.6),
    },
    "limited-treatment": dict.fromkeys(
        ("beta", "gamma", "treatment", "half", "price", "I"), (0.6, 1.6)
    )
    | {"horizon": (0.5, 2)},
    "two-waves": dict.fromkeys(("beta", "waning", "price", "dose"), (0.6, 1.6))
    | {"E": (0.01, 100)},
    "faults/missed-optimum": dict.fromkeys(("beta", "price", "I", "horizon"), (0.6, 1.6)),
}


def random_guess(problem: jf.Problem, random: np.random.Generator) -> dict[str, np.ndarray]:
    """Each control at a random level on each of a few stretches."""
    stretches = random.integers(1, 7)
    stretch = np.arange(problem.intervals) * stretches // problem.intervals
    return {
        name: (lower + (upper - lower) * random.beta(0.6, 0.6, stretches))[stretch]
        for name, (lower, upper) in problem.controls.items()
    }


def drawn(
    problem: jf.Problem, ranges: dict[str, tuple], random: np.random.Generator, count: int
) -> dict[str, np.ndarray]:
    own = problem.parameters | problem.initial | {"horizon": problem.horizon}
    return {k: own[k] * np.exp(random.uniform(*np.log(r), count)) for k, r in ranges.items()}


def rare_misses(seed: int) -> None:
    for name, ranges in RANGES.items():
        problem = jf.load(PROBLEMS / f"{name}.toml")
        values = drawn(problem, ranges, np.random.default_rng(seed + 1), MANY_SCENARIOS)
        found, wider = (
            jf.sweep(problem, values, starts=n)["objective"].values for n in (None, MANY_STARTS)
        )
        excess = found / np.fmin(found, wider) - 1
        print(
            f"{name}: of {MANY_SCENARIOS:,} scenarios, {np.sum(~(excess <= 1e-3))} are worse than "
            f"with starts={MANY_STARTS}, by up to {np.nanmax(excess):.1%}",
            flush=True,
        )


def main(seed: int = 0) -> None:
    warnings.simplefilter("ignore", jf.JaxfluWarning)
    print(
        "| problem | converged | several optima | one start misses "
        "| the search misses | the direct method's search misses | worst excess |"
    )
    print("|---" * 7 + "|")
    for name, ranges in RANGES.items():
        problem, random = jf.load(PROBLEMS / f"{name}.toml"), np.random.default_rng(seed)
        values = drawn(problem, ranges, random, SCENARIOS)
        guesses = [None, *(random_guess(problem, random) for _ in range(STARTS))]
        singles = np.array(
            [jf.sweep(problem, values, starts=1, guess=g)["objective"] for g in guesses]
        )
        found = jf.sweep(problem, values)["objective"].values
        rows = (dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True))
        alone = [jf.solve(problem.set(row)) for row in rows]
        # A scenario counts by the worse of its sweep and its solve.
        both = np.array([found, [each.objective if each.converged else np.nan for each in alone]])
        # Problems with constraints are searched by this method.
        direct = jf.sweep(problem, values, method="direct")["objective"].values
        found, best = both.max(axis=0), np.nanmin([*singles, *both, direct], axis=0)
        costs = np.nanmax(singles, axis=0), singles[0], found, np.nan_to_num(direct, nan=np.inf)
        counts = [np.sum(cost > 1.001 * best) for cost in costs]
        row = [f"`{name}`", np.isfinite(found).sum(), *counts, f"{np.nanmax(found / best - 1):.1g}"]
        print("|", " | ".join(map(str, row)), "|", flush=True)
    rare_misses(seed)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
