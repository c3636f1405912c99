"""Ullah, Zaman and Islam (2012): an imperfect vaccine, isolation and antivirals."""

from one_pass import three_ways
from report import Report, costs, panels_of

import jaxflu as jf

STEP = 0.1
COMPARTMENTS = {
    "S": "Susceptible",
    "V": "Vaccinated",
    "E": "Exposed",
    "I": "Clinical cases",
    "T": "Hospital cases",
    "R": "Recovered",
}
CONTROLS = {
    "u1": "Slowing vaccine waning",
    "u2": "Isolation",
    "u3": "Antivirals, clinical cases",
    "u4": "Antivirals, hospital cases",
}


def main() -> None:
    problem, report = jf.load("imperfect-vaccine"), Report("imperfect-vaccine")
    print(f"R0 = {jf.r0(problem):.4f}")
    runs = three_ways(problem, STEP)
    report.draw("compartments", "Imperfect vaccine: the course", panels_of(runs, COMPARTMENTS))
    controlled = {name: runs[name] for name in ("One pass", "Optimum")}
    report.draw(
        "controls",
        f"Imperfect vaccine: the controls\n{costs(runs)}",
        panels_of(controlled, CONTROLS),
    )
    report.table(
        "costs",
        [
            {"policy": name, "cost": float(run.objective)}
            | {f"mean {each}": float(run.states[each].mean()) for each in COMPARTMENTS}
            for name, run in runs.items()
        ],
    )


if __name__ == "__main__":
    main()
