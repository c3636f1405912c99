"""Steps without error control, which can be differentiated in any mode and to any order."""

import functools

import equinox as eqx
import jax
from jaxtyping import ArrayLike

from .runge_kutta import Solver, Time, take_step
from .system import Step, System, Values, traced_once


class FixedSteps(eqx.Module):
    """Crosses each step of the mesh in `count` equal steps of the solver.

    A traced `count` lets one compilation serve every step size, but only in forward mode.
    """

    solver: Solver = eqx.field(static=True)
    count: ArrayLike | None = None

    def init(self, system: System, y: Values, step: Step) -> None:
        return None

    def cross(self, system: System, y: Values, step: Step, memory: None) -> tuple[Values, None]:
        if self.count is None:
            return _between(system, self.solver, y, step, step.start, step.end), None
        length = (step.end - step.start) / self.count

        def part(index: ArrayLike, y: Values) -> Values:
            start = step.start + index * length
            return _between(system, self.solver, y, step, start, start + length)

        return jax.lax.fori_loop(0, self.count, part, y), None


@functools.partial(traced_once, static=(1,))
def _between(
    system: System, solver: Solver, y: Values, step: Step, start: Time, end: Time
) -> Values:
    return take_step(solver, lambda t, y: system.field(t, y, step), start, end, y)[0]
