"""The one-pass scheme of El Hia et al. and of Ullah et al.

A single loop steps the state forward from the start and the costates backward from the end, and
sets each control from that pair. It joins early states to late costates and never iterates, so
its control is not the optimum.

It serves any model of single numbers whose rates do not depend on time, and whose objective is
one integral, quadratic in each control.
"""

import functools

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

import jaxflu as jf


def one_pass(
    problem: jf.Problem, step: float, solver: diffrax.AbstractSolver | None = None
) -> jf.Simulation:
    """The model's true course, and true cost, under the control that the scheme finds.

    With `solver=jf.SemiImplicit()` it is the course that the scheme itself computes.
    """
    problem = problem.set(intervals=round(float(problem.horizon) / step))
    controls = _controls(problem)
    return jf.simulate(problem, dict(zip(problem.controls, controls.T, strict=True)), solver=solver)


@jax.jit
def _controls(problem: jf.Problem) -> Array:
    h = problem.horizon / problem.intervals
    start = jnp.array(list(problem.initial.values()))
    lower, upper = jnp.array(list(problem.controls.values())).T

    def advance(solver: diffrax.AbstractSolver, length: float | Array, x: Array, u: Array) -> Array:
        """The state after one step, followed by the cost of that step."""
        here = dict(zip(problem.initial, x, strict=True))
        run = jf.simulate(
            problem.set(here, horizon=length, intervals=1),
            dict(zip(problem.controls, u, strict=True)),
            solver=solver,
            adjoint=diffrax.ForwardMode(),
        )
        return jnp.array([*(series[-1] for series in run.states.values()), run.objective])

    def rates(x: Array, u: Array) -> Array:
        # One Euler step of unit length reads off dx/dt and the running cost.
        return advance(diffrax.Euler(), 1.0, x, u) - jnp.append(x, 0)

    def one_round(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Array]:
        x, costates, u = carry
        x = advance(jf.SemiImplicit(), h, x, u)[:-1]
        slopes = functools.partial(jax.jacfwd(rates, (0, 1)), x)
        by_state, by_control = jax.lax.map(slopes, jnp.stack([u, 0 * u, 0 * u + 1]))
        backward = diffrax.ODETerm(lambda t, y, _: jnp.append(y, 1) @ by_state[0])
        costates = jf.SemiImplicit().step(backward, 0.0, h, costates, None, None, False)[0]
        # dH/du is linear in u, so its values at 0 and 1 give its root.
        at_zero, at_one = jnp.append(costates, 1) @ by_control[1:]
        return (x, costates, jnp.clip(at_zero / (at_zero - at_one), lower, upper)), u

    first = (start, jnp.zeros_like(start), jnp.zeros_like(lower))
    return jax.lax.scan(one_round, first, length=problem.intervals)[1]


def three_ways(problem: jf.Problem, step: float) -> dict[str, jf.Simulation | jf.Solution]:
    """The course without control, under the one-pass control and under the optimal one."""
    return {
        "No control": jf.simulate(problem),
        "One pass": one_pass(problem, step),
        "Optimum": jf.solve(problem),
    }
