"""Steps by `diffrax.diffeqsolve`: any of its solvers, differentiated by any of its adjoints."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from . import saltation, troughs
from .adaptive import Memory
from .peaks import raised
from .system import Moment, Step, System, Values


class DiffraxSteps(eqx.Module):
    """Adaptive steps, or without a `tolerance` one for each step of the mesh. The state is flat,
    and is NaN after a failure."""

    solver: diffrax.AbstractSolver
    tolerance: ArrayLike | None
    most_attempts: int = eqx.field(static=True)
    watch: Callable[[Moment], PyTree] = eqx.field(static=True, default=lambda moment: ())
    adjoint: diffrax.AbstractAdjoint | None = None

    def init(self, system: System, y: Values, step: Step) -> Memory:
        shapes = jax.eval_shape(lambda: self.watch(system.moment(step.start, y, step)))
        lowest = jax.tree.map(lambda each: jnp.full(each.shape, -jnp.inf, float), shapes)
        return Memory(lowest, jnp.zeros(()), troughs.smallest_size(system))

    def cross(self, system: System, y: Values, step: Step, memory: Memory) -> tuple[Values, Memory]:
        controller: diffrax.AbstractStepSizeController = diffrax.ConstantStepSize()
        if self.tolerance is not None:
            relative = jnp.maximum(self.tolerance, 20 * jnp.finfo(memory.smallest.dtype).eps)
            absolute = troughs.absolute_tolerance(system, y, step, memory.smallest, relative)
            controller = diffrax.PIDController(relative, jnp.asarray(absolute))
        run = diffrax.diffeqsolve(
            diffrax.ODETerm(_field),
            _Watchful(self.solver, self.watch),
            0.0,
            jnp.where(jnp.isfinite(jnp.asarray(y)).all(), 1.0, 0.0),
            1.0,
            y,
            (system, step),
            saveat=diffrax.SaveAt(t1=True, solver_state=True),
            stepsize_controller=controller,
            adjoint=self.adjoint or diffrax.RecursiveCheckpointAdjoint(checkpoints=12),
            max_steps=1 if self.tolerance is None else self.most_attempts,
            throw=False,
        )
        y = jnp.where(run.result == diffrax.RESULTS.successful, run.ys[0], jnp.nan)
        peaks = jax.tree.map(jnp.maximum, memory.peaks, run.solver_state[1])
        return y, memory._replace(peaks=peaks)


# Each step of the mesh is mapped to [0, 1], which makes its ends differentiable.
def _field(share: ArrayLike, y: Array, args: tuple[System, Step]) -> Array:
    system, step = args
    span = step.end - step.start
    return span * jnp.asarray(system.field(step.start + share * span, y, step))


class _Watchful(diffrax.AbstractWrappedSolver):
    """A solver that keeps, in its state, the maximum of what is watched, and whose derivatives
    take account of jumps."""

    solver: diffrax.AbstractSolver  # type: ignore[misc]
    watch: Callable[[Moment], PyTree] = eqx.field(static=True)

    @property
    def term_structure(self) -> Any:
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:  # type: ignore[override]
        return self.solver.interpolation_cls

    @property
    def root_finder(self) -> Any:
        # Diffrax looks here to give an implicit solver its tolerances.
        return self.solver.root_finder  # type: ignore[attr-defined]

    def order(self, terms: PyTree) -> int | None:
        return self.solver.order(terms)

    def error_order(self, terms: PyTree) -> PyTree:
        return self.solver.error_order(terms)

    def func(self, terms: PyTree, t0: PyTree, y0: PyTree, args: PyTree) -> PyTree:
        return self.solver.func(terms, t0, y0, args)

    def _watched(self, share: Array, y: Array, args: tuple[System, Step]) -> PyTree:
        system, step = args
        t = step.inside(step.start + share * (step.end - step.start))
        return jax.tree.map(lambda x: jnp.asarray(x, float), self.watch(system.moment(t, y, step)))

    def init(self, terms: PyTree, t0: PyTree, t1: PyTree, y0: PyTree, args: PyTree) -> PyTree:
        return self.solver.init(terms, t0, t1, y0, args), self._watched(t0, y0, args)

    def step(
        self,
        terms: PyTree,
        t0: PyTree,
        t1: PyTree,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: PyTree,
    ) -> PyTree:
        (inner, peaks), (system, step) = solver_state, args
        # A slope kept from the step before would lack the correction below.
        made_jump = True if system.may_switch and inner is not None else made_jump
        y1, error, dense, inner, result = self.solver.step(
            terms, t0, t1, y0, args, inner, made_jump
        )
        state_at = self.interpolation_cls(t0=t0, t1=t1, **dense).evaluate
        half = (t0 + t1) / 2
        samples = (
            self._watched(t, y, args) for t, y in ((t0, y0), (half, state_at(half)), (t1, y1))
        )
        peaks = raised(peaks, *samples)
        if system.may_switch:
            end = y1
            y1 += saltation.correction(
                system, step, t0, t1, lambda t: jnp.where(t < t1, state_at(t), end)
            )
        return y1, error, dense, (inner, peaks), result
