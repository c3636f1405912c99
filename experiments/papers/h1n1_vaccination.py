"""El Hia et al. (2012): vaccination against influenza A(H1N1)."""

from one_pass import one_pass, three_ways
from report import Report, costs, panels_of

import jaxflu as jf

STEP = 0.1
# The paper prints no weight A. With the last, its own scheme gives the peak that it reports.
WEIGHTS = (1e2, 1e6, 5.6e11)
COMPARTMENTS = {"I": "Infectious", "S": "Susceptible", "R": "Recovered or vaccinated"}


def main() -> None:
    problem, report = jf.load("h1n1-vaccination"), Report("h1n1-vaccination")
    rows = []
    for weight in WEIGHTS:
        runs = three_ways(problem.set(A=weight), STEP)
        report.draw(
            f"course-A{weight:.2g}".replace("+", ""),
            f"H1N1 vaccination with the weight A = {weight:.2g}\n{costs(runs)}",
            panels_of(runs, COMPARTMENTS | {"u": "Vaccination rate per day"}),
        )
        runs["One pass, by its own steps"] = one_pass(
            problem.set(A=weight), STEP, jf.SemiImplicit()
        )
        rows += [
            {
                "A": weight,
                "policy": name,
                "cost": float(run.objective),
                "peak I": float(run.outcomes["peak_infectious"]),
                "final S": float(run.states["S"][-1]),
                "final R": float(run.states["R"][-1]),
            }
            for name, run in runs.items()
        ]
    report.table("costs", rows)

    sources = {"text": problem, "table": problem.set(beta=0.3095)}
    report.table(
        "transmission",
        [
            {
                "source": source,
                "beta": float(each.parameters["beta"]),
                "R0": float(jf.r0(each)),
                # The slower epidemic peaks after the assumed horizon.
                "peak I": float(jf.simulate(each.set(horizon=300)).outcomes["peak_infectious"]),
            }
            for source, each in sources.items()
        ],
    )


if __name__ == "__main__":
    main()
