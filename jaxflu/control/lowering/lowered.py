"""The lowerings, in the order that they apply."""

from ...integrate.system import Moment, Operands, System
from ...model.problem import Problem, spec_of
from . import kinks, peak, rate
from .form import Form, as_written

_LOWERINGS = (peak.lower, rate.lower, kinks.lower)


def lowered(problem: Problem) -> Form:
    """The problem in the one form that the methods take."""
    form = as_written(spec_of(problem))
    example: Moment = System.bare(problem, Operands(())).example_moment()
    for lower in _LOWERINGS:
        form = lower(form, example)
    return form
