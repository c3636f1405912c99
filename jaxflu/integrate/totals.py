"""The values of `integral`, `final`, `peak` and `eventual` once a run has ended."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array

from ..model.base import origin_of
from ..model.formula import Formula
from ..model.scope import Scope
from .integrator import Integrator
from .rest import at_rest
from .system import Moment, Operands, Step, System, Values

# For each kind of total, a value for each call, in the order that the formulas make them.
Totals: TypeAlias = Mapping[str, Sequence[Array]]


def final_totals(
    system: System, integrator: Integrator, formulas: tuple[Formula, ...], y: Values, step: Step
) -> tuple[Moment, dict[str, list[Array]]]:
    """The moment at the end of the last step, and the totals that the final state `y` gives."""
    moment = system.moment(step.end, y, step)
    limits = Operands(formulas, "eventual")
    totals = {"integral": with_past(moment, formulas, "integral", system.integrals(y))}
    if limits(moment):
        totals["eventual"] = limits(at_rest(system, integrator, y))
    return moment, totals


def with_past(
    moment: Moment, formulas: Sequence[Formula], kind: str, values: list[Array]
) -> list[Array]:
    """The formulas' integrals or peaks since t = 0, from their `values` since the start."""
    if (origin := origin_of(moment.problem)) is None:
        return values
    combined = jnp.add if kind == "integral" else jnp.maximum
    waiting = iter(values)
    totals = []
    for formula in formulas:
        if (so_far := origin.so_far(kind, formula)) is None:
            totals += [next(waiting) for _ in Operands((formula,), kind)(moment)]
        else:
            totals += [combined(earlier, next(waiting)) for earlier in so_far]
    return totals


def totalled(moment: Moment, totals: Totals) -> Scope:
    """The scope in which to evaluate the formulas, each once and in their order."""
    waiting = {kind: iter(values) for kind, values in totals.items()}
    return moment.scope.reducing(lambda kind, x: x if kind == "final" else next(waiting[kind]))
