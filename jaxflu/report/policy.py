"""A policy in plain words."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from ..control.solution import Solution
from ..model import dynamics
from ..model.problem import Problem, spec_of
from ..model.rules.wording import rule_in_words
from .wording import listed, moment, named, number

# A control within this share of its greatest swing from a value is said to be at that value.
_NEAR = 0.01
# A phase shorter than this share of the horizon is only the step between two others.
_BRIEF = 0.015
_MOST_PHASES = 6
_MOST_STEPS = 14
_MOST_GROUPS = 4


class _Phase(NamedTuple):
    """The intervals from `first` up to `end`, and the value that holds there, or else NaN."""

    first: int
    end: int
    level: float


def policy_in_words(solution: Solution) -> list[str]:
    """A sentence for each decision and each control."""
    problem = solution.problem
    spec = spec_of(problem)
    sentences = decisions_in_words(problem, solution.decisions)
    boxes = list(map(spec.control_layout.unpack, dynamics.control_box(problem)))
    ts = np.asarray(solution.ts)
    for name, series in solution.controls.items():
        if name in spec.rules:
            sentences.append(_under_rule(solution, name))
            continue
        values = np.asarray(series)[:-1].reshape(len(ts) - 1, -1)
        lower, upper, off = (np.ravel(box[name]) for box in boxes)
        entries = [each.removeprefix(name) for each in spec.entry_names(name, series.shape[1:])]
        if len(entries) > _MOST_GROUPS:
            sentences.append(_across_groups(problem, name, ts, values, entries))
            continue
        for index, entry in enumerate(entries):
            course = _course(
                problem, name, ts, values[:, index], (off[index], upper[index], lower[index])
            )
            group = f", for {entry[1:-1]}," if entry else ""
            sentences.append(f"{named(problem, name)}{group} is {course}.")
    return sentences


def decisions_in_words(problem: Problem, decisions: Mapping[str, ArrayLike]) -> list[str]:
    """A sentence for each decision."""
    return [
        f"Set {named(problem, name)} to {listed([number(each) for each in np.ravel(value)])}."
        for name, value in decisions.items()
    ]


def _under_rule(solution: Solution, name: str) -> str:
    problem = solution.problem
    text = f"{named(problem, name)} {rule_in_words(problem, name, number)}"
    times = solution.switches.get(name)
    if times is None or times.ndim > 1:
        return text
    if not 0 < len(times) <= _MOST_STEPS:
        return f"{text} It switches {len(times)} times."
    return f"{text} It switches at {listed([moment(problem, time) for time in times])}."


def _across_groups(
    problem: Problem, name: str, ts: np.ndarray, values: np.ndarray, entries: list[str]
) -> str:
    by_time = values.mean(axis=1)
    by_group = values.mean(axis=0)
    return (
        f"{named(problem, name)} is set for each of {len(entries)} groups. Its mean over them is "
        f"greatest, at {number(by_time.max(), 3)}, at {moment(problem, ts[by_time.argmax()])}. Its "
        f"mean over time runs from {number(by_group.min(), 3)} to {number(by_group.max(), 3)}, "
        f"for {entries[by_group.argmax()][1:-1]}."
    )


def _course(
    problem: Problem, name: str, ts: np.ndarray, values: np.ndarray, marks: tuple[float, ...]
) -> str:
    """`marks` are the values worth naming: off, the upper bound and the lower one."""
    off, upper, lower = marks
    width = upper - lower if np.isfinite(upper - lower) else 1.0
    near = max(_NEAR * np.abs(values - off).max(), 1e-6 * width)
    if has_levels := spec_of(problem).controls[name].levels:
        phases = _phases(values, shortest=0)
    else:
        levels = np.select([np.abs(values - mark) <= near for mark in marks], marks, np.nan)
        phases = _phases(levels, shortest=_BRIEF * len(values))

    def state(phase: _Phase) -> str:
        part = values[phase.first : phase.end]
        if phase.level == off:
            return "off"
        if phase.level in (upper, lower):
            return (
                f"at its {'greatest' if phase.level == upper else 'least'} ({number(phase.level)})"
            )
        if np.ptp(part) <= near:
            return f"at {number(part.mean(), 3)}"
        first, last = (number(0.0 if abs(x) < near else x, 2) for x in (part[0], part[-1]))
        if part.max() <= part[0] + near and part.min() >= part[-1] - near:
            return f"falling from {first} to {last}"
        if part.min() >= part[0] - near and part.max() <= part[-1] + near:
            return f"rising from {first} to {last}"
        top = moment(problem, ts[phase.first + part.argmax()])
        return f"varying, with a high of {number(part.max(), 2)} at {top},"

    if len(phases) > (_MOST_STEPS if has_levels else _MOST_PHASES):
        return (
            f"{state(_Phase(0, len(values), np.nan))} and has a mean of {number(values.mean(), 3)}"
        )
    if len(phases) == 1:
        return f"{state(phases[0])} throughout"
    parts = [f"{state(each)} until {moment(problem, ts[each.end])}" for each in phases[:-1]]
    return f"{', then '.join(parts)}, and then {state(phases[-1])} to the end"


def _phases(levels: np.ndarray, shortest: float) -> list[_Phase]:
    """Runs of equal levels. A brief run is joined to a neighbour, unless it is a pulse between two
    others that hold a level."""
    runs = []
    first = 0
    for _, equal in itertools.groupby(levels, key=str):
        runs.append(_Phase(first, first + len(list(equal)), levels[first]))
        first = runs[-1].end
    is_long = [run.end - run.first > shortest for run in runs]
    drifts = [long and np.isnan(run.level) for run, long in zip(runs, is_long, strict=True)]
    phases: list[_Phase] = []
    for index, run in enumerate(runs):
        level = run.level
        if not is_long[index] and any(drifts[max(index - 1, 0) : index + 2]):
            level = np.nan
        elif not is_long[index] and np.isnan(level) and len(runs) > 1:
            level = phases[-1].level if phases else runs[1].level
        if phases and str(level) == str(phases[-1].level):
            phases[-1] = phases[-1]._replace(end=run.end)
        else:
            phases.append(run._replace(level=level))
    return phases
