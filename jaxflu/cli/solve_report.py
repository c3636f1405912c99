"""What `jaxflu solve` says of a solution: its summary, and the tables on the terminal."""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from ..model.problem import spec_of
from . import output
from .runs import fade_out_notes
from .terminal import cell, print_table, say

if TYPE_CHECKING:
    from ..control.robust_solution import RobustSolution
    from ..control.solution import Solution
    from ..integrate.simulation import AbstractTrajectory

_CHECKS = {
    "optimality": "optimality residual",
    "integration": "integration error",
    "constraints": "constraint violation",
    "spread": "spread of the starts",
    "grid": "gain from more intervals",
    "gap": "gap to the optimum without levels",
}
_MOST_ROWS = 20


def summary(solution: "Solution", without: "AbstractTrajectory | None") -> dict[str, object]:
    facts: dict[str, object] = {
        "title": solution.problem.title,
        "objective": solution.objective,
        "converged": solution.converged,
        "status": solution.status,
        "method": solution.method,
        "execution": solution.execution,
        "iterations": solution.iterations,
        "intervals": solution.problem.intervals,
        "substeps": solution.substeps,
        "outcomes": solution.outcomes,
        "decisions": solution.decisions,
        "optima": solution.optima,
        "uncontrolled": without and {"objective": without.objective, "outcomes": without.outcomes},
        "checks": solution.checks,
        "constraints": solution.constraints,
        "notes": _notes(solution),
    }
    if solution.relaxed_objective is not None:
        facts["relaxed_objective"] = solution.relaxed_objective
    if solution.switches and not _robust(solution):
        facts["switches"] = solution.switches
    if robust := _robust(solution):
        mean = robust.mean_policy
        facts |= {"risk": robust.risk, "scenarios": _by_scenario(robust)}
        facts |= {} if robust.weights is None else {"weights": robust.weights}
        if blind := robust.without_learning:
            facts |= {
                "learn_at": robust.learn_at,
                "value_of_information": robust.value_of_information,
                "value_of_perfect_information": robust.value_of_perfect_information,
                "without_learning": {"objective": blind.objective, "status": blind.status},
            }
        facts["mean_policy"] = mean and {
            "objective": mean.objective,
            "decisions": mean.decisions,
            "constraints": _without_prices(mean),
            "scenarios": _by_scenario(mean),
        }
    return facts


def show(solution: "Solution", without: "AbstractTrajectory | None") -> None:
    if robust := _robust(solution):
        _show_policies(robust)
    else:
        _show_results(solution, without)
    if solution.decisions:
        print_table(("decision", "value", "lower bound", "upper bound"), solution._decision_rows())
    if solution.constraints:
        _show_constraints(solution)
    has_rules = bool(spec_of(solution.problem).rules)
    if not _robust(solution):
        output.show_switches(solution)
    # A policy that was tuned by trials is not compared with one on a finer grid.
    hidden = ["gap"] * has_rules + ["grid"] * (not solution.costates)
    checks = (
        (_CHECKS[key], x) for key, x in solution.checks.items() if key in _CHECKS.keys() - hidden
    )
    print_table(("check", "relative"), checks)
    if len(solution.optima) > 1:
        say(f"The search found {len(solution.optima)} local optima: {cell(solution.optima)}")
    if solution.relaxed_objective is not None and has_rules:
        say(f"The best policy without the rule would give {cell(solution.relaxed_objective)}.")
    elif solution.relaxed_objective is not None:
        tried = "Every" if solution.checks["every_schedule"] else "Not every"
        say(
            f"{tried} allowed schedule was tried. Any values between the levels would give "
            f"{cell(solution.relaxed_objective)}."
        )
    for sentence in _notes(solution):
        say(sentence)
    say(f"{solution.method}, {int(solution.iterations)} iterations: {solution.status}")


