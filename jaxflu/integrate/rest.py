"""Where a model comes to rest if it runs on after the horizon with its controls off."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, PyTree

from ..errors import InputError
from ..model.rules.feedback import without_rules
from .integrator import Integrator
from .jumps import find_jumps
from .signals import Signals, may_read_time
from .switches import MOVING, TIMED
from .system import Moment, Operands, Step, System, Values
from .undefined import unseen

_TOLERANCE = 1e-11
# At rest, nothing would change by more than this share if the run went on for as long again.
_STILL = 1e-9
_GROWTH = 1.25
_MOST_WINDOWS = 200
_MOST_ATTEMPTS = 5000
# Rates that read the time may hold a daily cycle, which has to be followed for years.
_ATTEMPTS_WITH_TIME = 200_000
# With such rates the quiet must last this many times as long as they take to run their course.
_QUIET_REPEATS = 4
_UNSEEN_SHARE = 1e-3
# As a multiple of the present time.
_FAR_FUTURE = 1e6


def at_rest(system: System, integrator: Integrator, y: Values) -> Moment:
    """The moment of rest after the final state `y`. Its state is NaN if there is none."""
    if system.spec.lags:
        raise InputError("eventual(...) cannot be combined with lag(...)", "Use final(...).")
    plain = System.of(without_rules(system.problem), Operands(()))
    leaves, structure = jax.tree.flatten((plain, plain.state(system.named(y))))

    def settled(*leaves: Array) -> tuple[Array, Array, Array]:
        return _run_on(integrator._replace(solver=None), *jax.tree.unflatten(structure, leaves))

    t, state, switched = _by_forward_mode(settled)(*map(jnp.asarray, leaves))
    if plain.may_switch:
        state += sum(unseen(jnp.asarray(leaf, float), switched > 0) for leaf in leaves)
    return plain.moment(t, state, Step(t, t, plain.off()))


class _Progress(NamedTuple):
    """How far the run after the horizon has come. It goes on in ever longer windows of time."""

    t: Array
    y: Array
    windows: ArrayLike
    next_length: Array
    # The largest that each compartment has been.
    sizes: Array
    memory: PyTree
    # Since when nothing has changed.
    quiet_since: Array
    is_resting: Array
    # Whether a jump was passed that no step ended at.
    has_switched: Array


@eqx.filter_jit
def _run_on(integrator: Integrator, system: System, y: Array) -> tuple[Array, Array, Array]:
    """The time and the state at rest, and 1 if a jump was passed that no step ended at."""
    horizon = jnp.asarray(system.problem.horizon, float)
    attempts = _ATTEMPTS_WITH_TIME if may_read_time(system) else _MOST_ATTEMPTS
    stepper = integrator.adaptive_stepper(_TOLERANCE, attempts)
    off = system.off()
    jumps = find_jumps(system, None)
    jump_times = jumps.times[: len(jumps.before)]
    still = max(_STILL, 1000 * float(jnp.finfo(y.dtype).eps))

    def sides(t: Array, y: Array, step: Step) -> Array:
        found = system.switched(t, y, step)[1]
        return jnp.concatenate([found[TIMED].sides, found[MOVING].sides])

    def window(run: _Progress) -> _Progress:
        ahead = jnp.where(jump_times > run.t, jump_times, jnp.inf).min(initial=jnp.inf)
        step = Step(run.t, jnp.minimum(run.t + run.next_length, ahead), off)
        moved, memory = stepper.cross(system, run.y, step, run.memory)
        moved = jnp.asarray(moved)
        # What grows is measured against itself, since a second wave starts from next to nothing.
        sizes = jnp.maximum(run.sizes, jnp.abs(moved))
        scale = jnp.where(jnp.abs(moved) > jnp.abs(run.y), jnp.abs(moved), sizes)
        is_quiet = (jnp.abs(moved - run.y) * step.end <= still * scale * run.next_length).all()
        is_quiet &= jnp.isinf(ahead)
        has_switched = run.has_switched
        if system.may_switch:
            has_switched |= (sides(run.t, run.y, step) != sides(step.end, moved, step)).any()
        return _Progress(
            t=step.end,
            y=moved,
            windows=run.windows + 1,
            next_length=run.next_length * _GROWTH,
            sizes=sizes,
            memory=memory,
            quiet_since=jnp.where(is_quiet, run.quiet_since, step.end),
            is_resting=is_quiet & _has_seen_all_seasons(system, moved, step, run.quiet_since),
            has_switched=has_switched,
        )

    first = _Progress(
        t=horizon,
        y=y,
        windows=0,
        next_length=jax.lax.stop_gradient(horizon) / 16,
        sizes=jnp.maximum(jnp.abs(y), jnp.abs(jnp.asarray(system.initial()))),
        memory=stepper.init(system, y, Step(horizon, horizon, off)),
        quiet_since=horizon,
        is_resting=jnp.array(False),
        has_switched=jnp.array(False),
    )
    last = jax.lax.while_loop(
        lambda run: (
            ~run.is_resting & jnp.less(run.windows, _MOST_WINDOWS) & jnp.isfinite(run.y).all()
        ),
        window,
        first,
    )
    return last.t, jnp.where(last.is_resting, last.y, jnp.nan), last.has_switched.astype(float)


def _has_seen_all_seasons(system: System, y: Array, step: Step, quiet_since: Array) -> ArrayLike:
    """Whether the quiet has lasted, several times over, through all that time can still bring.

    A signal that grows without limit, as the count of the weeks does, can never be waited out.
    """
    signals = Signals(system, y, step, lambda moment: ())
    if not signals:
        return True
    seen = signals.over(quiet_since, quiet_since + (step.end - quiet_since) / _QUIET_REPEATS)[0]
    coming = signals.over(step.end, _FAR_FUTURE * step.end)[0]
    ever = signals.over(0 * step.end, _FAR_FUTURE * step.end)[0]
    further = signals.over(0 * step.end, _FAR_FUTURE**2 * step.end)[0]
    is_bounded = further.upper - further.lower <= 1.01 * (ever.upper - ever.lower)
    margin = _UNSEEN_SHARE * (ever.upper - ever.lower)
    is_new = (coming.upper > seen.upper + margin) | (coming.lower < seen.lower - margin)
    return ~(is_bounded & is_new).any()


def _by_forward_mode(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same function of arrays, differentiable in reverse mode too, through its Jacobian."""

    @jax.custom_jvp
    def wrapped(*arrays: Array) -> PyTree:
        return function(*arrays)

    def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> PyTree:
        moved = tuple(i for i, each in enumerate(tangents) if not isinstance(each, SymbolicZero))
        both = jax.jacfwd(lambda *arrays: (function(*arrays),) * 2, moved, has_aux=True)
        slopes, values = _by_forward_mode(both)(*primals)

        def change(_: Array, slopes: tuple[Array, ...]) -> Array:
            pairs = zip(slopes, (tangents[i] for i in moved), strict=True)
            return jnp.asarray(sum(jnp.tensordot(s, tangent, tangent.ndim) for s, tangent in pairs))

        return values, jax.tree.map(change, values, slopes)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
