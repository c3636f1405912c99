"""How fast a model is, which sets the longest step that is stable, or calls for implicit ones."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...integrate.integrator import Integrator
from ...integrate.mesh import fewest_substeps
from ...integrate.system import Operands, Step, System
from ...model import dynamics
from ...model.problem import Problem, spec_of
from ...runtime.backend import Computation
from ...runtime.compat import is_transforming
from ...runtime.effort import Effort
from ...runtime.jit import stored_jit
from ...runtime.memo import memoized
from ..plan import Plan
from ..planner import prefers_implicit_steps, revised
from ..transcription.program import Unknown
from ..transcription.resolution import Resolution, most_substeps
from ..transcription.setup import first_unknown, transcribe

_POWERS = 24
_BLOWN_UP = 1e9
# RK4 is stable for a step of up to 2.8 times the time scale of the fastest rate, and damps it well
# up to this many. The rest leaves room for that rate to rise.
_STABLE = 2.9
_WELL_DAMPED = 2.0
# A step of up to this many passes the check of the integration in most models. A rate that would
# need many times the usual steps for that has a compartment at rest, which need only be stable.
_ACCURATE = 1.2
_MOST_REFINEMENT = 8
# A search whose steps came nearer to `_WELL_DAMPED` than this would often be made again.
_SEARCHED = 1.7
# A rough slope is a difference over this share of the largest compartment. Models with more
# compartments than this are probed anyway.
_NUDGE = 1e-7
_MOST_NUDGED = 12


def with_stable_steps(plan: Plan, problem: Problem) -> Plan:
    """The plan with enough steps for the model's fastest rate at its start.

    They are enough to be stable, and if the plan `probes_rates`, to follow that rate.
    Asking takes a fraction of the time that compiling a solve with too few steps would.
    """
    # It would be no guide to another solver.
    if plan.request.solver is not None or plan.findings.is_stiff or plan.request.risk is not None:
        return plan
    resolution = plan.numerics.resolution
    substeps = resolution.substeps
    most = most_substeps(problem)
    rate = float(
        plan.backend.compile_for_host(Computation(fastest_rate), (problem,), Effort.LEAST)()
    )
    stable: float
    if plan.probes_rates and substeps < rate / _ACCURATE <= _MOST_REFINEMENT * substeps:
        wanted = substeps * math.ceil(rate / _ACCURATE / substeps)
        stable = math.ceil(rate / _SEARCHED)
    elif _STABLE * substeps < rate and _blows_up(resolution, problem):
        if prefers_implicit_steps(plan, problem, rate / _WELL_DAMPED):
            return _implicit(plan, problem)
        if rate >= _WELL_DAMPED * most:
            return plan
        wanted = stable = _doubled_until_damped(substeps, rate)
    elif plan.probes_rates and plan.searches and rate <= _ACCURATE * substeps:
        search = plan.searches[0]
        searched = search.numerics.resolution.substeps * search.intervals / problem.intervals
        # In thirds of a step, so that problems that are alike share a program.
        stable = math.ceil(3 * rate / _SEARCHED) / 3
        return revised(plan, problem, stable_substeps=stable) if stable > searched else plan
    else:
        return plan
    if min(wanted, most) <= substeps:
        return plan
    return revised(plan, problem, substeps=min(wanted, most), stable_substeps=min(stable, most))


def seems_fast(plan: Plan, problem: Problem) -> bool:
    """Whether a compartment's own rate looks too fast for the steps, at the start of the first
    problem of this structure. It compiles nothing, and says only whether to probe."""
    spec = spec_of(problem)
    request = plan.request
    if request.substeps or request.is_batch or request.is_traced:
        return False

    def rate() -> float:
        if spec.state_layout.size > _MOST_NUDGED or is_transforming():
            return 0.0
        start = dynamics.initial_state(problem)
        off = dynamics.control_box(problem)[2]
        nudge = _NUDGE * np.abs(start).max()

        def change(x: Array) -> Array:
            return dynamics.derivative(spec, dynamics.scope_at(problem, np.zeros(()), x, off))

        with np.errstate(all="ignore"):
            moved = np.array([change(x) for x in start + nudge * np.eye(len(start))])
            slopes = (moved.diagonal() - change(start)) / nudge
        return float(np.abs(slopes).max() * dynamics.interval_length(problem))

    return memoized((seems_fast, spec), rate) > _STABLE * plan.numerics.resolution.substeps


def with_steps_for_the_way(plan: Plan, problem: Problem, failed: Unknown) -> Plan:
    """The plan with implicit steps, or with many times more explicit ones, if the model becomes
    stiff on its way under the policy with which a solve has `failed`, or the default start. A rate
    that saturates does so where its supply runs out."""
    if not prefers_implicit_steps(plan, problem, math.inf):
        return plan
    rate = _rate_on_the_way(plan, problem, failed)
    if prefers_implicit_steps(plan, problem, rate / _WELL_DAMPED):
        return _implicit(plan, problem)
    substeps = plan.numerics.resolution.substeps
    if rate / _WELL_DAMPED <= _MOST_REFINEMENT * substeps:
        return plan
    stable = min(_doubled_until_damped(substeps, rate), most_substeps(problem))
    return (
        revised(plan, problem, substeps=stable, stable_substeps=stable)
        if stable > substeps
        else plan
    )


def with_explicit_steps(plan: Plan, problem: Problem, failed: Unknown, wanted: int) -> Plan:
    """The plan with explicit steps again, if about as many would be stable as the implicit ones
    that are `wanted` for accuracy. A quick change that matters must be followed by either kind."""
    if not plan.findings.is_stiff:
        return plan
    rate = _rate_on_the_way(plan, problem, failed)
    if not 0 < rate / _WELL_DAMPED <= min(2 * wanted, most_substeps(problem) / 2):
        return plan
    stable = _doubled_until_damped(wanted, max(rate, _WELL_DAMPED * wanted))
    return revised(plan, problem, is_stiff=False, substeps=stable, stable_substeps=stable)


def _rate_on_the_way(plan: Plan, problem: Problem, failed: Unknown) -> float:
    resolution = plan.numerics.resolution._replace(
        integrator=Integrator(is_stiff=True), substeps=fewest_substeps(problem), moving=False
    )
    own = Unknown(failed.controls, failed.decisions[: spec_of(problem).decision_layout.size])
    none = Unknown(*(np.full(np.shape(part), np.inf) for part in own))  # type: ignore[arg-type]
    return max(float(_fastest_on_the_way(resolution, problem, z)) for z in (own, none))


def _doubled_until_damped(substeps: int, rate: float) -> int:
    # Few different counts, so that problems that are alike share a program.
    return substeps * 2 ** math.ceil(math.log2(rate / substeps / _WELL_DAMPED))


def _implicit(plan: Plan, problem: Problem) -> Plan:
    return revised(plan, problem, is_stiff=True, substeps=None, stable_substeps=0)


def fastest_rate(problem: Problem) -> Float[Array, ""]:
    """The spectral radius of the rates' Jacobian at the start, times an interval's length."""
    system = System.bare(problem, Operands(()))
    rest = {**system.named(system.initial()), **system.named_controls(system.off())}
    layout = system.spec.state_layout
    past = tuple(rest[lag.name] for lag in system.spec.lags)

    def rates(x: Array) -> Array:
        return layout.pack(system.change(0.0, ({**rest, **layout.unpack(x)}, past))[0])

    return _spectral_radius(rates, layout.pack(rest)) * dynamics.interval_length(problem)


@functools.partial(stored_jit, effort=Effort.LEAST)
def _fastest_on_the_way(resolution: Resolution, problem: Problem, z: Unknown) -> Float[Array, ""]:
    """As `fastest_rate`, at the worst step of a run under the policy."""
    model = transcribe(resolution, problem, np.ones(spec_of(problem).control_layout.size, bool))
    z = first_unknown(model, z, nudged=False)
    system = model.system(z.decisions)
    trajectory = model.rollout(z)

    def radius(y: Array, step: Step) -> Array:
        return _spectral_radius(lambda y: system.field(step.start, y, step), y)

    radii = jax.vmap(radius)(trajectory.sides[0], trajectory.steps)
    return jnp.where(radii > 0, radii, 0.0).max() * dynamics.interval_length(problem)


def _spectral_radius(rates: Callable[[Array], Array], start: Array) -> Float[Array, ""]:
    """That of the Jacobian at `start`. It is by the power method, so a rate that is nearly as fast
    as the fastest may stand for it."""

    def power(vector: Array, _: None) -> tuple[Array, Array]:
        moved = jax.jvp(rates, (start,), (vector,))[1]
        growth = jnp.abs(moved).max()
        return moved / growth, jnp.log(growth)

    first = jnp.asarray(np.random.default_rng(0).uniform(0.5, 1.0, len(start)), start.dtype)
    # The first few show only how the compartments' units differ.
    growths = jax.lax.scan(power, first, length=2 * _POWERS)[1][_POWERS:]
    return jnp.exp(growths.mean())


@functools.partial(stored_jit, effort=Effort.LEAST)
def _blows_up(resolution: Resolution, problem: Problem) -> Bool[Array, ""]:
    """Whether these steps blow up with the controls off. A rate that saturates can be fast at the
    start, and yet do no harm."""
    model = transcribe(resolution, problem, np.zeros(spec_of(problem).control_layout.size, bool))
    z = Unknown(jnp.tile(model.off, (model.intervals, 1)), model.first_decisions)
    sizes = jnp.abs(model.system(z.decisions).compartments(model.rollout(z).states))
    return ~(sizes.max() <= _BLOWN_UP * jnp.maximum(sizes[0].max(), 1.0))
