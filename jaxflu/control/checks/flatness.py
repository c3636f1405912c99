"""Whether a solve stopped only because its objective is flat in a decision."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...model.base import replaced
from ..methods.interface import Found
from ..solution import Code, Solved
from ..transcription.program import Program, Unknown

# A decision is probed by a move of this share of its range, which changes any smooth optimum.
_PROBE = 1e-3
# Changes of less than this share of the cost are rounding.
_NOTHING = 1e-13


def doubted_if_flat(program: Program, found: Found, solved: Solved, count: int) -> Solved:
    """The solve, which has not converged if it is flat in one of the user's `count` decisions."""
    if not count:
        return solved
    solution = solved.solution
    is_doubted = solution.converged & _is_flat(program, found, count)
    doubted = replaced(
        solution,
        converged=solution.converged & ~is_doubted,
        _code=jnp.where(is_doubted, Code.FLAT.value, solution._code),
        _optima=jnp.where(is_doubted, jnp.inf, solution._optima),
    )
    return solved._replace(solution=doubted)


def _is_flat(program: Program, found: Found, count: int) -> Bool[Array, ""]:
    """Whether the Lagrangian has no slope by one of the first `count` decisions, and its terms
    are the same a little way off. A slope of zero alone may be that of an optimum which was hit
    exactly, and the terms' sum may be level where the cost and a limit trade evenly."""
    z, multipliers, slopes, scale = jax.lax.stop_gradient(
        (found.unknown, found.multipliers, found.point.gradient.decisions, found.cost_scale)
    )
    lower = program.lower.decisions
    upper = program.upper.decisions
    ranges = jnp.where(jnp.isfinite(upper - lower), upper - lower, jnp.abs(z.decisions) + 1)
    entries = jnp.arange(len(slopes))
    is_doubtful = (entries < count) & (ranges > 0)
    is_doubtful &= jnp.abs(slopes) * _PROBE * ranges <= _NOTHING * scale

    def terms(trajectory: object, z: Unknown) -> Array:
        priced = multipliers * program.constraint_values(trajectory, z)
        return jnp.append(priced, program.cost(trajectory, z))

    here = terms(found.point.trajectory, z)

    def probe(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Each decision is moved up, and then down."""
        waiting, _ = state
        turn = waiting.argmax()
        move = jnp.where(turn % 2, -_PROBE, _PROBE) * ranges * (entries == turn // 2)
        moved = z._replace(decisions=jnp.clip(z.decisions + move, lower, upper))
        change = jnp.abs(terms(program.rollout(moved), moved) - here).sum()
        is_same = (change <= _NOTHING * scale) & (moved.decisions != z.decisions).any()
        return waiting.at[turn].set(False), is_same

    first = (jnp.repeat(is_doubtful, 2), jnp.array(False))
    return jax.lax.while_loop(lambda state: state[0].any() & ~state[1], probe, first)[1]
