"""A search whose starts all advance by a few rounds at a time.

Most starts meet a better one within a few rounds, and then drop out.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ... import native
from ..methods.interface import Method, Settings
from ..transcription.lanes import Lanes
from ..transcription.program import Program, Unknown
from . import clusters
from .candidates import Candidates
from .clusters import Ends

_BLOCK = 32
# Starts are compared after this many rounds at a time.
_ROUNDS = 3


class _Race(NamedTuple):
    """One row for each start of each scenario. In a team, a lane has only its own state and end."""

    states: PyTree
    ends: Ends
    running: Bool[Array, " starts"]


def _advanced(
    method: Method, program: Program, state: PyTree, settings: Settings
) -> tuple[PyTree, Ends]:
    state = jax.lax.fori_loop(0, _ROUNDS, lambda _, s: method.step(program, s, settings), state)
    found = method.postprocess(program, state)
    return state, Ends(found.unknown, found.point.cost, found.cost_scale, method.terminate(state))


def _going_on(ends: Ends, running: Array, last: Array) -> Bool[Array, " starts"]:
    """For the compared starts of one scenario. Unless this is the `last` attempt, the scenario is
    given up when one of its starts breaks down."""
    broken, ahead = clusters.broke_down(ends), clusters.leading(ends)
    # Once all the starts have met, the solve can take over from the best of them.
    over = (ahead.sum() <= 1) | (~last & broken.any())
    return running & ahead & ~ends.settled & ~over


def _not_begun(starts: Unknown) -> Ends:
    count = len(starts.controls)
    return Ends(starts, jnp.zeros(count), jnp.ones(count), jnp.zeros(count, bool))


def race_in_team(
    method: Method,
    program: Program,
    starts: Unknown,
    widths: Unknown,
    settings: Settings,
    last: Bool[Array, ""],
) -> Candidates:
    """The starts of one scenario, each in a lane of native code."""
    count = len(starts.controls)
    lane = native.own_lane(count)

    def mine(rows: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, lane, 0, False), rows)

    def moved(now: _Race) -> _Race:
        state, own = _advanced(method, program, now.states, settings)
        own = jax.tree.map(functools.partial(jnp.where, mine(now.running)), own, now.ends)
        ends, row = native.from_lanes(own, count), jax.tree.map(lambda x: x[None], own)
        merit = clusters.merit_among(row, lane[None], ends, widths)[0]
        ends = ends._replace(merit=native.from_lanes(merit, count))
        return _Race(state, own._replace(merit=merit), _going_on(ends, now.running, last))

    ends = mine(_not_begun(starts))
    start = _Race(method.init(program, ends.unknown, settings), ends, jnp.ones(count, bool))
    ends = jax.lax.while_loop(lambda now: now.running.any(), moved, start).ends
    return clusters.candidates(starts, native.from_lanes(ends, count), widths, _a_place_each)


def _a_place_each(rows: Callable[[clusters.Places], PyTree], count: int) -> PyTree:
    own = rows(native.own_lane(count)[None])
    return native.from_lanes(jax.tree.map(lambda leaf: leaf[0], own), count)


def race_in_lanes(
    method: Method,
    lanes: Lanes,
    starts: Unknown,
    widths: Unknown,
    settings: Settings,
    wanted: Bool[Array, " scenarios"],
    last: Bool[Array, ""],
) -> Ends:
    """`lanes` has one for each start. Those that are left, of all the scenarios, are packed into
    as few blocks of lanes as they fill."""
    scenarios, count = starts.controls.shape[:2]
    total = scenarios * count
    block = min(_BLOCK, total)
    guesses = jax.tree.map(lambda leaf: leaf.reshape(total, *leaf.shape[2:]), starts)

    def begin(chosen: Array) -> PyTree:
        guess = jax.tree.map(lambda leaf: jnp.moveaxis(leaf[chosen], 0, -1), guesses)
        return method.init(lanes.among(chosen), guess, settings)  # type: ignore[arg-type]

    blocks = jnp.minimum(jnp.arange(-(-total // block) * block), total - 1).reshape(-1, block)
    begun = jax.vmap(begin)(blocks)
    shared = jax.tree.map(lambda leaf: leaf.ndim == 1, begun)

    def as_rows(tree: PyTree) -> PyTree:
        """A number that the lanes share is given to each."""
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0) if x.ndim else x.repeat(block), tree)

    def advanced(states: PyTree, program: Lanes) -> tuple[PyTree, Ends]:
        state = jax.tree.map(lambda x, one: x[0] if one else jnp.moveaxis(x, 0, -1), states, shared)
        return as_rows(_advanced(method, program, state, settings))  # type: ignore[arg-type]

    def moved(now: _Race) -> _Race:
        if total == block:
            states, ends = advanced(now.states, lanes)
            ends = jax.tree.map(
                lambda new, old: jnp.where(now.running, new.T, old.T).T, ends, now.ends
            )
            return now._replace(states=states, ends=ends)
        # The places that fill the last block lie past the end, where nothing is stored.
        queue = jnp.flatnonzero(now.running, size=blocks.size, fill_value=total).reshape(-1, block)

        def one_block(index: Array, rows: PyTree) -> PyTree:
            places = queue[index]
            chosen = jnp.where(places < total, places, places[0])
            new = advanced(jax.tree.map(lambda x: x[chosen], rows[0]), lanes.among(chosen))
            return jax.tree.map(lambda x, y: x.at[places].set(y, mode="drop"), rows, new)

        states, ends = jax.lax.fori_loop(0, -(-now.running.sum() // block), one_block, now[:2])
        return now._replace(states=states, ends=ends)

    def by_scenario(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf.reshape(scenarios, count, *leaf.shape[1:]), tree)

    def judged(now: _Race) -> _Race:
        ends = jax.vmap(clusters.compared)(by_scenario(now.ends), widths)
        running = jax.vmap(_going_on, (0, 0, None))(ends, by_scenario(now.running), last)
        return _Race(now.states, now.ends._replace(merit=ends.merit.ravel()), running.ravel())

    states = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:total], jax.vmap(as_rows)(begun))
    start = _Race(states, _not_begun(guesses), wanted.repeat(count))
    end = jax.lax.while_loop(lambda now: now.running.any(), lambda now: judged(moved(now)), start)
    return by_scenario(end.ends)
