"""A race: a search whose starts advance side by side, a few rounds at a time.

Each start is a member of a `Team`. Most meet a better one within a few rounds, and then drop out.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ...runtime.backend import Team
from ..methods.interface import Method, Settings
from ..transcription.program import Unknown
from ..transcription.shooting import Transcription
from . import clusters
from .candidates import Candidates
from .clusters import Ends
from .coarseness import is_too_coarse

# Starts are compared after this many rounds at a time.
_ROUNDS = 3
# With a larger residual than this, a start is far from any optimum.
_FAR = 0.05


class _Racer(NamedTuple):
    """What one member of the team knows."""

    # The state of its method, and where its start has come to.
    state: PyTree
    end: Ends
    # Which of all the starts are still in the race.
    running: Bool[Array, " starts"]


def race(
    method: Method,
    program: Transcription,
    starts: Unknown,
    widths: Unknown,
    settings: Settings,
    is_last: Bool[Array, ""],
    team: Team,
) -> Candidates:
    """One member's part in the race of the `starts`. Every member gives the same candidates.

    Unless this `is_last` search that will be made, it is given up if its steps prove too long.
    """

    def own(rows: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, team.rank, 0, False), rows)

    def advanced(racer: _Racer) -> _Racer:
        state = jax.lax.fori_loop(
            0, _ROUNDS, lambda _, state: method.step(program, state, settings), racer.state
        )
        found = method.postprocess(program, state)
        end = Ends(
            unknown=found.unknown,
            merit=found.point.cost,
            cost_scale=found.cost_scale,
            settled=method.terminate(state),
            stalled=method.terminate(state) & (found.residual > _FAR),
            too_coarse=racer.end.too_coarse | is_too_coarse(program, found),
        )
        end = jax.tree.map(functools.partial(jnp.where, own(racer.running)), end, racer.end)
        ends = team.gather(end)
        as_row = jax.tree.map(lambda x: x[None], end)
        merit = clusters.merit_among(as_row, team.rank[None], ends, widths)[0]
        running = _still_running(ends._replace(merit=team.gather(merit)), racer.running, is_last)
        return _Racer(state=state, end=end._replace(merit=merit), running=running)

    def one_place_each(rows: Callable[[clusters.Places], PyTree], count: int) -> PyTree:
        return team.gather(jax.tree.map(lambda leaf: leaf[0], rows(team.rank[None])))

    start = own(Ends.at(starts))
    first = _Racer(
        state=method.init(program, start.unknown, settings),
        end=start,
        running=jnp.ones(len(starts.controls), bool),
    )
    end = jax.lax.while_loop(lambda racer: racer.running.any(), advanced, first).end
    return clusters.candidates(starts, team.gather(end), widths, one_place_each)


def _still_running(ends: Ends, running: Array, is_last: Array) -> Bool[Array, " starts"]:
    ahead = clusters.leading(ends)
    # Once all the starts have met, the solve can take over from the best of them.
    is_over = (ahead.sum() <= 1) | (~is_last & (clusters.broke_down(ends) | ends.too_coarse).any())
    return running & ahead & ~ends.settled & ~is_over
