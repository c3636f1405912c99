"""How large the cost and each constraint are, and what acts on a constraint. The work does not
grow with the model."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from ...integrate.march import Trajectory
from ...integrate.system import Moment, Step, System, Values
from .program import Flat, Unknown
from .rows import Rows

_DIRECTIONS = 32
# As shares of a constraint's terms: a limit that is no guide to its size, and one that is as none.
_SMALL = 1e-2
_EMPTY = 1e-6
# A state counts as moved by at least this share, so that tolerances stay clear of rounding error.
_LEAST_MOVE = 1e-3


class Constrained(Protocol):
    """What this file reads of a `Transcription`."""

    rows: Rows
    lower: Unknown
    upper: Unknown
    off: Array

    def system(self, decisions: Array) -> System: ...
    def rollout(self, z: Unknown) -> Trajectory: ...
    def path_sides(self, moment: Moment) -> Array: ...
    def path_constraints(self, moment: Moment) -> Array: ...
    def end(self, system: System, y: Values, step: Step) -> tuple[Array, Array]: ...
    def end_sides(self, system: System, y: Values, step: Step) -> tuple[Array, Array]: ...
    def along(
        self,
        read: Callable[[Moment], Array],
        system: System,
        sides: tuple[Values, Values],
        steps: Step,
    ) -> Array: ...


class _Sizes(NamedTuple):
    """For each constraint: its limit, the largest that this ever is, and the terms it limits."""

    limits: Flat
    largest: Flat
    terms: Flat

    def scales(self) -> Flat:
        """The limits themselves, but where they are zero the size of the terms."""
        least = _SMALL * jnp.minimum(self.largest, self.terms)
        return jnp.where(self.largest > 0, jnp.maximum(self.limits, least), self.terms)


def cost_sizes(cost: Array, slopes: Array, first: Array, last: Array) -> tuple[Array, Array]:
    """The `magnitude` and the `largest_term` of a cost, from its slopes by the last state.

    The cases in `N - S` may be few beside N. By the size of S, all policies would then look alike.
    """
    whole = jnp.abs(last)
    moved = jnp.clip(jnp.abs(last - first), _LEAST_MOVE * whole, whole)
    magnitude, largest = (jnp.max(jnp.abs(slopes) * sizes) for sizes in (moved, whole))
    return jnp.maximum(jnp.abs(cost), magnitude), jnp.maximum(jnp.abs(cost), largest)


def scales_at(model: Constrained, trajectory: Trajectory, z: Unknown) -> Flat:
    """The size of each limit; where that is zero, the size of the terms that it limits."""
    return _sizes(model, trajectory, z).scales()


def calibrated_limits(
    model: Constrained, trajectory: Trajectory, z: Unknown
) -> tuple[Flat, Bool[Array, " constraints"], Bool[Array, " constraints"]]:
    """A program's `scales`, `imposed` and `is_empty`, from its first guess.

    A small limit on the infected must be met to its own digits. A *budget* limits something that
    doing nothing keeps at exactly zero. What is left of one says nothing of its size.
    """
    sizes = _sizes(model, trajectory, z)
    is_small = sizes.limits < _SMALL * sizes.terms
    is_budget = jax.lax.cond(
        is_small.any(), lambda: _vanishes_when_idle(model, z), lambda: jnp.zeros_like(is_small)
    )
    least = jnp.where(sizes.largest <= _EMPTY * sizes.terms, 1.0, _SMALL) * sizes.terms
    scales = jnp.maximum(sizes.scales(), jnp.where(is_budget, least, 0.0))
    is_empty = is_budget & (sizes.limits <= _EMPTY * sizes.terms)
    return scales, _imposed(model, trajectory, z), is_empty


def _sides(
    model: Constrained, trajectory: Trajectory, z: Unknown
) -> tuple[Float[Array, "steps 2 2 entries"], Float[Array, "2 once"]]:
    system = model.system(z.decisions)
    path = model.along(model.path_sides, system, trajectory.sides, trajectory.steps)
    return path, model.end_sides(system, trajectory.end, trajectory.last_step)[1]


def _sizes(model: Constrained, trajectory: Trajectory, z: Unknown) -> _Sizes:
    path, once = (jnp.abs(sides[..., 1, :]) for sides in _sides(model, trajectory, z))
    largest = jax.tree.map(lambda x: jnp.abs(x).max(axis=0), (trajectory.states, z.controls))
    first = functools.partial(_first_constraints, model, trajectory, z.decisions)

    def last(y: Values) -> Array:
        return model.end(model.system(z.decisions), y, trajectory.last_step)[1]

    return _Sizes(
        limits=model.rows.join(path, once),
        largest=model.rows.join(path.max(axis=(0, 1)), once),
        terms=model.rows.join(
            _terms(first, largest) if path.size else path,
            _terms(last, (trajectory.end,)) if once.size else once,
        ),
    )


def _vanishes_when_idle(model: Constrained, z: Unknown) -> Bool[Array, " constraints"]:
    """Which constraints' values are zero with the controls off and the decisions at their least."""
    off = jnp.clip(model.off, model.lower.controls, model.upper.controls)
    least = model.lower.decisions
    idle = Unknown(
        controls=jnp.broadcast_to(off, z.controls.shape),
        decisions=jnp.where(jnp.isfinite(least), least, z.decisions),
    )
    path, once = (sides[..., 0, :] == 0 for sides in _sides(model, model.rollout(idle), idle))
    return model.rows.join(path.all(axis=(0, 1)), once)


