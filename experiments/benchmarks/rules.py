"""The time and the quality of a solve with a rule, against optima found without jaxflu."""

import warnings

from harness import path_of, print_table, timed

import jaxflu as jf

# From RK4 with located switches on a refined grid of 400 by 400, and from the Riccati equation.
OPTIMA = {"school-trigger": 64.98418, "reactive/weekly-tiers": 15.3125, "reactive/feedback-gain": 2}


def measure(name: str, optimum: float) -> tuple[str, ...]:
    problem = jf.load(path_of(name))
    first = timed(lambda: jf.solve(problem))[0]
    again, solution = timed(lambda: jf.solve(problem))
    return (
        f"`{name}`",
        solution.method if solution.converged else solution.status,
        f"{solution.objective:.7g}",
        f"{solution.objective / optimum - 1:.1e}",
        f"{solution.relaxed_objective:.5g}",
        f"{first:.1f}",
        f"{again:.2f}",
    )


def main() -> None:
    warnings.simplefilter("ignore", jf.JaxfluWarning)
    results = ("method", "objective", "above the optimum", "without the rule")
    header = ("problem", *results, "first call, s", "again, s")
    print_table(header, (measure(name, optimum) for name, optimum in OPTIMA.items()))


if __name__ == "__main__":
    main()
