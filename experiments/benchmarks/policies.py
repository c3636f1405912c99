"""The time of a solve with decisions, events, delays or levels, of one for many scenarios, and
of one from its own optimum.
"""

import warnings

import numpy as np
from harness import ROOT, median_seconds, print_table, timed

import jaxflu as jf


def measure(label: str, problem: jf.Problem, **options: object) -> tuple[str, ...]:
    first = timed(lambda: jf.solve(problem, **options))[0]
    again, solution = timed(lambda: jf.solve(problem, **options))
    return label, solution.status, f"{solution.objective:.7g}", f"{first:.1f}", f"{again:.3f}"


def warm_start(name: str, problem: jf.Problem) -> tuple[str, ...]:
    solution = jf.solve(problem)
    cold = median_seconds(lambda: jf.solve(problem), 51)
    warm = median_seconds(lambda: jf.solve(problem, guess=solution), 51)
    return f"`{name}`", f"{1e3 * cold:.2f}", f"{1e3 * warm:.2f}", f"{warm / cold:.2f}"


def main() -> None:
    warnings.simplefilter("ignore", jf.JaxfluWarning)
    header = ("status", "objective", "first call, s", "again, s")
    files = sorted((ROOT / "tests" / "problems" / "policy").glob("*.toml"))
    sources = {name: name for name in ("lockdown-start", "campaigns")} | {f.stem: f for f in files}
    print_table(("problem", *header), (measure(f"`{n}`", jf.load(s)) for n, s in sources.items()))

    problem, random = jf.load("pandemic-mitigation"), np.random.default_rng(0)
    rates = {n: problem.parameters[n] * random.uniform(0.75, 1.25, 200) for n in ("beta", "k")}

    def together(count: int, risk: str) -> tuple[str, ...]:
        scenarios = {name: values[:count] for name, values in rates.items()}
        return measure(f"{count}, {risk}", problem, scenarios=scenarios, risk=risk)

    cases = ((50, "mean"), (200, "mean"), (200, "cvar:0.9"))
    print_table(("scenarios", *header), (together(*case) for case in cases))

    season = ROOT / "tests" / "problems" / "reactive" / "replan.toml"
    sources = {"replan": season} | {n: n for n in ("lockdown-budget", "pandemic-mitigation")}
    header = ("problem", "cold, ms", "from its own optimum, ms", "share")
    print_table(header, (warm_start(name, jf.load(source)) for name, source in sources.items()))


if __name__ == "__main__":
    main()
