"""Where a model comes to rest if it runs on after the horizon with its controls off."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from ..errors import InputError
from .integrator import Integrator
from .jumps import find_jumps
from .switches import MOVING, TIMED
from .system import Moment, Operands, Step, System, Values
from .undefined import unseen

_TOLERANCE = 1e-11
# At rest, nothing would change by more than this share if the run went on for as long again.
_STILL = 1e-9
_GROWTH = 1.25
_MOST_WINDOWS = 200
_MOST_ATTEMPTS = 5000


def at_rest(system: System, integrator: Integrator, y: Values) -> Moment:
    """The moment of rest after the final state `y`. Its state is NaN if there is none."""
    if system.spec.lags:
        raise InputError("eventual(...) cannot be combined with lag(...)", "Use final(...).")
    plain = System.of(system.problem, Operands(()))
    leaves, structure = jax.tree.flatten((plain, plain.state(system.named(y))))

    def settled(*leaves: Array) -> tuple[Array, Array, Array]:
        return _run_on(integrator._replace(solver=None), *jax.tree.unflatten(structure, leaves))

    t, state, switched = _by_forward_mode(settled)(*map(jnp.asarray, leaves))
    if plain.may_switch:
        state += sum(unseen(jnp.asarray(leaf, float), switched > 0) for leaf in leaves)
    return plain.moment(t, state, Step(t, t, plain.off()))


@eqx.filter_jit
def _run_on(integrator: Integrator, system: System, y: Array) -> tuple[Array, Array, Array]:
    """The time and the state at rest, and 1 if a jump was passed that no step ended at."""
    horizon = jnp.asarray(system.problem.horizon, float)
    stepper = integrator.adaptive_stepper(_TOLERANCE, _MOST_ATTEMPTS)
    off = system.off()
    jumps = find_jumps(system, None)
    jump_times = jumps.times[: len(jumps.before)]
    still = max(_STILL, 1000 * float(jnp.finfo(y.dtype).eps))

    def sides(t: Array, y: Array, step: Step) -> Array:
        found = system.switched(t, y, step)[1]
        return jnp.concatenate([found[TIMED].sides, found[MOVING].sides])

    def window(carry: PyTree) -> PyTree:
        t, y, length, sizes, memory, _, switched, count = carry
        ahead = jnp.where(jump_times > t, jump_times, jnp.inf).min(initial=jnp.inf)
        step = Step(t, jnp.minimum(t + length, ahead), off)
        moved, memory = stepper.cross(system, y, step, memory)
        moved = jnp.asarray(moved)
        # What grows is measured against itself, since a second wave starts from next to nothing.
        sizes = jnp.maximum(sizes, jnp.abs(moved))
        scale = jnp.where(jnp.abs(moved) > jnp.abs(y), jnp.abs(moved), sizes)
        resting = (jnp.abs(moved - y) * step.end <= still * scale * length).all() & jnp.isinf(ahead)
        if system.may_switch:
            switched |= (sides(t, y, step) != sides(step.end, moved, step)).any()
        return step.end, moved, length * _GROWTH, sizes, memory, resting, switched, count + 1

    memory = stepper.init(system, y, Step(horizon, horizon, off))
    sizes = jnp.maximum(jnp.abs(y), jnp.abs(jnp.asarray(system.initial())))
    no = jnp.array(False)
    t, y, _, _, _, resting, switched, _ = jax.lax.while_loop(
        lambda carry: ~carry[5] & (carry[7] < _MOST_WINDOWS) & jnp.isfinite(carry[1]).all(),
        window,
        (horizon, y, jax.lax.stop_gradient(horizon) / 16, sizes, memory, no, no, 0),
    )
    return t, jnp.where(resting, y, jnp.nan), switched.astype(float)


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
