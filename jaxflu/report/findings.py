"""The sentences and tables of a report."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from ..control.solution import (
    BETWEEN_NODES_TOLERANCE,
    COARSE_GRID,
    INTEGRATION_TOLERANCE,
    SPREAD_TOLERANCE,
    Solution,
)
from ..economics.front import Tradeoff
from ..integrate.simulation import AbstractTrajectory
from ..model.parser import walk
from ..model.problem import Problem, spec_of
from .by_chance import Runs
from .study import Study
from .wording import (
    change,
    duration,
    listed,
    named,
    number,
    objective_in_words,
    percentage,
)

_MOST_ROWS = 20
_MOST_SCENARIOS = 40


class Table(NamedTuple):
    """Cells of plain text. The columns in `numeric` are set to the right."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[int] = ()
    note: str = ""


def baseline_name(problem: Problem) -> str:
    """Without controls there is no "no action": the decisions keep the problem's values."""
    spec = spec_of(problem)
    return "As first given" if spec.decisions and not spec.rules else "No action"


def question(study: Study) -> str:
    problem = study.problem
    spec = spec_of(problem)
    if study.solution is None and study.chosen is None:
        off = ", with no action taken" if spec.controls else ""
        off = ", under its rules" if spec.rules else off
        return f"What course does the model take over {duration(problem)}{off}?"
    levers = listed(
        [
            named(problem, name)
            for name in (*spec.controls, *spec.decisions)
            if name not in spec.rules
        ]
    )
    is_free = spec.horizon and spec.decisions.keys() & set(spec.horizon.names)
    span = "" if is_free else f" over {duration(problem)}"
    aim = f"{'maximise' if spec.maximize else 'minimise'} {objective_in_words(problem)}"
    text = f"How should {levers} be set{span} to {aim}?"
    if spec.rules:
        ruled = listed([named(problem, name) for name in spec.rules])
        text = text if levers else f"How well does the rule serve{span} to {aim}?"
        text = f"{ruled} must follow a rule. {text}"
    if study.chosen:
        text += f" It is judged on runs by chance, by {_risk_in_words(study.chosen.risk)}."
    if robust := study.robust:
        text += (
            f" One policy has to serve {len(robust._names)} scenarios, which differ in "
            f"{listed(robust._varied)}. It is judged by {_risk_in_words(robust.risk)}."
        )
    return text


def _risk_in_words(risk: str) -> str:
    kind, _, level = risk.partition(":")
    if level:
        return f"the mean of the worst {percentage(1 - float(level))} of them"
    return "the worst of them" if kind == "worst" else "their mean"


def answer(study: Study) -> str:
    """The objective beside that of no action, and whether no action keeps the limits."""
    problem = study.problem
    if chosen := study.chosen:
        opening = "The best policy found" if chosen.converged else "The last policy tried"
        error = f"with a standard error of {number(chosen.standard_error, 2)}"
        return f"{opening} brings the objective to {number(chosen.objective)}, {error}."
    if (solution := study.solution) is None:
        return "The problem has nothing to optimise, so this report shows its course."
    ours = float(np.asarray(solution.objective))
    opening = "The best policy found" if solution.converged else "The last policy tried"
    text = f"{opening} brings the objective to {number(ours)}."
    if study.without is None or study.without.objective is None:
        return text
    theirs = float(np.asarray(study.without.objective))
    difference = change(ours, theirs)
    is_idle = baseline_name(problem) == "No action"
    baseline = "With no action" if is_idle else "With the values first given"
    text += f" {baseline} it would be {number(theirs)}"
    if broken := _broken(study.without):
        limits = "limit" if len(broken) == 1 else "limits"
        return f"{text}, but that breaks the {limits} {listed([f'“{x}”' for x in broken])}."
    if difference.endswith(("lower", "higher")):
        return f"{text}, so the policy makes it {difference}."
    return f"{text}."


def price_of_rules(study: Study) -> str:
    """What the best policy without the rules would give."""
    solution = study.solution
    if not (solution and spec_of(study.problem).rules) or solution.relaxed_objective is None:
        return ""
    plan = "one plan for all the scenarios" if study.robust else "policy"
    return f" The best {plan} without the rule would give {number(solution.relaxed_objective)}."


def _broken(run: AbstractTrajectory) -> list[str]:
    rows = run.constraints.items() if isinstance(run, Solution) else ()
    return [name for name, row in rows if np.max(row["violation"]) > BETWEEN_NODES_TOLERANCE]


