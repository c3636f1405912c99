"""Steps by `diffrax.diffeqsolve`: any of its solvers, differentiated by any of its adjoints."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, PyTree

from ..model.base import replaced
from . import saltation, troughs
from .adaptive import Memory
from .peaks import raised
from .solvers import twice_differentiable
from .system import Moment, Step, System, Values


class DiffraxSteps(eqx.Module):
    """Adaptive steps, or without a `tolerance` one for each step of the mesh.

    The state is NaN from the first step of the mesh that needs more than `most_attempts`.
    """

    solver: diffrax.AbstractSolver
    tolerance: ArrayLike | None
    most_attempts: int = eqx.field(static=True)
    watch: Callable[[Moment], PyTree] = eqx.field(static=True, default=lambda moment: ())
    adjoint: diffrax.AbstractAdjoint | None = None
    # Whether derivatives take account of jumps whose times depend on the state.
    corrects_jumps: bool = eqx.field(static=True, default=True)

    def init(self, system: System, y: Values, step: Step) -> Memory:
        return Memory.at_start(system, y, step, self.watch)

    def cross(self, system: System, y: Values, step: Step, memory: Memory) -> tuple[Values, Memory]:
        # Diffrax's tolerances take the state as one vector.
        joined = replaced(system, flat=True)
        start = system.joined(y)
        # After a failure, a step at rest stands in for the many that would fail too. Making the
        # span empty would do, but Diffrax checks a traced span by a call back to Python.
        is_alive = jnp.isfinite(start).all()
        start = jnp.where(is_alive, start, 0.0)
        controller: diffrax.AbstractStepSizeController = diffrax.ConstantStepSize()
        if self.tolerance is not None:
            relative = jnp.maximum(self.tolerance, 20 * jnp.finfo(memory.smallest.dtype).eps)
            absolute = troughs.absolute_tolerance(joined, start, step, memory.smallest, relative)
            controller = diffrax.PIDController(rtol=relative, atol=absolute, norm=_largest)
        adjoint = self.adjoint or diffrax.RecursiveCheckpointAdjoint(checkpoints=12)
        solver = self.solver
        if not isinstance(adjoint, diffrax.RecursiveCheckpointAdjoint):
            solver = twice_differentiable(solver)
        run = diffrax.diffeqsolve(
            diffrax.ODETerm(_field),
            _Watchful(solver, self.watch, self.corrects_jumps and system.may_switch),
            t0=0.0,
            t1=1.0,
            dt0=1.0,
            y0=start,
            args=_Crossing(joined, step, is_alive),
            saveat=diffrax.SaveAt(t1=True, solver_state=True),
            stepsize_controller=controller,
            adjoint=adjoint,
            max_steps=1 if self.tolerance is None else self.most_attempts,
            throw=False,
        )
        succeeded = is_alive & (run.result == diffrax.RESULTS.successful)
        peaks = jax.tree.map(jnp.maximum, memory.peaks, run.solver_state[1])
        end, peaks = jax.tree.map(lambda x: jnp.where(succeeded, x, jnp.nan), (run.ys[0], peaks))
        return end if system.flat else joined.named(end), memory._replace(peaks=peaks)


class _Crossing(NamedTuple):
    """The `args` of one `diffeqsolve`. Its time is the share of the mesh's step that has passed,
    which makes the step's ends differentiable."""

    system: System
    step: Step
    is_alive: Bool[Array, ""]


def _field(share: ArrayLike, y: Array, args: _Crossing) -> Array:
    span = args.step.end - args.step.start
    rates = args.system.field(args.step.start + share * span, y, args.step)
    return jnp.where(args.is_alive, span * rates, 0.0)


def _largest(errors: PyTree) -> Array:
    """The norm of an error. A mean would let many sound entries hide one that is not."""
    return jnp.max(jnp.abs(ravel_pytree(errors)[0]))


class _Watchful(diffrax.AbstractWrappedSolver):
    """A solver that keeps, in its state, the maximum of what is watched. If it `corrects_jumps`,
    its derivatives take account of jumps whose times depend on the state."""

    solver: diffrax.AbstractSolver  # type: ignore[misc]
    watch: Callable[[Moment], PyTree] = eqx.field(static=True)
    corrects_jumps: bool = eqx.field(static=True)
    # Diffrax's adjoints would set this in a Runge-Kutta solver, and cannot reach a wrapped one.
    scan_kind: ClassVar[str] = "set in the wrapped solver"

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

    def _watched(self, share: Array, y: Array, args: _Crossing) -> PyTree:
        system, step, _ = args
        t = step.start + share * (step.end - step.start)
        return jax.tree.map(lambda x: jnp.asarray(x, float), system.reading(self.watch, t, y, step))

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
        inner, peaks = solver_state
        system, step, _ = args
        # A slope kept from the step before would lack the correction below.
        made_jump = True if self.corrects_jumps and inner is not None else made_jump
        y1, error, dense, inner, result = self.solver.step(
            terms, t0, t1, y0, args, inner, made_jump
        )
        state_at = self.interpolation_cls(t0=t0, t1=t1, **dense).evaluate
        half = (t0 + t1) / 2
        samples = (
            self._watched(t, y, args) for t, y in ((t0, y0), (half, state_at(half)), (t1, y1))
        )
        peaks = raised(peaks, *samples)
        if self.corrects_jumps:
            end = y1
            y1 += saltation.correction(
                system, step, t0, t1, lambda t: jnp.where(t < t1, state_at(t), end)
            )
        return y1, error, dense, (inner, peaks), result
