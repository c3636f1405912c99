"""The times at which steps begin and end: regular ones, and one for each jump."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..model.base import origin_of
from ..model.problem import Problem, spec_of
from .jumps import Jumps
from .system import Step, Values
from .undefined import unseen

# Few intervals must not mean coarse integration.
MIN_STEPS = 300


def nodes(problem: Problem, count: int | None = None) -> Float[Array, " nodes"]:
    """The ends of the control intervals, or of `count` equal steps."""
    count = count or problem.intervals
    if (origin := origin_of(problem)) is None:
        edges = problem.horizon * jnp.arange(count) / count
    else:
        first = jnp.asarray(origin.first_node)
        edges = first + (problem.horizon - first) * jnp.arange(count) / count
    # Rounding must not move the last.
    return jnp.append(edges, problem.horizon)


def fewest_substeps(problem: Problem) -> int:
    """The steps that an interval has unless it needs more."""
    return -(-MIN_STEPS // spec_of(problem).intervals)


class Demand(NamedTuple):
    """The most spare steps that an interval needs for right values, and for all derivatives."""

    needed: Int[Array, ""]
    wanted: Int[Array, ""]
    # In the whole horizon, at most.
    possible: int


class Mesh(NamedTuple):
    """A jump comes after a regular edge at the same time. The step between them has no length, is
    taken before the jump, and gives the jump's time its derivative."""

    edges: Float[Array, " edges"]
    # For each step, as in `Step`.
    events: Int[Array, " steps"] | None = None
    sides: Float[Array, "steps switches"] | None = None

    def steps(self, controls: Values) -> Step:
        """All the steps, stacked, from a control for each."""
        return Step(
            start=self.edges[:-1],
            end=self.edges[1:],
            control=controls,
            event=self.events,
            sides=self.sides,
        )

    @classmethod
    def through(
        cls, times: Float[Array, " times"], jumps: Jumps, *, moving: bool = True
    ) -> tuple["Mesh", Int[Array, " times"]]:
        """A mesh from 0 to the last of `times`, which is the greatest, and the edge of each.

        `moving` says that the jumps' times may be differentiated.
        """
        end = times[-1]
        happens = _happening(jumps, end)
        pool = jnp.concatenate([times, jnp.where(happens, jumps.times, end)])
        keys = jax.lax.stop_gradient(pool * (1 + _slack() * (np.arange(len(pool)) >= len(times))))
        # The end comes after any event at that very time.
        order = jnp.argsort(jnp.where(np.arange(len(pool)) == len(times) - 1, jnp.inf, keys))
        jump = jnp.where(jnp.concatenate([times < 0, happens])[order], order - len(times), -1)
        return _mesh(pool[order], jump, jumps, moving), _inverse(order)[: len(times)]

    @classmethod
    def merging(
        cls, times: Float[Array, " times"], unordered: int
    ) -> tuple["Mesh", Int[Array, " times"]]:
        """As `through` without jumps, if only the first so many times may be out of order. Sorting
        the rest too would take as long as a small model's steps."""
        if not unordered:
            return cls(times), jnp.arange(len(times))
        added, ordered = jnp.split(jax.lax.stop_gradient(times), [unordered])
        ranking = jnp.argsort(added)
        merged = _merging_order(len(ordered), jnp.searchsorted(ordered, added[ranking]))
        order = jnp.concatenate([unordered + np.arange(len(ordered)), ranking])[merged]
        return cls(times[order]), _inverse(order)

    @classmethod
    def by_interval(
        cls, regular: Float[Array, " edges"], intervals: int, jumps: Jumps, spare: int, moving: bool
    ) -> tuple["Mesh", Demand]:
        """A mesh with `spare` more steps in each interval.

        A jump that falls on an edge already needs a step only for the derivative of its time. It
        gets one if the jumps are `moving` and one is left, and that derivative is otherwise NaN.
        """
        if not len(jumps.times):
            return cls(regular), Demand(jnp.array(0), jnp.array(0), 0)
        substeps = (len(regular) - 1) // intervals
        end = regular[-1]
        first, last = jax.lax.stop_gradient((regular[0], end))
        happens = _happening(jumps, end) & (jumps.times >= first * (1 - _slack()))
        fixed = jax.lax.stop_gradient(jnp.where(happens, jumps.times, 0.0))
        position = (fixed - first) / (last - first) * (len(regular) - 1)
        rounding = _slack() * (position + jnp.abs(first) / (last - first) * (len(regular) - 1))
        on_edge = jnp.abs(position - jnp.round(position)) <= rounding
        needed = happens & (_is_event(jumps) | ~(on_edge | _repeated(fixed)))
        wanted = happens if moving else needed
        home = jnp.clip(jnp.floor((position + rounding) / substeps), 0, intervals - 1)
        queue = jnp.where(wanted, 2 * home + ~needed, 2 * intervals)
        order = jnp.argsort(queue)
        places = jnp.searchsorted(queue[order], np.arange(2 * intervals + 1.0))
        firsts = places[::2]
        demand = Demand((places[1::2] - firsts[:-1]).max(), jnp.diff(firsts).max(), len(order))
        if not spare:
            return cls(regular + unseen(jumps.times, happens)), demand

        # A spare step that no jump needs has no length, at the end of its interval.
        slots = firsts[:-1, None] + np.arange(spare)
        chosen = order[jnp.minimum(slots, len(order) - 1)]
        chosen = jnp.where(slots < firsts[1:, None], chosen, -1)
        keys = jnp.where(chosen >= 0, fixed[chosen] * (1 + 2 * _slack()), jnp.inf)
        keys, chosen = map(jnp.ravel, jax.lax.sort((keys, chosen), num_keys=1))
        own_start = substeps * np.repeat(np.arange(intervals), spare)
        own_end = own_start + substeps
        extra = jnp.where(chosen >= 0, jumps.times[chosen], regular[own_end])
        edges_before = jnp.floor((keys - first) / (last - first) * (len(regular) - 1)) + 1
        edges_before = jnp.clip(jnp.nan_to_num(edges_before), own_start, own_end).astype(int)
        source = _merging_order(len(regular), edges_before)

        ranks = _inverse(order) - firsts[home.astype(int)]
        left_out = happens & ~(wanted & (ranks < spare))
        edges = jnp.concatenate([regular, extra])[source] + unseen(jumps.times, left_out)
        jump = jnp.concatenate([np.full(len(regular), -1), chosen])[source]
        return _mesh(edges, jump, jumps, moving), demand

    def of_remainder(self, problem: Problem) -> "Mesh":
        """The mesh from the problem's start. The steps before that have no length and no event."""
        if (origin := origin_of(problem)) is None:
            return self
        edges = jnp.where(self.edges < origin.start * (1 + _slack()), origin.start, self.edges)
        if self.events is None:
            return self._replace(edges=edges)
        is_over = self.edges[:-1] < origin.start * (1 - _slack())
        return self._replace(edges=edges, events=jnp.where(is_over, -1, self.events))

    def until(self, time: Array, horizon: Array) -> "Mesh":
        """The mesh that stops at this time: just before any event then, unless it is the end."""
        edges = jnp.where(self.edges > time * (1 - _slack()), time, self.edges)
        if self.events is None:
            return self._replace(edges=edges)
        is_ahead = (self.edges[:-1] >= time * (1 - _slack())) & (time < horizon)
        return self._replace(edges=edges, events=jnp.where(is_ahead, -1, self.events))

    def halved(self) -> "Mesh":
        """Each step as two."""
        middles = (self.edges[:-1] + self.edges[1:]) / 2
        edges = jnp.append(jnp.stack([self.edges[:-1], middles], axis=1), self.edges[-1])
        events = sides = None
        if self.events is not None:
            events = jnp.stack([self.events, jnp.full_like(self.events, -1)], axis=1).ravel()
        if self.sides is not None:
            sides = jnp.repeat(self.sides, 2, axis=0)
        return Mesh(edges, events, sides)


