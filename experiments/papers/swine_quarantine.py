"""Swine flu with symptomatic and asymptomatic cases and quarantine (2016)."""

import diffrax
import numpy as np
from report import Report, panels_of

import jaxflu as jf

CASES = {"Is": "Symptomatic", "Ia": "Asymptomatic"}
COMPARTMENTS = {"S": "Susceptible", "E": "Exposed", **CASES, "Q": "Quarantined", "R": "Recovered"}
CONTROLS = {"u1": "Transmission reduction", "u2": "Quarantine"}


def draw_approach(report: Report, kind: str, problem: jf.Problem) -> None:
    found = jf.equilibria(problem)
    (stable,) = (each for each in (found.disease_free, *found.endemic) if each.stable)
    run = jf.simulate(problem.set(horizon=1500))
    panels = panels_of({"Course without control": run}, COMPARTMENTS)
    for (title, curves), level in zip(panels.items(), stable.state.values(), strict=True):
        panels[title] = {**curves, "Equilibrium": (run.ts, np.full(len(run.ts), level))}
    values = f"Lambda = {problem.parameters['Lambda']:g}, $R_0$ = {jf.r0(problem):.3f}"
    report.draw(f"approach-{kind}", f"Swine flu: approach to the {kind} state ({values})", panels)


def main() -> None:
    problem, report = jf.load("swine-quarantine"), Report("swine-quarantine")
    rows = []
    for recruitment in (7, 3, 1):
        varied = problem.set(Lambda=recruitment)
        found = jf.equilibria(varied)
        states = [found.disease_free, *found.endemic]
        common = {"Lambda": recruitment, "R0": float(jf.r0(varied))}
        rows += [{**common, "stable": each.stable, **each.state} for each in states]
    report.table("equilibria", rows)
    # The paper takes Lambda = 3 for the first, but its R0 is then above 1.
    draw_approach(report, "disease-free", problem.set(Lambda=1))
    draw_approach(report, "endemic", problem)
    report.save("bifurcation", jf.bifurcation(problem, "Lambda", np.linspace(0.1, 7, 70)).plot())

    runs = {f"delta = {d}": jf.simulate(problem.set(delta=d)) for d in (0.05, 0.1, 0.2, 0.4)}
    report.draw(
        "quarantine-rate",
        "Swine flu without control, for several rates of quarantine",
        panels_of(runs, CASES),
    )

    runs = {"No control": jf.simulate(problem), "Optimum": jf.solve(problem)}
    report.draw(
        "optimum",
        "Swine flu: the optimal controls, and symptomatic cases",
        panels_of(runs, CONTROLS | {"Is": CASES["Is"]}),
    )
    # The paper's method: Euler sweeps, each averaged with the one before.
    runs["The paper's sweep"] = jf.solve(problem, solver=diffrax.Euler(), relaxation=0.5)
    report.table(
        "costs",
        [
            {"policy": name, "cost": float(run.objective), "converged": bool(run.converged)}
            for name, run in runs.items()
        ],
    )

    runs = {f"c2 = {weight}": jf.solve(problem.set(c2=weight)) for weight in (1, 10, 100, 1000)}
    report.draw(
        "quarantine-cost",
        "Swine flu: the optimum for several costs of quarantine",
        panels_of(runs, {"u2": CONTROLS["u2"], "Is": CASES["Is"]}),
        log="Is",
    )


if __name__ == "__main__":
    main()
