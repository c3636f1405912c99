"""Steps by `diffrax.diffeqsolve`: any of its solvers, differentiated by any of its adjoints."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..runtime.compat import computed_once
from . import checkpoints, saltation, troughs
from .adaptive import Memory
from .peaks import larger, raised
from .signals import limited_share, shortest_share
from .solvers import is_implicit, twice_differentiable
from .system import Moment, Step, System, Values

Shares: TypeAlias = Float[Array, " shares"] | None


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
        return self.cross_past(system, y, step, memory, None)[1:]

    def cross_past(
        self, system: System, y: Values, step: Step, memory: Memory, shares: Shares
    ) -> tuple[Values, Values, Memory]:
        """As `cross`, and before that the states at these shares of the step, one a row."""
        if not system.flat and is_implicit(self.solver):
            # Diffrax's root finders take a tolerance for each entry only if the state is one array.
            flat = dataclasses.replace(system, flat=True)
            passed, end, memory = self.cross_past(flat, system.joined(y), step, memory, shares)
            return passed if passed is None else flat.named(passed), flat.named(end), memory
        # After a failure, a step at rest stands in for the many that would fail too. Making the
        # span empty would do, but Diffrax checks a traced span by a call back to Python.
        is_alive = sum(jnp.sum(~jnp.isfinite(leaf)) for leaf in jax.tree.leaves(y)) == 0
        y = jax.tree.map(lambda leaf: jnp.where(is_alive, leaf, 0.0), y)
        controller: diffrax.AbstractStepSizeController = diffrax.ConstantStepSize()
        if self.tolerance is not None:
            relative = jnp.maximum(self.tolerance, 20 * jnp.finfo(memory.smallest.dtype).eps)
            absolute = troughs.absolute_tolerance(system, y, step, memory.smallest, relative)
            controller = _Controller(rtol=relative, atol=absolute, watch=self.watch)
        adjoint = self.adjoint or _ReverseMode()
        solver = self.solver
        if not isinstance(adjoint, _ReverseMode | diffrax.RecursiveCheckpointAdjoint):
            solver = twice_differentiable(solver)
        run = diffrax.diffeqsolve(
            diffrax.ODETerm(_field),
            _Watchful(solver, self.watch, self.corrects_jumps and system.may_switch),
            t0=0.0,
            t1=1.0,
            dt0=1.0,
            y0=y,
            args=_Crossing(
                system, step, jnp.asarray(is_alive), memory.peaks, self.tolerance, shares
            ),
            # Under vmap, saving the end would take a loop over the rows for each compartment.
            saveat=diffrax.SaveAt(solver_state=True),
            stepsize_controller=controller,
            adjoint=adjoint,
            max_steps=1 if self.tolerance is None else self.most_attempts,
            throw=False,
        )
        succeeded = is_alive & (run.result == diffrax.RESULTS.successful)
        found = run.solver_state[1:]
        passed, end, peaks = jax.tree.map(lambda x: jnp.where(succeeded, x, jnp.nan), found)
        return passed, end, memory._replace(peaks=peaks)


class _Crossing(NamedTuple):
    """The `args` of one `diffeqsolve`. Its time is the share of the mesh's step that has passed,
    which makes the step's ends differentiable."""

    system: System
    step: Step
    is_alive: Bool[Array, ""]
    # Those of the steps before.
    peaks: PyTree
    tolerance: ArrayLike | None
    # Where the state is wanted on the way.
    shares: Shares


def _field(share: ArrayLike, y: Values, args: _Crossing) -> Values:
    system, step, is_alive, *_ = args
    span = step.end - step.start
    rates = system.field(step.start + share * span, _stored(system, y, share), step)
    slopes = jax.tree.map(lambda rate: jnp.where(is_alive, span * rate, 0.0), rates)
    return _stored(system, slopes, share)


def _stored(system: System, values: PyTree, share: ArrayLike) -> PyTree:
    """The same values. XLA would compute the arrays of a state that is not flat for each use."""
    return values if system.flat else computed_once(values, share)


def _largest(errors: PyTree) -> Array:
    """The norm of an error. A mean would let many sound entries hide one that is not."""
    return functools.reduce(jnp.maximum, [jnp.abs(x).max() for x in jax.tree.leaves(errors)])


class _ReverseMode(diffrax.AbstractAdjoint):
    """Differentiates the steps themselves, as Diffrax's default does, by a loop that suits a
    `diffeqsolve` of one step or a few."""

    def loop(  # type: ignore[override]
        self, *, throw: bool, passed_solver_state: bool, passed_controller_state: bool, **rest: Any
    ) -> PyTree:
        # The inner loop would serve only times to save at.
        return self._loop(outer_while_loop=_through_steps, inner_while_loop=None, **rest)


def _through_steps(
    is_going: Callable, advance: Callable, first: PyTree, *, max_steps: int, buffers: Callable
) -> PyTree:
    def on_fixed_times(state: PyTree) -> PyTree:
        fixed = jax.lax.stop_gradient(state)
        return dataclasses.replace(fixed, y=state.y, solver_state=state.solver_state)

    last = checkpoints.while_loop(
        lambda state: is_going(state) & (state.num_steps < max_steps),
        lambda state: advance(on_fixed_times(state)),
        first,
        max_steps,
    )
    return on_fixed_times(last)