def _results(run: AbstractTrajectory, pool: Callable[[np.ndarray], np.ndarray]) -> dict[str, float]:
    """The objective and each outcome, with its entries if they are few, or else their sum."""
    spec = spec_of(run.problem)
    rows = {} if run.objective is None else {"Objective": float(np.asarray(run.objective))}
    for name, value in run.outcomes.items():
        values = pool(np.asarray(value))
        label = spec.labels.get(name, name)
        if values.size > _MOST_ROWS / 2:
            rows[f"{label}, summed over {values.size} entries"] = values.sum()
        else:
            entries = (label + x.removeprefix(name) for x in spec.entry_names(name, values.shape))
            rows |= zip(entries, values.ravel(), strict=True)
    return rows


def by_chance(runs: Runs) -> Table | None:
    """Each result over the runs, beside that of no action."""
    headings = ["Result", "Mean", "In 9 runs of 10"]
    note = "Each mean has its standard error."
    if runs.without:
        headings += [baseline_name(runs.policy.problem), "Difference"]
        note += " Both policies met the same random numbers."
    return Table(headings, rows, range(1, len(headings)), note) if (rows := runs.rows()) else None


def results(study: Study) -> Table | None:
    if study.runs and study.chosen:
        return by_chance(study.runs)
    if study.scenarios:
        ours = _results(study.result, lambda values: values.mean(axis=0))
        each = [_results(run, np.asarray) for run in study.scenarios.without]
        theirs = {name: float(np.mean([row[name] for row in each])) for name in ours}
        assert study.robust is not None
        ours["Objective"] = float(np.mean(np.asarray(study.robust.scenarios.objective)))
    else:
        ours = _results(study.result, np.asarray)
        theirs = _results(study.without, np.asarray) if study.without else {}
    if not theirs:
        return (
            Table(["Result", "Value"], [[n, number(x)] for n, x in ours.items()], [1])
            if ours
            else None
        )
    return Table(
        ["Result", "With the policy", baseline_name(study.problem), "Change"],
        [[n, number(x), number(theirs[n]), change(x, theirs[n])] for n, x in ours.items()],
        numeric=[1, 2, 3],
        note="These are means over the scenarios." if study.scenarios else "",
    )


def limit_costs(solution: Solution) -> tuple[list[str], Table]:
    """A sentence for each constraint, and a table of their entries."""
    problem = solution.problem
    spec = spec_of(problem)
    objective = abs(float(np.asarray(solution.objective)))
    better = "raise" if spec.maximize else "lower"
    sentences = []
    for name, row in solution.constraints.items():
        prices, limits = (np.ravel(row[key]) for key in ("shadow_price", "limit"))
        subject = f"The limit “{spec.labels.get(name, name)}”"
        if name in _broken(solution):
            sentences.append(f"{subject} is not met.")
        elif not solution.converged or spec.has_levels:
            sentences.append(f"{subject} is met.")
        elif not np.any(row["binding"]):
            sentences.append(f"{subject} costs nothing: easing it would not change the policy.")
        elif np.isnan(prices).any():
            sentences.append(f"{subject} binds. A search gives no price for it.")
        else:
            sense = spec.constraints[name].sense
            # A limit that moves has no one size, and a limit of zero has no hundredth.
            is_relative = limits.all() and _is_constant(problem, name)
            effect = np.sum(prices * (np.abs(limits) / 100 if is_relative else 1))
            step = "1%" if is_relative else "one unit"
            easing = "Lowering" if sense == ">=" else "Raising"
            helps = (effect * (-1 if sense == ">=" else 1) > 0) == spec.maximize
            verb = better if helps else {"raise": "lower", "lower": "raise"}[better]
            share = (
                f", or {percentage(abs(effect) / objective)}" if objective and is_relative else ""
            )
            rate = "by about" if is_relative else "at a rate of"
            how = f"it by {step}" if is_relative else "it"
            unit = "" if is_relative else " for each unit"
            sentences.append(
                f"{subject} binds. {easing} {how} would {verb} the objective {rate} "
                f"{number(abs(effect), 3)}{unit}{share}."
            )
    entries = solution._constraint_rows()
    names = list(entries)
    if len(names) > _MOST_ROWS:
        names.sort(key=lambda name: -abs(entries[name]["shadow_price"]))
    rows = [
        [
            name,
            number(entries[name]["value"]),
            number(entries[name]["limit"]),
            "yes" if entries[name]["binding"] else "no",
            number(entries[name]["shadow_price"], 3),
        ]
        for name in names[:_MOST_ROWS]
    ]
    note = "A shadow price is the change in the objective for each unit that the limit rises."
    if len(names) > _MOST_ROWS:
        note += f" These are the dearest {_MOST_ROWS} of {len(names)} limits."
    return sentences, Table(
        ["Limit", "Reached", "Allowed", "Binds", "Shadow price"], rows, [1, 2, 4], note
    )


