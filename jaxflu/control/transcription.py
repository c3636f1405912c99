"""A problem on a fixed grid: its cost and constraints as functions of the controls."""

import functools
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..integrate import grid
from ..integrate.solvers import advance
from ..model import dynamics, functionals
from ..model.formula import Formula
from ..model.problem import Problem, spec_of
from ..model.scope import Scope
from ..model.spec import Spec

Controls = Float[Array, "intervals m"]
Formulas = tuple[Formula, ...]
States = Float[Array, "edges n+q"]


class Evaluation(NamedTuple):
    """One forward and one backward pass."""

    cost: Array
    # The size of the cost's terms, which may cancel.
    magnitude: Array
    # The gradient of the Lagrangian, which is dH/du integrated over each interval.
    gradient: Controls
    states: States
    costates: Float[Array, "nodes n+q"]
    # The derivative of the cost with respect to each integral.
    weights: Float[Array, " q"]


def optimised_formulas(spec: Spec) -> Formulas:
    assert spec.objective is not None
    return (spec.objective, *(each.formula for each in spec.constraints.values() if each.once))


# These two are traced, and differentiated, once for all the places that use them.
@functools.partial(jax.jit, static_argnums=0)
def _field(formulas: Formulas, problem: Problem, t: Any, y: Array, u: Array) -> Array:
    scope = dynamics.scope_at(problem, t, y, u)
    integrands = functionals.operands(formulas, scope, "integral")
    return jnp.concatenate([dynamics.derivative(spec_of(problem), scope), integrands])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _step(
    solver: Any, formulas: Formulas, problem: Problem, y: Array, u: Array, t0: Any, t1: Any
) -> Array:
    def field(t: Any, y: Array) -> Array:
        return _field(formulas, problem, grid.inside(t, t0, t1), y, u)

    return advance(solver, field, t0, t1, y)[0]


