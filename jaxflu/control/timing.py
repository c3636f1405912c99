"""Decisions that time a jump, in a problem that also has controls.

A control can change only at a node, and it often wants to at the jump. The cost then has a kink
wherever the jump crosses a node, and its minimum may lie on one. Between those kinks it is smooth.
So each such decision is confined to one cell between them, and the cells are searched by steps
that double while they pay: Hooke and Jeeves (1961), J. ACM 8.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..integrate.mesh import fewest_substeps
from ..integrate.system import Operands, System
from ..model import dynamics
from ..model.problem import Problem, spec_of
from ..runtime.effort import Effort
from ..runtime.jit import stored_jit
from .options import Inputs
from .solution import Code, Solved
from .transcription.program import Unknown
from .transcription.resolution import jumps_by_interval

# A method that has met a kink would spend all its iterations there.
_ITERATIONS_BEFORE_CELLS = 50
# A cell ends this share of an interval short of its nodes, so that its slopes are its own.
_MARGIN = 1e-7
_BETTER = 1e-9

Decisions = Float[np.ndarray, " d"]


def solve_across_kinks(
    solve: Callable[[Inputs], Solved], problem: Problem, inputs: Inputs
) -> Solved:
    """Solve briefly, and if that does not converge, search the cells from where it ended."""
    brief = solve(inputs._replace(max_iterations=np.asarray(_ITERATIONS_BEFORE_CELLS)))
    if brief.solution.converged or int(brief.solution._code) in (Code.CROWDED, Code.NOT_FINITE):
        return brief
    return _search_cells(solve, problem, inputs, brief.unknown) or solve(inputs)


@functools.partial(stored_jit, effort=Effort.LOOPS)
def _place_jumps(problem: Problem, decisions: Array) -> tuple[Array, Array]:
    """The time of each jump, counted in intervals, and its derivatives by the decisions."""

    def places(decisions: Array) -> tuple[Array, Array]:
        chosen = problem.set(spec_of(problem).decision_layout.unpack(decisions))
        jumps = jumps_by_interval(System.of(chosen, Operands(())), fewest_substeps(problem))[1]
        times = jnp.where(jnp.isfinite(jumps.times), jumps.times, -chosen.horizon)
        return (times / chosen.horizon * problem.intervals,) * 2

    return jax.jacfwd(places, has_aux=True)(decisions)[::-1]


def _search_cells(
    solve: Callable[[Inputs], Solved], problem: Problem, inputs: Inputs, start: Unknown
) -> Solved | None:
    """The best solve near `start`, or None if the cells cannot be told or none converges."""
    lower, upper, _ = map(np.asarray, dynamics.decision_box(problem))
    count = len(lower)

    def placed(decisions: Decisions) -> tuple[np.ndarray, np.ndarray]:
        """Each moving jump's place, in intervals, and its slope by each decision."""
        places, slopes = map(np.asarray, _place_jumps(problem, decisions))
        moving = (
            (places > -1) & (places < problem.intervals + 1) & (np.abs(slopes) > 1e-9).any(axis=1)
        )
        return places[moving], np.where(np.abs(slopes) > 1e-9, slopes, 0.0)[moving]

    def within_cell(z: Unknown, decisions: Decisions) -> Solved:
        places, slopes = placed(decisions)
        with np.errstate(divide="ignore"):
            ends = [
                (np.floor(places) + side - places)[:, None] / slopes
                for side in (_MARGIN, 1 - _MARGIN)
            ]
        least = np.where(slopes != 0, np.minimum(*ends), -np.inf).max(axis=0, initial=-np.inf)
        most = np.where(slopes != 0, np.maximum(*ends), np.inf).min(axis=0, initial=np.inf)
        cell = decisions + np.stack([np.minimum(least, most), most])
        return solve(inputs._replace(guess=Unknown(np.asarray(z.controls), decisions), cell=cell))  # type: ignore[arg-type]

    slopes = placed(np.asarray(start.decisions)[:count])[1]
    # A jump that two decisions move has its kinks along a diagonal, which no box follows.
    if not len(slopes) or (np.count_nonzero(slopes, axis=1) > 1).any():
        return None
    best = within_cell(start, np.asarray(start.decisions)[:count])
    paces = np.abs(slopes).max(axis=0)
    moves = [way * np.eye(count)[j] / paces[j] for j in np.flatnonzero(paces) for way in (1, -1)]
    failures = turn = 0
    while failures < len(moves):
        stride = 1
        failures = failures + 1
        while True:
            here = np.asarray(best.unknown.decisions)[:count]
            there = np.clip(here + (stride - 0.01) * moves[turn % len(moves)], lower, upper)
            tried = best if (there == here).all() else within_cell(best.unknown, there)
            gain = float(best.merit) - float(tried.merit)
            if not (tried.solution.converged and gain > _BETTER * float(tried.cost_scale)):
                break
            best = tried
            stride = 2 * stride
            failures = 0
        turn += 1
    return best if best.solution.converged else None