class _Controller(diffrax.AbstractAdaptiveStepSizeController):
    """Diffrax's `PIDController`, with an absolute tolerance for each entry of any state. Its steps
    are also short enough to follow the peaks, and to miss nothing that formulas do with time."""

    rtol: ArrayLike  # type: ignore[misc, assignment]
    atol: Values  # type: ignore[misc]
    watch: Callable[[Moment], PyTree] = eqx.field(static=True, kw_only=True)
    norm: Callable[[PyTree], Array] = _largest  # type: ignore[misc]
    # It is given each error as a share of what is allowed.
    _rule: ClassVar = diffrax.PIDController(rtol=0.0, atol=1.0, norm=jnp.abs)

    def wrap(self, direction: ArrayLike) -> "_Controller":
        return self

    def init(  # type: ignore[override]
        self,
        terms: PyTree,
        t0: Array,
        t1: Array,
        y0: Values,
        dt0: Array,
        args: _Crossing,
        *rest: PyTree,
    ) -> PyTree:
        end, state = self._rule.init(terms, t0, t1, y0, dt0, args, *rest)
        return self._limited(t0, end, y0, args), state

    def _limited(self, start: PyTree, end: PyTree, y: Values, args: _Crossing) -> Array:
        """The end of the next step, or an earlier one."""
        proposed = jnp.minimum(end, 1.0) - start
        share = limited_share(args.system, y, args.step, self.watch, start, proposed)
        return end if share is proposed else jnp.where(share < proposed, start + share, end)

    def adapt_step_size(
        self,
        t0: PyTree,
        t1: PyTree,
        y0: Values,
        y1_candidate: Values,
        args: PyTree,
        y_error: PyTree,
        error_order: PyTree,
        controller_state: PyTree,
    ) -> PyTree:
        def share(before: Array, after: Array, error: Array, absolute: Array) -> Array:
            return error / (absolute + self.rtol * larger(jnp.abs(after), jnp.abs(before)))

        errors, doubt = y_error
        error = self.norm(jax.tree.map(share, y0, y1_candidate, errors, self.atol))
        error = jnp.maximum(error, jnp.where(t1 - t0 > shortest_share(), doubt, 0.0))
        # An infinite error over an infinite state is NaN, and must shorten the step too.
        error = jnp.where(jnp.isnan(error), jnp.inf, error)
        error = computed_once(jax.lax.stop_gradient(error), t0)
        zero = jnp.zeros_like(error)
        keep, start, end, *rest = self._rule.adapt_step_size(
            t0, t1, zero, zero, args, error, error_order, controller_state
        )
        end = self._limited(start, end, y0, args)
        # XLA would else judge the step again for each array of the state.
        kept, start, end = computed_once((jnp.asarray(keep, float), start, end), t0)
        return kept > 0, start, end, *rest


class _Watchful(diffrax.AbstractWrappedSolver):
    """A solver that keeps, in its state, what it has passed, where it has come to, and the maximum
    of what is watched.

    Its error estimate comes with the doubt about that maximum. If it `corrects_jumps`, its
    derivatives take account of the jumps that no step of the mesh ends at.
    """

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
        system, step, *_ = args
        t = step.start + share * (step.end - step.start)
        return jax.tree.map(lambda x: jnp.asarray(x, float), system.reading(self.watch, t, y, step))

    def init(self, terms: PyTree, t0: PyTree, t1: PyTree, y0: PyTree, args: PyTree) -> PyTree:
        passed = None if args.shares is None else jax.vmap(lambda _: y0)(args.shares)
        return self.solver.init(terms, t0, t1, y0, args), passed, y0, args.peaks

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
        inner, passed, _, peaks = solver_state
        system, step, *_ = args
        # A slope kept from the step before would lack the correction below.
        made_jump = True if self.corrects_jumps and inner is not None else made_jump
        y1, error, dense, inner, result = self.solver.step(
            terms, t0, t1, y0, args, inner, made_jump
        )
        y1, error = (_stored(system, each, t1) for each in (y1, error))
        state_at = self.interpolation_cls(t0=t0, t1=t1, **dense).evaluate

        def part_way(part: float) -> Values:
            return y0 if part == 0 else y1 if part == 1 else state_at(t0 + part * (t1 - t0))

        def read(part: float, y: Values) -> PyTree:
            return self._watched(t0 + part * (t1 - t0), y, args)

        peaks, doubt = raised(
            peaks, read, part_way, 0.0 if args.tolerance is None else args.tolerance
        )
        if args.shares is not None:

            def reached(share: Array, known: Values) -> Values:
                # A later step writes over what lies beyond this one.
                here = state_at(jnp.where(share < t0, t0, jnp.where(share > t1, t1, share)))
                return jax.tree.map(functools.partial(jnp.where, share < t0), known, here)

            passed = jax.vmap(reached)(args.shares, passed)
        if self.corrects_jumps:
            end = y1
            y1 += saltation.correction(
                system, step, t0, t1, lambda t: jnp.where(t < t1, state_at(t), end)
            )
        return y1, (error, doubt), dense, (inner, passed, y1, peaks), result
