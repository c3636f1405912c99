"""How fast a model is at its start, which sets the longest step that is stable."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...integrate.system import Operands, System
from ...model.problem import Problem, spec_of
from ..options import Plan
from ..transcription.program import Unknown
from .setup import transcribe

_POWERS = 24
_BLOWN_UP = 1e9


def fastest_rate(plan: Plan, problem: Problem) -> Float[Array, ""]:
    """The spectral radius of the rates' Jacobian with the controls off, times an interval's length.

    It is by the power method, so a rate that is nearly as fast as the fastest may stand for it.
    """
    system = System.bare(problem, Operands(()))
    rest = {**system.named(system.initial()), **system.named_controls(system.off())}
    layout, past = system.spec.state_layout, tuple(rest[lag.name] for lag in system.spec.lags)

    def rates(x: Array) -> Array:
        return layout.pack(system.change(0.0, ({**rest, **layout.unpack(x)}, past))[0])

    start = layout.pack(rest)

    def power(vector: Array, _: None) -> tuple[Array, Array]:
        moved = jax.jvp(rates, (start,), (vector,))[1]
        growth = jnp.abs(moved).max()
        return moved / growth, jnp.log(growth)

    first = jnp.asarray(np.random.default_rng(0).uniform(0.5, 1.0, layout.size), start.dtype)
    # The first few show only how the compartments' units differ.
    growths = jax.lax.scan(power, first, length=2 * _POWERS)[1][_POWERS:]
    return jnp.exp(growths.mean()) * problem.horizon / problem.intervals


def blows_up(plan: Plan, problem: Problem) -> Bool[Array, ""]:
    """Whether the plan's steps do, with the controls off. A rate that saturates can be fast at the
    start, and yet do no harm."""
    model = transcribe(plan, problem, np.zeros(spec_of(problem).control_layout.size, bool))
    z = Unknown(jnp.tile(model.off, (model.intervals, 1)), model.first_decisions)
    sizes = jnp.abs(model.system(z.decisions).compartments(model.rollout(z).states))
    return ~(sizes.max() <= _BLOWN_UP * jnp.maximum(sizes[0].max(), 1.0))
