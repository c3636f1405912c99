"""Quick runs without checks, for the many trials of a search and the steps of a training."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..model.problem import Problem, spec_of
from ..model.schedule import Schedule
from .adaptive import Memory
from .integrator import Integrator
from .march import march
from .mesh import nodes
from .peaks import hermite, raised
from .runge_kutta import CLASSICAL, take_step
from .runs import Extremes, scheduled_mesh, scheduled_steps, simulation_of
from .simulation import Simulation
from .system import Moment, Operands, Step, System, Values


class WatchedSteps(eqx.Module):
    """Crosses each step of the mesh in `count` steps of RK4, and follows the peaks on the way.

    A traced `count` lets one compilation serve every step size, but has no reverse mode.
    """

    count: ArrayLike
    watch: Callable[[Moment], PyTree] = eqx.field(static=True)

    def init(self, system: System, y: Values, step: Step) -> Memory:
        return Memory.at_start(system, y, step, self.watch)

    def cross(self, system: System, y: Values, step: Step, memory: Memory) -> tuple[Values, Memory]:
        length = (step.end - step.start) / self.count

        def field(t: ArrayLike, y: Values) -> Values:
            return system.field(t, y, step)

        def part(index: Array, carry: tuple[Values, PyTree]) -> tuple[Values, PyTree]:
            y, peaks = carry
            start = step.start + index * length
            moved = take_step(CLASSICAL, field, start, start + length, y)[0]
            slopes = field(start, y), field(start + length, moved)
            changes = jax.tree.map(lambda slope: length * slope, slopes)

            def state_at(share: float) -> Values:
                return jax.tree.map(lambda *ends: hermite(share, *ends), y, moved, *changes)

            def read(share: float, at: Values) -> PyTree:
                return system.reading(self.watch, start + share * length, at, step)

            return moved, raised(peaks, read, state_at, 0.0)[0]

        y, peaks = jax.lax.fori_loop(0, self.count, part, (y, memory.peaks))
        return y, memory._replace(peaks=peaks)


def rough_run(
    problem: Problem,
    schedule: Schedule,
    *,
    steps: int,
    substeps: ArrayLike,
    spare: int,
    is_differentiated: bool,
) -> Simulation:
    """A run on a mesh of so many regular `steps`, which is reported at its end alone."""
    spec = spec_of(problem)
    formulas = (*([spec.objective] if spec.objective else []), *spec.outcomes.values())
    system = System.of(problem, Operands(formulas), flat=False)
    times = nodes(problem, steps)
    peaks = Operands(formulas, "peak")
    mesh, places = scheduled_mesh(system, schedule, times, peaks, is_differentiated, unordered=0)
    stepper = WatchedSteps(substeps, Extremes(formulas))
    trajectory = march(system, stepper, scheduled_steps(system, schedule, mesh), spare=spare)
    last = jnp.asarray(places)[-1:]
    return simulation_of(system, Integrator(), schedule, formulas, trajectory, times[-1:], last)
