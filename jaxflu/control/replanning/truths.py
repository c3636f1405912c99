"""The models in which plans are followed: other values, another problem, or a table."""

import dataclasses
import os
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...errors import InputError, located
from ...integrate.remainder import without_decisions
from ...integrate.standing import Case, Standing, Wanted, follow
from ...model import dates, dynamics, validate
from ...model.arrays import describe
from ...model.base import origin_of, replaced, require_whole
from ...model.file import load
from ...model.formula import Formula
from ...model.lowering.totals import as_written
from ...model.problem import Problem, spec_of, value_of
from ...model.reproduction.structure import names_read
from ...model.rules.feedback import without_rules
from ...model.schedule import on_intervals
from ...model.spec import Constraint
from ...runtime.choice import Preference
from ...runtime.rows import take


class Truths(NamedTuple):
    """One true model, or many that differ in their values. Each asks the planner's question."""

    problem: Problem
    # A row for each truth of a table, and a name for each. Both are empty for a single truth.
    values: Mapping[str, np.ndarray]
    names: tuple[str, ...]
    # What the planner must be told of a true course.
    wanted: Wanted

    @classmethod
    def of(cls, planner: Problem, truth: object) -> "Truths":
        """The truths that `replan` was given, for a planner whose decisions are still open."""
        wanted = Wanted.by(spec_of(planner))
        if isinstance(truth, str | os.PathLike) and os.fspath(truth).lower().endswith(".toml"):
            truth = load(truth)  # type: ignore[arg-type]
        with located("truth"):
            if isinstance(truth, Problem):
                other = _asked_the_same(without_rules(truth), planner)
                return cls(other, {}, (), _available(wanted, planner, other))
            if truth is None or _is_one_scenario(planner, truth):
                return cls(_with_values(planner, truth or {}), {}, (), wanted)  # type: ignore[arg-type]
        # This loads pandas.
        from ..scenarios import scenario_rows

        with located("truth"):
            rows = scenario_rows(planner, truth)  # type: ignore[arg-type]
            require_same_intervals(planner.set(take(rows.values, 0)), planner)
        return cls(planner, rows.values, rows.names, wanted)

    @property
    def rows(self) -> tuple[int, ...]:
        """The leading axis of what belongs to each truth, which a single truth does not have."""
        return (len(self.names),) if self.names else ()

    def decided(self, decisions: Mapping[str, np.ndarray]) -> "Truths":
        """The truths once the planner's decisions are made."""
        problem = self.problem.set(decisions) if decisions else self.problem
        return self._replace(problem=without_decisions(problem))

    def one(self, index: tuple[int, ...]) -> Problem:
        """The problem of one truth."""
        return self.problem.set(take(self.values, index)) if index else self.problem

    def share_limits_with(self, planner: Problem) -> bool:
        """Whether the limits that hold once read no value in which some truth differs."""
        spec = spec_of(planner)
        if spec != spec_of(self.problem):
            return False
        read = names_read(
            planner, [each.formula for each in spec.constraints.values() if each.once]
        )
        ours = planner.parameters
        theirs = self.problem.parameters
        is_varied = any(name.partition("[")[0] in read for name in self.values)
        return not is_varied and all(
            spec.parameters[name] is None and np.array_equal(ours[name], theirs[name])
            for name in read & ours.keys()
        )

    def follow(self, controls: np.ndarray, until: float, backend: Preference) -> Standing:
        """Each truth's course up to a time, under its own control for each interval."""
        case = Case(schedule=on_intervals(self.problem, controls), values=self.values)
        is_batch = bool(self.names)
        return follow(
            self.problem, case, until, wanted=self.wanted, is_batch=is_batch, backend=backend
        )


def _is_one_scenario(planner: Problem, truth: object) -> bool:
    """Whether it is a mapping with no more than one value for each name."""
    if not isinstance(truth, Mapping):
        return False

    def is_one(name: object, value: object) -> bool:
        if not (isinstance(value, list | tuple) or hasattr(value, "shape")) or not np.ndim(value):  # type: ignore[arg-type]
            return True
        spec = spec_of(planner)
        is_known = str(name).partition("[")[0] in (*spec.parameters, *spec.compartments)
        return is_known and np.shape(value) == np.shape(value_of(planner, str(name)))  # type: ignore[arg-type]

    return all(is_one(name, value) for name, value in truth.items())


