"""The multipliers of a warm start, in a form that one program can take with or without them."""

import jax
import numpy as np

from ..model import dynamics, functionals
from ..model.checks.common import at_once
from ..model.problem import Problem, spec_of
from ..runtime.memo import memoized
from .methods.interior import InteriorPoint
from .options import Inputs
from .plan import Plan


def with_room_for_multipliers(plan: Plan, problem: Problem, inputs: Inputs) -> Inputs:
    """The inputs with multipliers of one length, so that warm and cold starts share a program.

    The last entry is how many there are, or -1 if there are none. A program ignores them unless
    that is the number of its own constraints.
    """
    if not isinstance(plan.numerics.method, InteriorPoint) or plan.numerics.risk is not None:
        return inputs._replace(multipliers=None)
    resolution = plan.numerics.resolution
    always, once = memoized((_entries, spec_of(problem)), lambda: _entries(problem))
    room = 2 * always * problem.intervals * (resolution.substeps + resolution.spare) + once
    padded = np.zeros(room + 1)
    padded[-1] = -1
    if inputs.multipliers is not None and (count := len(inputs.multipliers)) <= room:
        padded[:count] = inputs.multipliers
        padded[-1] = count
    return inputs._replace(multipliers=padded)


def _entries(problem: Problem) -> tuple[int, int]:
    """At least as many as the limits have that hold at all times, and those that hold once."""
    spec = spec_of(problem)
    layout = spec.control_layout
    values = spec.state_layout.unpack(np.ones(spec.state_layout.size))
    values |= layout.unpack(np.ones(layout.size))
    scope = dynamics.named_scope(problem, np.float64(0), values)
    scope = scope.with_values(
        {name: np.ones(event.shape) for name, event in spec.readings.items()}  # type: ignore[arg-type]
    ).with_totals()
    sizes = {False: 2 * layout.size * any(c.rate for c in spec.controls.values()), True: 0}
    with np.errstate(all="ignore"), jax.debug_nans(False):
        for each in spec.constraints.values():
            sizes[each.once] += functionals.sides(each, scope.reducing(at_once))[0].size
        if spec.optimises_peak:
            formulas = [spec.objective, *(each.formula for each in spec.constraints.values())]
            sizes[False] += sum(map(np.size, functionals.operand_list(formulas, scope, "peak")))  # type: ignore[arg-type]
    return sizes[False], sizes[True]
