"""The figures that a solution reports, from its states on the grid."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..integrate import grid
from ..integrate.peaks import crest, midpoint
from ..model import functionals
from ..model.scope import Scope
from .constraints import Constraints, Flat, Group
from .solution import CONSTRAINT_TOLERANCE
from .transcription import Controls, Formulas, States, Transcription


def reported_formulas(model: Transcription) -> Formulas:
    """Those that are optimised come first, so that their integrals keep their places."""
    return (*model.formulas, *model.spec.outcomes.values())


def sampled(
    model: Transcription, ys: States, us: Controls, watch: Callable[[Scope], Array]
) -> Float[Array, "steps 3 ..."]:
    """`watch` at the start, middle and end of each step; the middle by Hermite's cubic."""

    def within(y0: Array, y1: Array, u: Array, t0: Array, t1: Array) -> Array:
        times = [grid.inside(t, t0, t1) for t in (t0, (t0 + t1) / 2, t1)]
        slopes = (model.field(t, y, u)[: model.size] for t, y in ((times[0], y0), (times[2], y1)))
        states = (y0, midpoint(y0, y1, *((t1 - t0) * slope for slope in slopes)), y1)
        return jnp.stack([watch(model.scope(t, y, u)) for t, y in zip(times, states, strict=True)])

    xs, edges = ys[:, : model.size], model.edges
    return jax.vmap(within)(xs[:-1], xs[1:], model.by_step(us), edges[:-1], edges[1:])


def highest(samples: Float[Array, "steps 3 entries"]) -> Float[Array, "steps entries"]:
    return crest(samples[:, 0], samples[:, 1], samples[:, 2])


def series(model: Transcription, ys: States, us: Controls, costates: Array) -> dict[str, Any]:
    spec = model.spec
    return {
        "ts": model.edges[:: model.substeps],
        "states": spec.state_layout.unpack(ys[:: model.substeps]),
        "controls": spec.control_layout.unpack(jnp.concatenate([us, us[-1:]])),
        "costates": spec.state_layout.unpack(model.sign * costates),
    }


def peak_operands(model: Transcription, scope: Scope) -> Array:
    return jnp.asarray(functionals.operands(model.spec.outcomes.values(), scope, "peak"))


def outcomes(model: Transcription, y: Array, u: Array, peaks: Array) -> dict[str, Array]:
    """From the final state `y`, which holds the integrals of all the `reported_formulas`."""
    end = model.scope(model.edges[-1], y, u)
    totals = functionals.totalled(end, y[len(model.start()) :], peaks)
    return OrderedDict((n, jnp.asarray(f(totals))) for n, f in model.spec.outcomes.items())


def constraint_table(
    limits: Constraints,
    ys: States,
    us: Controls,
    multipliers: Flat,
    scales: Flat,
    cost_scale: Array,
) -> dict[str, dict[str, Array]]:
    """Each constraint where it is tightest, between the nodes too, and its shadow price."""
    model, table = limits.model, {}

    def add(group: Group, sides: Array, excess: Array, prices: Array, sizes: Array) -> None:
        priced = jnp.abs(prices) * sizes > 1e-7 * cost_scale
        reached = excess >= -CONSTRAINT_TOLERANCE
        binding = group.equality | (priced & reached) | (excess > CONSTRAINT_TOLERANCE)
        columns: dict[str, Any] = {
            "value": sides[0],
            "limit": sides[1],
            "violation": jnp.maximum(excess, 0.0),
            "binding": binding,
            # The derivative of the objective with respect to the limit.
            "shadow_price": jnp.where(binding, -model.sign * group.sign * prices, 0.0),
        }
        named: dict[str, Any] = {key: group.layout.unpack(flat) for key, flat in columns.items()}
        for name in group.members:
            table[name] = OrderedDict((key, named[key][name]) for key in named)

    def unsigned(group: Group, excess: Array) -> Array:
        return jnp.where(group.equality, jnp.abs(excess), excess)

    path_prices, once_prices = limits.split(multipliers)
    path_scales, once_scales = limits.split(scales)
    if limits.path.members:
        sides = sampled(model, ys, us, limits.path.sides)
        excess = unsigned(limits.path, limits.path.excess(sides))
        sizes = path_scales.reshape(limits.path_shape).max(axis=1, keepdims=True)
        excess /= sizes
        tightest = jnp.argmax(excess.reshape(-1, excess.shape[-1]), axis=0)
        sides = jnp.take_along_axis(sides.reshape(-1, *sides.shape[2:]), tightest[None, None], 0)
        prices = path_prices.reshape(limits.path_shape).sum(axis=(0, 1))
        add(limits.path, sides[0], highest(excess).max(axis=0), prices, sizes.max(axis=(0, 1)))
    if limits.once.members:
        sides = limits.once_sides(ys[-1])
        add(
            limits.once,
            sides,
            unsigned(limits.once, limits.once.excess(sides)) / once_scales,
            once_prices,
            once_scales,
        )
    return OrderedDict((name, table[name]) for name in model.spec.constraints)
