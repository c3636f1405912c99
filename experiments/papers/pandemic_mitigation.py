"""Kadi, Hiremath and Gani (2015): distancing, vaccination and antivirals in a pandemic."""

import numpy as np
from report import Report, lines, panels_of

import jaxflu as jf

CONTROLS = {
    "u1": "Non-pharmaceutical measures",
    "u2": "Vaccination",
    "u3": "Antivirals, clinical cases",
    "u4": "Antivirals, hospital cases",
}


def days_at_bound(solution: jf.Solution, name: str) -> float:
    full = np.isclose(solution.controls[name][:-1], solution.problem.controls[name][1], atol=1e-4)
    return float(np.diff(solution.ts) @ full)


def main() -> None:
    problem, report = jf.load("pandemic-mitigation"), Report("pandemic-mitigation")
    comparison = jf.compare(problem)
    optima = {each.controls: each.solution for each in comparison.strategies}
    together = optima[tuple(CONTROLS)]
    report.draw(
        "controls-alone",
        "Pandemic mitigation: each control when it is the only one",
        {
            f"{meaning} ({name})": lines({"Optimum": optima[name,]}, name)
            for name, meaning in CONTROLS.items()
        },
    )
    report.draw(
        "controls-together",
        "Pandemic mitigation: the four controls together",
        panels_of({"Optimum": together}, CONTROLS),
    )
    report.draw(
        "cases",
        "Pandemic mitigation: cases without control and with all four",
        panels_of(
            {"No control": optima[()], "Optimum": together},
            {"I": "Clinical cases", "T": "Hospital cases"},
        ),
    )
    report.save("strategies", comparison.plot("objective"))
    report.save("frontier", comparison.plot("frontier"))
    report.table("strategies", comparison.to_dataframe().drop(columns=["dominated", "status"]))
    report.table(
        "days-at-upper-bound",
        {
            "control": list(CONTROLS),
            "alone": [days_at_bound(optima[name,], name) for name in CONTROLS],
            "together": [days_at_bound(together, name) for name in CONTROLS],
        },
    )

    # The paper's method: Runge-Kutta sweeps, each averaged with the one before. Here they cycle.
    textbook = jf.solve(problem, solver=jf.RK4(), relaxation=0.5, max_iterations=1500)
    runs = {
        "no control, no vaccination": jf.simulate(problem.set(phi=0, omega=0)),
        "no control": optima[()],
        "optimum": together,
        "the paper's sweep": textbook,
    }
    report.table(
        "peaks",
        [
            {
                "policy": name,
                "cost": float(run.objective),
                "peak I": float(run.outcomes["peak_infectious"]),
                "day": float(run.ts[np.argmax(run.states["I"])]),
                "converged": bool(run.converged),
            }
            for name, run in runs.items()
        ],
    )


if __name__ == "__main__":
    main()