def _is_constant(problem: Problem, name: str) -> bool:
    spec = spec_of(problem)
    constraint = spec.constraints[name]
    if constraint.formula.tree is None:
        return False
    limit = constraint.formula.tree.args[not constraint.swapped]
    return all(node.value in spec.parameters for node in walk(limit) if node.kind == "name")


def checks(solution: Solution, tolerance: float) -> Table:
    meanings = {
        "optimality": ("Distance from the conditions for an optimum", tolerance),
        "integration": ("Error against a second, adaptive integration", INTEGRATION_TOLERANCE),
        "constraints": ("Largest breach of a limit", BETWEEN_NODES_TOLERANCE),
        "spread": ("Spread of the optima from different starts", SPREAD_TOLERANCE),
        "grid": ("Estimated gain from shorter intervals", COARSE_GRID),
        "gap": ("Loss against a policy that may lie between the levels", None),
    }
    if spec_of(solution.problem).rules:
        meanings["gap"] = ("Loss against the best policy without the rule", None)
    if not solution.costates:
        # A policy that was tuned by trials is not compared with one on a finer grid.
        del meanings["grid"]
    rows = []
    for key, (meaning, limit) in meanings.items():
        if key in solution.checks:
            value = float(solution.checks[key])
            failure = "take note" if key in ("spread", "grid") else "FAILED"
            verdict = "" if limit is None else "passed" if value <= limit else failure
            rows.append(
                [meaning, number(value, 2), "" if limit is None else number(limit), verdict]
            )
    note = "Each is a share of the quantity that it concerns."
    return Table(["Check", "Found", "At most", "Verdict"], rows, [1, 2], note)


def method(result: AbstractTrajectory) -> str:
    if not isinstance(result, Solution):
        return f"The model was integrated by {result.execution['integrator']}."
    optima = [number(each) for each in np.asarray(result.optima)]
    found = f" The search found {len(optima)} local optima: {listed(optima)}." * (len(optima) > 1)
    grid = f" The controls are constant on each of {result.problem.intervals:,} equal intervals."
    has_grid = bool(result.controls.keys() - spec_of(result.problem).rules)
    return (
        f"{result.execution['reason']}{found}{grid * has_grid} No search can prove "
        "that there is no better policy, and no check can show that the model fits the world."
    )


def by_scenario(study: Study) -> tuple[str, Table]:
    """How the one policy and the policy for the mean values do, and each scenario's figures."""
    robust = study.robust
    assert robust is not None and study.scenarios is not None
    count = len(robust._names)
    objectives = np.asarray(robust.scenarios.objective)
    span = f"from {number(objectives.min())} to {number(objectives.max())}"
    text = f"Under the one policy the objective runs {span}."
    if mean := robust.mean_policy:
        text += (
            f" A policy made for the scenarios' mean values would score {number(mean.objective)}"
        )
        text += f" against this one's {number(robust.objective)}"
        faults = [
            f"{named(study.problem, name)} in {broken} of the {count}"
            for name, row in mean.scenarios.constraints.items()
            if (broken := _breaches(row["violation"], count))
        ]
        text += f", but it would break {listed(faults)}." if faults else "."
    values = {n: x for n, x in study.scenarios.columns.items() if x.ndim == 1}
    values = dict(list(values.items())[:4])
    rows = [
        [
            name,
            *(number(column[row]) for column in values.values()),
            number(objectives[row]),
            number(study.scenarios.without[row].objective),
        ]
        for row, name in enumerate(robust._names[:_MOST_SCENARIOS])
    ]
    headings = ["Scenario", *values, "Objective", baseline_name(study.problem)]
    note = f"These are the first {_MOST_SCENARIOS} of {count}." * (count > _MOST_SCENARIOS)
    return text, Table(headings, rows, range(1, len(headings)), note)


def _breaches(violations: ArrayLike, count: int) -> int:
    return int(np.sum(np.reshape(violations, (count, -1)).max(axis=1) > BETWEEN_NODES_TOLERANCE))


def along_the_front(front: Tradeoff) -> tuple[str, Table]:
    first, second = front.between
    names = [named(front.problem, name) for name in front.between]
    text = f"Each point is a policy that no other was found to beat in both {listed(names)}."
    if front.converged and len(front.front) > 1:
        start, *_, end = front.front
        text += (
            f" As {second} rises from {number(start[second])} to {number(end[second])}, {first} "
            f"falls from {number(start[first])} to {number(end[first])}."
        )
    else:
        text += f" The result: {front.status}"
    rows = [
        [
            *(number(point[key]) for key in (second, first)),
            number(point["slope"], 3),
            "" if point["converged"] else "NOT CONVERGED",
        ]
        for point in front.front
    ]
    note = f"The slope is the change in {first} for one more unit of {second}."
    return text, Table([second, first, "Slope", ""], rows, [0, 1, 2], note)
