"""The forward and backward passes with each compartment and control as an array of its own.

Under `vmap` each is then a contiguous row of scenarios, and XLA turns the arithmetic into vector
instructions. A single solve is faster with one flat state.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..integrate import grid
from ..integrate.solvers import advance
from ..model import dynamics, functionals
from ..model.formula import Formula
from ..model.scope import Scope
from .transcription import Evaluation, Transcription, magnitude

Named = dict[str, Array]


class Pieces(NamedTuple):
    compartments: Named
    integrals: list[Array]


def joined(pieces: Pieces, leading: int = 0) -> Array:
    """The flat state, keeping the first `leading` axes."""
    parts = [*pieces.compartments.values(), *pieces.integrals]
    return jnp.concatenate([part.reshape(*part.shape[:leading], -1) for part in parts], axis=-1)


class Split:
    def __init__(self, model: Transcription, formulas: Sequence[Formula]) -> None:
        self.model, self.formulas = model, formulas
        # XLA recomputes every earlier stage for each compartment, unless a stage ends in an
        # operation that it deems dear. Dividing by a 1 that it cannot foresee is exact, and halves
        # the work. An optimization_barrier is dropped too early to help before JAX 0.12.
        self.one = jnp.where(jnp.isnan(model.lower[0]), jnp.nan, 1.0)
        layout = model.spec.state_layout
        compartments = layout.unpack(model.start()[: model.size])
        off = model.spec.control_layout.unpack(model.off)
        scope = self.scope(model.edges[0], Pieces(compartments, []), off)
        integrands = functionals.operand_list(formulas, scope, "integral")
        self.start = Pieces(compartments, [jnp.zeros(jnp.shape(each)) for each in integrands])

    def scope(self, t: Any, y: Pieces, u: Named) -> Scope:
        return dynamics.named_scope(self.model.problem, t, y.compartments | u)

    def field(self, t: Any, y: Pieces, u: Named) -> Pieces:
        scope = self.scope(t, y, u)
        rates = dynamics.rates_of_change(self.model.spec, scope)
        integrands = functionals.operand_list(self.formulas, scope, "integral")
        change = Pieces(type(y.compartments)(rates), integrands)
        change = jax.tree.map(lambda rate, x: jnp.broadcast_to(rate, x.shape), change, y)
        stored = jax.tree.map(lambda rate: rate / self.one, change.compartments)
        return change._replace(compartments=stored)

    def step(self, y: Pieces, u: Named, t0: Any, t1: Any) -> Pieces:
        def field(t: Any, y: Pieces) -> Pieces:
            return self.field(grid.inside(t, t0, t1), y, u)

        return advance(self.model.solver, field, t0, t1, y)[0]

    def evaluate(self, us: Named) -> Evaluation:
        """As `Transcription.evaluate`, but with the gradient by name."""
        model = self.model
        steps = (jax.tree.map(model.by_step, us), model.edges[:-1], model.edges[1:])
        last, earlier = jax.lax.scan(lambda y, step: (self.step(y, *step), y), self.start, steps)
        cost, final = jax.value_and_grad(lambda y: model.cost(joined(y)))(last)

        def back(costate: Pieces, inputs: tuple[Any, ...]) -> tuple[Pieces, Any]:
            y, (u, t0, t1) = inputs
            pull = jax.vjp(lambda y, u: self.step(y, u, t0, t1), y, u)[1]
            # The integrals' costates are constant, and so need not be carried.
            before, gradient = pull(costate._replace(integrals=final.integrals))
            before = before._replace(integrals=final.integrals)
            return before, (before, gradient)

        _, (costates, gradients) = jax.lax.scan(back, final, (earlier, steps), reverse=True)
        return Evaluation(
            cost,
            magnitude(cost, joined(final), joined(last)),
            jax.tree.map(model.by_interval, gradients),
            jnp.concatenate([joined(earlier, 1), joined(last)[None]]),
            jnp.concatenate([joined(costates, 1)[:: model.substeps], joined(final)[None]]),
            joined(final)[model.size :],
        )