def _notes(solution: "Solution") -> list[str]:
    """What the reader should know before acting on the policy."""
    from ..control.after_horizon import unfinished_epidemic

    fading = [] if _robust(solution) else fade_out_notes(solution, is_solution=True)
    return list(filter(None, [unfinished_epidemic(solution), *fading]))


def _robust(solution: "Solution") -> "RobustSolution | None":
    from .. import RobustSolution

    return solution if isinstance(solution, RobustSolution) else None


def _without_prices(solution: "Solution") -> dict[str, dict[str, object]]:
    keys = ("value", "limit", "violation")
    return {name: {key: row[key] for key in keys} for name, row in solution.constraints.items()}


def _by_scenario(solution: "RobustSolution") -> dict[str, object]:
    rows = solution.scenarios
    return {
        "names": solution._names,
        "objective": rows.objective,
        "outcomes": rows.outcomes,
        "constraints": _without_prices(rows),
    }


def _show_results(solution: "Solution", without: "AbstractTrajectory | None") -> None:
    ours = output.result_rows(solution)
    theirs = output.result_rows(without) if without else []
    pairs = itertools.zip_longest(ours, theirs, fillvalue=("", None))
    # The run without control keeps the decisions at their first values.
    decided = solution.decisions and not spec_of(solution.problem).rules
    headings = ("optimal", "as given") if decided else ("with control", "without control")
    print_table(("", *headings), [(*row, other[1]) for row, other in pairs], solution.problem.title)


def _show_policies(solution: "RobustSolution") -> None:
    from ..control.solution import BETWEEN_NODES_TOLERANCE

    def column(policy: "RobustSolution") -> dict[str, object]:
        rows = policy.scenarios
        count = len(policy._names)
        objectives = np.asarray(rows.objective)
        cells: dict[str, object] = {f"objective ({policy.risk})": policy.objective}
        cells |= {"lowest objective": objectives.min(), "highest objective": objectives.max()}
        for name, values in rows.outcomes.items():
            cells[f"{name}, mean over the scenarios"] = np.average(values, 0, policy.weights)
        for name, row in rows.constraints.items():
            worst = np.reshape(row["violation"], (count, -1)).max(axis=1)
            broken = np.sum(worst > BETWEEN_NODES_TOLERANCE)
            by = f", by up to {worst.max():.1%}" if broken else ""
            cells[f"{name} is broken in"] = f"{broken} of {count}{by}"
        return cells

    blind = solution.without_learning
    policies = {f"learning at t = {cell(solution.learn_at)}": solution} if blind else {}
    policies[f"one policy for {len(solution._names)} scenarios"] = blind or solution
    columns = [column(policy) for policy in policies.values()]
    columns.append(column(solution.mean_policy) if solution.mean_policy else {})
    print_table(
        ("", *policies, "policy for the mean values"),
        [(name, *(each.get(name) for each in columns)) for name in columns[0]],
        solution.problem.title,
    )
    if blind:
        say(
            f"The value of that information is {cell(solution.value_of_information)}. Knowing the "
            f"scenario from the start would be worth {cell(solution.value_of_perfect_information)}."
        )


def _show_constraints(solution: "Solution") -> None:
    keys = ("value", "limit", "binding", "shadow_price")
    table = solution._constraint_rows()
    names = list(table)
    if len(names) > _MOST_ROWS:
        names.sort(key=lambda n: (-round(table[n]["violation"], 4), -abs(table[n]["shadow_price"])))
    print_table(
        ("constraint", "value", "limit", "binds", "shadow price"),
        ((name, *(table[name][key] for key in keys)) for name in names[:_MOST_ROWS]),
    )
    for name, row in solution.constraints.items():
        if "share" in row:
            share, chance = (cell(np.min(row[key])) for key in ("share", "chance"))
            say(f"{name} holds in {share} of the scenarios, and its chance is {chance}.")
    if len(names) > _MOST_ROWS:
        say(f"These are the dearest {_MOST_ROWS} of {len(names)} limits. --json has them all.")
