"""A rule in plain words."""

from collections.abc import Callable

import numpy as np

from ...errors import shorten
from .. import dynamics
from ..base import ProblemData
from ..formula import Formula

_MOST_NUMBERS = 12


def rule_in_words(
    problem: ProblemData, name: str, number: Callable[[float], str] | None = None
) -> str:
    """What follows the control's name in a sentence.

    With `number`, which writes one, a part that reads only parameters is given by its value.
    """
    rule = problem._spec.rules[name]
    if isinstance(rule, Formula):
        return f"follows the rule {_written(rule.source)}, cut to its bounds."

    def part(formula: Formula) -> str:
        if number is not None:
            try:
                values = np.ravel(formula(dynamics.parameter_scope(problem)))
            except ValueError:
                # It changes with time.
                return _written(formula.source)
            if len(values) <= _MOST_NUMBERS:
                return _written(tuple(map(number, values)))
        return _written(formula.source)

    unit = f" {problem._spec.time_unit}" if problem._spec.time_unit else ""
    looks = f"every {part(rule.review)}{unit}" if rule.review else "all the time"
    hold = f" After a change it waits for {part(rule.hold)}{unit}." if rule.hold else ""
    return (
        f"steps between {part(rule.values)}, from the first. It looks at "
        f"{_written(rule.watch.source)} {looks}, steps up once that has reached {part(rule.on)}, "
        f"and steps down under {part(rule.off or rule.on)}.{hold}"
    )


def _written(source: object) -> str:
    if callable(source):
        return "a Python function"
    if not isinstance(source, tuple):
        return shorten(source, 200)
    *others, last = map(_written, source)
    return f"{', '.join(others)} and {last}" if others else last
