"""The values of `integral`, `final`, `peak` and `eventual` once a run has ended."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from jaxtyping import Array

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
    totals = {"integral": system.integrals(y)}
    if limits(moment):
        totals["eventual"] = limits(at_rest(system, integrator, y))
    return moment, totals


def totalled(moment: Moment, totals: Totals) -> Scope:
    """The scope in which to evaluate the formulas, each once and in their order."""
    waiting = {kind: iter(values) for kind, values in totals.items()}
    return moment.scope.reducing(lambda kind, x: x if kind == "final" else next(waiting[kind]))