def _with_values(planner: Problem, values: Mapping[str, object]) -> Problem:
    for name in values:
        if str(name).partition("[")[0] in spec_of(planner).decisions:
            raise InputError(f"'{name}' is a decision, which the planner makes", "Leave it out.")
    problem = planner.set(values)  # type: ignore[arg-type]
    require_same_intervals(problem, planner)
    return problem


def require_same_intervals(problem: Problem, planner: Problem) -> None:
    """Refuse values that change the horizon or its intervals."""
    if problem.intervals != planner.intervals or problem.horizon != planner.horizon:
        raise InputError(
            "it changes the horizon or the intervals, which all the plans share",
            "Change them in the problem itself.",
        )


def _asked_the_same(truth: Problem, planner: Problem) -> Problem:
    """The true model with the planner's horizon, intervals, objective, limits and outcomes."""
    own = spec_of(truth)
    asked = spec_of(planner)
    if own == asked and (origin_of(truth) is None) == (origin_of(planner) is None):
        require_same_intervals(truth, planner)
        if dynamics.start_time(truth) != dynamics.start_time(planner):
            raise InputError("it starts at another time than the problem", "Use the same time.")
        return truth
    require_whole(truth, "a true model of another structure")
    require_whole(planner, "a true model of another structure")
    if own.control_layout != asked.control_layout:
        raise InputError(
            f"its controls, {own.columns(own.control_layout)}, are not those of the problem, "
            f"{asked.columns(asked.control_layout)}",
            "List the same controls, in the same order.",
        )
    for name in asked.decisions.keys() - {*own.parameters, *own.compartments}:
        raise InputError(f"it has no value '{name}', which the problem decides", "Add it.")
    own = spec_of(as_written(truth))
    asked = spec_of(as_written(planner))
    results = [asked.objective, *asked.outcomes.values()]
    results += [each.formula for each in asked.constraints.values()]
    taken = {*own.initial, *own.parameters, *own.controls, *own.formulas, *own.events}
    # The question may need weights and definitions that the true model has no use for.
    definitions: dict[str, Formula] = {}
    waiting = [name for formula in results if formula for name in formula.names]
    while waiting:
        if (name := waiting.pop()) in asked.definitions and name not in {*taken, *definitions}:
            definitions[name] = asked.definitions[name]
            waiting += definitions[name].names
    added = [name for name in asked.parameters if name not in taken]
    spec = dataclasses.replace(
        own,
        horizon=None,
        intervals=asked.intervals,
        objective=asked.objective,
        maximize=asked.maximize,
        outcomes=asked.outcomes,
        constraints={
            name: Constraint(each.formula, "", once=False, swapped=False)
            for name, each in asked.constraints.items()
        },
        parameters=own.parameters | {name: asked.parameters[name] for name in added},
        definitions=own.definitions | definitions,
        labels={},
        estimate={},
        observe={},
        priors={},
        decisions={},
    )
    parameters = {name: planner._parameters[name] for name in added}
    posed = replaced(
        truth,
        _spec=spec,
        _parameters=truth._parameters | parameters,
        _horizon=np.asarray(planner.horizon, float),
    )
    with dates.counted_by(asked.calendar), located("with the problem's objective and limits"):
        completed = validate.completed(posed)
    return replaced(posed, _spec=dataclasses.replace(completed, labels=asked.labels | own.labels))


def _available(wanted: Wanted, planner: Problem, truth: Problem) -> Wanted:
    """What the planner needs, once it is sure that the true model can tell it."""
    asked = spec_of(planner)
    own = spec_of(truth)
    for name, stages in asked.stages.items():
        if own.stages.get(name) != stages:
            raise InputError(
                f"the problem has {len(stages) + 1} stages of {name}, and the true model has not",
                "Give both the same stages, or the problem none.",
            )
    off = own.control_layout.unpack(dynamics.control_box(truth)[2])
    scope = dynamics.named_scope(truth, np.float64(0), dynamics.initial_values(truth) | off)
    for name in asked.compartments:
        if name not in own.initial and name not in own.definitions:
            raise InputError(
                f"it has no compartment or definition '{name}', so the planner cannot be told it",
                f'Add one, as in {name} = "A + B" under [definitions].',
            )
        if (shape := np.shape(scope[name])) != asked.state_layout.shape(name):
            raise InputError(
                f"its {name} is {describe(shape)}, and the problem's is "
                f"{describe(asked.state_layout.shape(name))}",
                f"Rename it, and give {name} under [definitions] in the problem's shape.",
            )
    for name in asked.events.keys() - own.events.keys():
        raise InputError(f"it has no event '{name}', whose total the planner keeps", "Add it.")
    return wanted