def _first_constraints(
    model: Constrained, trajectory: Trajectory, decisions: Array, y: Values | None, u: Values
) -> Array:
    """The limits at all times as the first step opens, from `y` or from the initial state."""
    system = model.system(decisions)
    ys = jax.tree.map(lambda leaf: leaf[None], system.initial() if y is None else y)
    over = model.rows.over
    if isinstance(over, int):
        step = jax.tree.map(lambda leaf: leaf[:1], trajectory.steps)
    else:
        step = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, over, 1), trajectory.steps)
    step = step._replace(control=jax.tree.map(lambda leaf: leaf[None], u))
    return model.along(model.path_constraints, system, (ys, ys), step)[0, 0]


def _imposed(model: Constrained, trajectory: Trajectory, z: Unknown) -> Bool[Array, " constraints"]:
    # In the remainder of a run, the first controls are those of the past, and may be exactly 0.
    u = jax.tree.map(lambda leaf: leaf[0 if isinstance(model.rows.over, int) else -1], z.controls)
    first = functools.partial(_first_constraints, model, trajectory)
    by_control = _reaches(lambda u: first(z.decisions, None, u), u)
    by_decision = _reaches(lambda d: first(d, None, u), z.decisions)
    return model.rows.imposed(by_control, by_decision)


def _terms(constraints: Callable[..., Array], sizes: tuple[PyTree, ...]) -> Array:
    """The size of the terms of each constraint, whose arguments are as large as `sizes`."""
    flat, unravel = ravel_pytree(sizes)
    # Each direction moves some of the arguments, and each argument moves in one.
    count = min(len(flat), _DIRECTIONS)
    directions = (np.arange(len(flat)) % count == np.arange(count)[:, None]) * flat
    slopes = jax.vmap(lambda d: jax.jvp(lambda x: constraints(*unravel(x)), (flat,), (d,))[1])(
        directions
    )
    terms = jnp.abs(slopes).sum(axis=0)
    return jnp.where(jnp.isfinite(terms) & (terms > 0), terms, 1.0)


def _reaches(function: Callable[[PyTree], Array], point: PyTree) -> Bool[Array, " entries"]:
    """Which outputs change with the argument."""
    flat, unravel = ravel_pytree(point)
    # Unequal weights, so that no two slopes cancel.
    direction = np.sqrt(np.pi + np.arange(len(flat))).astype(flat.dtype)
    return jax.jvp(lambda x: function(unravel(x)), (flat,), (direction,))[1] != 0