class Transcription:
    """The state `y` is the compartments, then the integrals that the cost and constraints use.

    The cost is always minimised. `used` marks the entries of the control that may move.
    """

    def __init__(
        self,
        problem: Problem,
        solver: diffrax.AbstractSolver,
        substeps: int,
        used: Bool[Array, " m"],
    ) -> None:
        self.problem, self.spec, self.solver = problem, spec_of(problem), solver
        self.substeps, self.intervals = substeps, problem.intervals
        self.size = self.spec.state_layout.size
        self.sign = -1.0 if self.spec.maximize else 1.0
        self.formulas = optimised_formulas(self.spec)
        self.edges = grid.step_edges(problem, substeps)
        lower, upper, off = dynamics.control_box(problem)
        self.off = jnp.asarray(off)
        self.lower, self.upper = jnp.where(used, lower, off), jnp.where(used, upper, off)

    def start(self, formulas: Formulas | None = None) -> Float[Array, " n+q"]:
        initial = jnp.asarray(dynamics.initial_state(self.problem))
        scope = self.scope(self.edges[0], initial, self.off)
        integrands = functionals.operands(formulas or self.formulas, scope, "integral")
        return jnp.concatenate([initial, jnp.zeros(len(integrands))])

    def scope(self, t: Any, y: Array, u: Array) -> Scope:
        return dynamics.scope_at(self.problem, t, y, u)

    def field(self, t: Any, y: Array, u: Array, formulas: Formulas | None = None) -> Array:
        return _field(formulas or self.formulas, self.problem, t, y, u)

    def step(self, y: Array, u: Array, t0: Any, t1: Any, formulas: Formulas | None = None) -> Array:
        return _step(self.solver, formulas or self.formulas, self.problem, y, u, t0, t1)

    def march(self, y: Array, us: Array, edges: Array, formulas: Formulas | None = None) -> States:
        """The state at every edge, from one control for each step."""

        def forward(y: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            return self.step(y, *inputs, formulas), y

        last, earlier = jax.lax.scan(forward, y, (us, edges[:-1], edges[1:]))
        return jnp.concatenate([earlier, last[None]])

    def by_step(self, us: Controls) -> Float[Array, "steps m"]:
        return us if self.substeps == 1 else jnp.repeat(us, self.substeps, axis=0)

    def by_interval(self, values: Array) -> Array:
        """The sum over the steps of each interval."""
        if self.substeps == 1:
            return values
        return values.reshape(self.intervals, self.substeps, *values.shape[1:]).sum(axis=1)

    @functools.cached_property
    def interval_edges(self) -> Float[Array, "intervals substeps+1"]:
        inner = self.edges[:-1].reshape(self.intervals, self.substeps)
        return jnp.concatenate([inner, self.edges[self.substeps :: self.substeps, None]], axis=1)

    def rollout(self, us: Controls, formulas: Formulas | None = None) -> States:
        return self.march(self.start(formulas), self.by_step(us), self.edges, formulas)

    def final_scope(self, y: Array) -> Scope:
        return functionals.totalled(self.scope(self.edges[-1], y, self.off), y[self.size :])

    def cost(self, y: Array) -> Float[Array, ""]:
        return self.sign * jnp.asarray(self.formulas[0](self.final_scope(y)))

    def backward(
        self, ys: States, us: Controls, final: Array, forcing: Array | None = None
    ) -> tuple[Float[Array, "nodes n+q"], Controls]:
        """Costates and the gradient, by the adjoint of each step. `forcing` adds at each edge."""

        def back(costate: Array, inputs: tuple[Any, ...]) -> tuple[Array, Any]:
            y, u, t0, t1, added = inputs
            costate, gradient = jax.vjp(lambda y, u: self.step(y, u, t0, t1), y, u)[1](costate)
            costate = costate if added is None else costate + added
            return costate, (costate, gradient)

        added = None if forcing is None else forcing[:-1]
        final = final if forcing is None else final + forcing[-1]
        inputs = (ys[:-1], self.by_step(us), self.edges[:-1], self.edges[1:], added)
        _, (costates, gradients) = jax.lax.scan(back, final, inputs, reverse=True)
        costates = jnp.concatenate([costates[:: self.substeps], final[None]])
        return costates, self.by_interval(gradients)

    def evaluate(self, us: Controls) -> Evaluation:
        ys = self.rollout(us)
        cost, final = jax.value_and_grad(self.cost)(ys[-1])
        costates, gradient = self.backward(ys, us, final)
        size = magnitude(cost, final, ys[-1])
        return Evaluation(cost, size, gradient, ys, costates, final[self.size :])

    def sweep_once(self, us: Controls) -> tuple[Evaluation, Controls]:
        point = self.evaluate(us)
        return point, self.curvature(us, point)

    def curvature(self, us: Controls, point: Evaluation) -> Controls:
        """The Hamiltonian's second derivative in each control, times an interval's length."""

        def diagonal(t: Array, y: Array, costate: Array, u: Array) -> Array:
            def hamiltonian(u: Array) -> Array:
                scope = self.scope(t, y, u)
                running = functionals.operands(self.formulas, scope, "integral")
                change = dynamics.derivative(self.spec, scope)
                return jnp.sum(point.weights * running) + jnp.sum(costate[: self.size] * change)

            return jnp.sum(jax.hessian(hamiltonian)(u) * np.eye(len(u)), axis=0)

        nodes = self.edges[:: self.substeps]
        middles = (nodes[1:] + nodes[:-1]) / 2
        inputs = (middles, point.states[: -1 : self.substeps], point.costates[:-1], us)
        try:
            # A quadratic cost has the same curvature throughout, and one row then serves.
            values = jax.vmap(diagonal, out_axes=None)(*inputs)[None]
        except ValueError:
            values = jax.vmap(diagonal)(*inputs)
        return values * (nodes[1] - nodes[0])


def magnitude(cost: Array, cost_gradient: Array, y: Array) -> Array:
    return jnp.maximum(jnp.abs(cost), jnp.max(jnp.abs(cost_gradient * y), axis=0))