def _slack() -> float:
    """Times that differ by less than this share count as one. It is less than a step's nudge."""
    return 200 * float(jnp.finfo(jnp.result_type(float)).eps)


def _is_event(jumps: Jumps) -> Bool[np.ndarray, " jumps"]:
    return (jumps.events >= 0) | (np.roll(jumps.events, 1) >= 0)


def _happening(jumps: Jumps, end: Array) -> Bool[Array, " jumps"]:
    last = end * jnp.where(_is_event(jumps), 1 + _slack(), 1 - _slack())
    return (jumps.times >= 0) & (jumps.times <= last)


def _repeated(times: Array) -> Bool[Array, " jumps"]:
    order = jnp.argsort(times)
    again = jnp.diff(times[order], prepend=-1.0) <= _slack() * times[order]
    return again[_inverse(order)]


def _inverse(order: Int[Array, " n"]) -> Int[Array, " n"]:
    return jnp.zeros_like(order).at[order].set(np.arange(len(order), dtype=order.dtype))


def _merging_order(count: int, before: Int[Array, " added"]) -> Int[Array, " count+added"]:
    """The order that puts each of some added items after so many of the `count` that precede them.
    `before` must not fall."""
    places = np.arange(count + len(before))
    is_added = jnp.zeros(len(places), int).at[before + np.arange(len(before))].set(1)
    added = jnp.cumsum(is_added)
    return jnp.where(is_added > 0, count + added - 1, places - added)


def _mesh(edges: Array, jump: Int[Array, " edges"], jumps: Jumps, moving: bool) -> Mesh:
    """`jump` says which of the jumps each edge is, or -1."""
    events = sides = None
    if (jumps.events >= 0).any():
        events = jnp.where(jump >= 0, jnp.asarray(jumps.events)[jump], -1)[:-1]
    if moving and len(jumps.before) > 1:
        # Time cannot tell on which side of two simultaneous jumps the step between them lies.
        here = jump[:-1, None] == np.arange(len(jumps.before))
        passed = np.arange(len(here))[:, None] >= jnp.argmax(here, axis=0)
        held = jnp.where(passed, jumps.after, jumps.before)
        sides = jnp.where(here.any(axis=0), held, jnp.inf)
    return Mesh(edges, events, sides)
