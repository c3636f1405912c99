"""Numbers, names and formulas in plain words."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike

from ..model import dates
from ..model.lowering.totals import as_written
from ..model.parser import Node
from ..model.problem import Problem, spec_of
from ..model.spec import Spec

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_TOTALS = {
    "integral": "the total of {} over time",
    "final": "the final value of {}",
    "peak": "the peak of {}",
    "eventual": "the value at which {} comes to rest",
}
_MOST_LISTED = 8


def number(value: ArrayLike | None, digits: int = 4) -> str:
    """Rounded, with separators for thousands, and a power of ten only if it is extreme."""
    x = float(np.asarray(value, float))
    if not math.isfinite(x):
        return "not a number" if math.isnan(x) else "infinity" if x > 0 else "−infinity"
    rounded = float(f"{x:.{digits}g}")
    if rounded == 0:
        return "0"
    if 1e-4 <= abs(rounded) < 1e12:
        decimals = max(0, digits - 1 - math.floor(math.log10(abs(rounded))))
        text = f"{x:,.{decimals}f}" if abs(x) < 1e6 else f"{rounded:,.0f}"
        text = text.rstrip("0").rstrip(".") if "." in text else text
    else:
        mantissa, _, exponent = f"{rounded:.{digits - 1}e}".partition("e")
        power = str(int(exponent)).translate(_SUPERSCRIPTS)
        text = f"{mantissa.rstrip('0').rstrip('.')}×10{power}"
    return text.replace("-", "−")


def percentage(share: float) -> str:
    """With the digits that tell it from 100%."""
    is_nearly_all = 0.99 < share < 1
    digits = (
        min(7, 1 + math.ceil(-math.log10(1 - share))) if is_nearly_all else 2 if share < 1 else 3
    )
    return f"{number(100 * share, digits)}%"


def change(new: float, old: float) -> str:
    """Such as "25% lower"; or nothing, where a share would not mean much."""
    if not (math.isfinite(new) and math.isfinite(old)):
        return ""
    if abs(new - old) <= 1e-6 * abs(old):
        return "the same"
    if old == 0 or new * old < 0:
        return ""
    if abs(new) > 10 * abs(old):
        return f"{number(new / old, 2)} times as much"
    return f"{percentage(abs(new - old) / abs(old))} {'lower' if new < old else 'higher'}"


def listed(items: Sequence[str]) -> str:
    """ "a, b and c"."""
    if len(items) > _MOST_LISTED:
        items = [*items[: _MOST_LISTED - 2], f"{len(items) - _MOST_LISTED + 2} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def named(problem: Problem, name: str) -> str:
    """A name within a sentence: its label in quotes if it has one."""
    label = spec_of(problem).labels.get(name)
    if label:
        return f"“{label}” ({name})"
    return f"the flow “{name}”" if name in spec_of(problem).flows else name


def moment(problem: Problem, t: float) -> str:
    """Such as "day 14", or a date if the problem has a calendar."""
    if calendar := spec_of(problem).calendar:
        date = calendar.dates(t).astype("datetime64[D]").item()
        if calendar.days >= 1:
            return f"{date.day} {date:%B %Y}"
    unit = spec_of(problem).time_unit.strip().lower()
    is_common = unit.removesuffix("s") in ("hour", "day", "week", "month", "year")
    return f"{unit.removesuffix('s') if is_common else 'time'} {number(t, 3)}"


def duration(problem: Problem) -> str:
    """Such as "100 days"."""
    return f"{number(problem.horizon)} {spec_of(problem).time_unit or 'units of time'}"


def in_words(problem: Problem, node: Node) -> str | None:
    """A formula that is a number, a name or one total of such; or else None."""
    spec = spec_of(problem)
    if node.kind == "number":
        return number(node.value, 7)
    if node.kind == "name":
        value = problem.parameters.get(node.value)
        is_given = value is not None and np.shape(value) == () and node.value not in spec.decisions
        return f"{number(value, 7)} ({node.value})" if is_given else named(problem, node.value)
    if node.kind == "chain" and set(node.value) == {"+"}:
        terms = [in_words(problem, each) for each in node.args]
        return f"the sum of {listed([x for x in terms if x])}" if all(terms) else None
    if node[:2] in (("call", "at"), ("call", "per")):
        first, second = (in_words(problem, each) for each in node.args)
        if node.value == "per":
            unit = spec.time_unit or "units of time"
            return first and second and f"the total of {second} in each {first} {unit}"
        time = node.args[1]
        when = moment(problem, time.value) if time.kind == "number" else second
        return first and when and f"the value of {first} at {when}"
    if node.kind != "call" or node.value not in ("sum", *_TOTALS):
        return None
    if (inner := in_words(problem, node.args[0])) is None:
        return None
    return (
        f"{inner} in all groups together"
        if node.value == "sum"
        else _TOTALS[node.value].format(inner)
    )


def _as_written(problem: Problem) -> Spec:
    with dates.counted_by(spec_of(problem).calendar):
        return spec_of(as_written(problem))


def objective_in_words(problem: Problem) -> str:
    spec = _as_written(problem)
    assert spec.objective is not None
    for name, outcome in spec.outcomes.items():
        if outcome == spec.objective:
            return f"the outcome {named(problem, name)}"
    if spec.objective.tree is None:
        return "the objective"
    if words := in_words(problem, spec.objective.tree):
        return words
    written = spec.objective.names
    results = [n for n in written if n in (*spec.initial, *spec.formulas, *spec.events)]
    efforts = [n for n in written if n in (*spec.controls, *spec.decisions)]
    kind = "a benefit" if spec.maximize else "a cost"
    sides = [listed([named(problem, name) for name in results]), listed(efforts)]
    if all(sides):
        return f"{kind} that combines {sides[0]} with the use of {sides[1]}"
    return f"{kind} that depends on {''.join(sides)}" if any(sides) else kind


def constraint_in_words(problem: Problem, name: str) -> str:
    constraint = _as_written(problem).constraints[name]
    tree = constraint.formula.tree
    when = "" if constraint.once else " at all times"
    if chance := spec_of(problem).chances.get(name):
        when += f", with a chance of at least {percentage(chance)}"
    sides = [in_words(problem, side) for side in tree.args] if tree else [None]
    if not all(sides):
        return f"{constraint.formula.source} must hold{when}."
    value, limit = reversed(sides) if constraint.swapped else sides
    relation = {"<=": "at most", ">=": "at least", "==": "exactly"}[constraint.sense]
    sentence = f"{value} must be {relation} {limit}{when}."
    return capitalised(sentence) if sentence.startswith("the ") else sentence
