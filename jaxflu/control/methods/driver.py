"""The one loop that runs every method."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..transcription.program import Program, Unknown
from .interface import Found, Method, Settings

HISTORY = 512
# A method may look at its last point again after its last iteration.
_GRACE = 3


class Run(NamedTuple):
    """A method's own state, with the record of its steps."""

    state: PyTree
    steps: Array
    # Iteration, cost and residual. Unused rows are infinite, and a long run keeps every nth row.
    history: Float[Array, "samples 3"]


def begin(method: Method, program: Program, guess: Unknown, settings: Settings) -> Run:
    """The run before its first step."""
    history = jnp.full((HISTORY, 3), jnp.inf, float)
    return Run(state=method.init(program, guess, settings), steps=jnp.array(0), history=history)


def proceed(
    method: Method,
    program: Program,
    run: Run,
    settings: Settings,
    enough: Callable[[Run], Bool[Array, ""]] | None = None,
) -> Run:
    """Step until the method terminates, or until the caller has had `enough`."""
    most = settings.max_iterations + _GRACE

    def going(run: Run) -> Array:
        over = method.terminate(run.state) | (run.steps >= most)
        return ~over if enough is None else ~(over | enough(run))

    def step(run: Run) -> Run:
        state = method.step(program, run.state, settings)
        history = run.history
        found = method.postprocess(program, state)
        row = jnp.stack([run.steps.astype(history.dtype), found.point.cost, found.residual])
        place = run.steps // (most // HISTORY + 1)
        history = jax.lax.dynamic_update_index_in_dim(history, row, place, 0)
        return Run(state=state, steps=run.steps + 1, history=history)

    return jax.lax.while_loop(going, step, run)


def run(
    method: Method,
    program: Program,
    guess: Unknown,
    settings: Settings,
    enough: Callable[[Run], Bool[Array, ""]] | None = None,
) -> tuple[Found, Run]:
    """Run the method from the guess: what it found, and the run at its end."""
    end = proceed(method, program, begin(method, program, guess, settings), settings, enough)
    return method.postprocess(program, end.state), end


def blank(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Zeros in the form of the function's result, to start a loop with."""
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes)
