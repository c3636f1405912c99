"""One step of a diagonally implicit Runge-Kutta scheme, for stiff models.

The tableaus are those of Diffrax's implicit solvers. Its own root finders count on a controller to
shorten a step on which they fail, and a solve's steps are fixed. So each stage is solved here by a
damped Newton method: Deuflhard (2011), "Newton Methods for Nonlinear Problems", section 3.3.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from ..runtime.hints import Hint
from ..runtime.inverse import MOST_WRITTEN_OUT, inverted
from .runge_kutta import Field, Stepped, Tableau, Time

Vector: TypeAlias = Float[Array, " size"]
Matrix: TypeAlias = Float[Array, "size size"]

_MOST_ITERATIONS = 100
# A rate that saturates, as x/(x + K) does, has a pole just below zero and a false root beyond it.
# So an entry nears zero by this factor at a time, and passes it only from next to nothing.
_SHRINKING = 1e-3
_NEXT_TO_NOTHING = 1e-8
# An inverse serves again for as long as each step is at most this share of the one before.
_SLOWEST_CHORDS = 0.2
# Those steps end with one of so many rounding errors.
_LAST_CHORD = 200


@dataclasses.dataclass(frozen=True)
class ImplicitScheme(Tableau):
    """A lower triangular Butcher tableau. Only its first stage may be explicit."""

    rows: tuple[tuple[float, ...], ...]
    times: tuple[float, ...]
    weights: tuple[float, ...]
    error_weights: tuple[float, ...] = ()

    def step(self, field: Field, t0: Time, t1: Time, y0: PyTree, h: Time) -> Stepped:
        start, unravel = _as_vector(y0)
        rows = np.array(self.rows)
        first = int(rows[0, 0] == 0)

        def change(share: Time, y: Vector) -> Vector:
            return h * _as_vector(field(t0 + share * (t1 - t0), unravel(y)))[0]

        def combined(weights: Array | np.ndarray, changes: list[Vector]) -> Vector:
            return sum((weights[i] * each for i, each in enumerate(changes)), jnp.zeros(()))

        def stage(carry: PyTree, coefficients: PyTree) -> tuple[PyTree, None]:
            previous, changes = carry
            index, row, diagonal, share = coefficients
            known = start + combined(row, changes)
            y = _root(lambda y: y - known - diagonal * change(share, y), previous)
            # Evaluating a stiff rate again would magnify the rounding error of the root.
            own = (y - known) / diagonal
            return (y, [jnp.where(index == i, own, each) for i, each in enumerate(changes)]), None

        changes = [jnp.zeros_like(start)] * len(rows)
        changes[0] = change(0.0, start) if first else changes[0]
        table = (np.arange(len(rows)), np.tril(rows, -1), rows.diagonal(), np.array(self.times))
        implicit = tuple(column[first:] for column in table)
        _, changes = jax.lax.scan(stage, (start, changes), implicit)[0]
        y1 = unravel(start + combined(np.array(self.weights), changes))
        error = None
        if self.error_weights:
            error = unravel(combined(np.array(self.error_weights), changes))
        return (
            y1,
            error,
            {"y0": y0, "y1": y1, "k0": unravel(changes[0]), "k1": unravel(changes[-1])},
        )


def _as_vector(y: PyTree) -> tuple[Vector, Callable[[Vector], PyTree]]:
    """The state as one vector, and the way back.

    Native code tells arrays by their lengths, and writes out each entry of a state. So a long one
    gets a zero at its end, and Newton's method then runs in loops, in a fraction of the code.
    """
    vector, unravel = ravel_pytree(y)
    if len(vector) <= MOST_WRITTEN_OUT:
        return vector, unravel
    return Hint.KEPT_WHOLE.on(jnp.append(vector, 0.0)), lambda longer: unravel(longer[:-1])


def _root(residual: Callable[[Vector], Vector], guess: Vector) -> Vector:
    """Where the residual is zero, or NaN. Its derivatives are by the implicit function theorem."""

    def solve_linear(product: Callable[[Vector], Vector], b: Vector) -> Vector:
        inverse = _inverse_of(product, b)
        return jax.lax.custom_linear_solve(
            product,
            b,
            solve=lambda _, b: _times(inverse, b),
            transpose_solve=lambda _, b: _times(inverse.T, b),
        )

    return jax.lax.custom_root(residual, guess, _newton, solve_linear)


class _Iterate(NamedTuple):
    """A point of Newton's method, and the step from it."""

    y: Vector
    inverse: Matrix
    step: Vector
    # The share of the step to try.
    length: Array
    iterations: Array


class _Chord(NamedTuple):
    """A point that steps with an old inverse have come to, and the next such step."""

    y: Vector
    step: Vector
    size: Array
    # Whether each step so far has been far shorter than the one before it.
    is_quick: Array


def _newton(residual: Callable[[Vector], Vector], guess: Vector) -> Vector:
    # The error after a step of this size is its square.
    tolerance = jnp.finfo(guess.dtype).eps ** 0.55

    def scales(y: Vector) -> Vector:
        sizes = jnp.abs(y) + jnp.abs(guess)
        # A stiff rate that is a difference of large terms leaves their rounding error.
        return sizes + tolerance * sizes.max()

    def is_small(step: Vector, y: Vector) -> Array:
        return (jnp.abs(step) <= tolerance * scales(y)).all()

    def is_too_near_zero(y: Vector, whole: Vector) -> Array:
        return (y > _NEXT_TO_NOTHING * guess) & (guess > 0) & (whole < _SHRINKING * y)

    def by_chords(now: _Iterate) -> _Iterate:
        """The root, with no step left, if steps with this inverse come to it quickly. Each takes
        a fraction of the time that a new inverse would."""
        weights = 1 / (scales(now.y + now.step) + jnp.finfo(guess.dtype).tiny)
        rounding = _LAST_CHORD * jnp.finfo(guess.dtype).eps

        def further(last: _Chord) -> _Chord:
            y = last.y + last.step
            step = -_times(now.inverse, residual(y))
            size = jnp.max(jnp.abs(step) * weights)
            is_quick = (size <= _SLOWEST_CHORDS * last.size) & ~is_too_near_zero(last.y, y).any()
            return _Chord(y=y, step=step, size=size, is_quick=is_quick)

        first = _Chord(
            y=now.y,
            step=now.step,
            size=jnp.max(jnp.abs(now.step) * weights),
            is_quick=(now.length == 1) & ~is_small(now.step, now.y),
        )
        end = jax.lax.while_loop(lambda c: c.is_quick & (c.size > rounding), further, first)
        return now._replace(
            y=jnp.where(end.is_quick, end.y + end.step, now.y),
            step=jnp.where(end.is_quick, 0.0, now.step),
        )

    def improved(now: _Iterate) -> _Iterate:
        whole = now.y + now.length * now.step
        is_held = is_too_near_zero(now.y, whole)
        trial = jnp.where(is_held, _SHRINKING * now.y, whole)
        values, product = jax.linearize(residual, trial)
        inverse = _inverse_of(product, guess)
        step = -_times(inverse, values)

        sizes = jnp.abs(now.y) + jnp.abs(trial) + jnp.abs(now.step)
        sizes += tolerance**2 * sizes.max() + jnp.finfo(guess.dtype).tiny
        left = _times(now.inverse, values)
        before, after = (jnp.max(jnp.abs(each) / sizes) for each in (now.step, left))
        is_nearer = (after <= (1 - now.length / 4) * before) | is_small(left, trial)
        is_kept = (now.iterations == 0) | ((is_nearer | is_held.any()) & jnp.isfinite(step).all())
        kept = _Iterate(
            y=trial,
            inverse=inverse,
            step=step,
            length=jnp.ones_like(now.length),
            iterations=now.iterations + 1,
        )
        shorter = now._replace(length=now.length / 2, iterations=now.iterations + 1)
        return by_chords(jax.tree.map(lambda a, b: jnp.where(is_kept, a, b), kept, shorter))

    def is_unfinished(now: _Iterate) -> Array:
        is_hopeful = jnp.isfinite(now.step).all() & (now.iterations < _MOST_ITERATIONS)
        return (now.iterations == 0) | (is_hopeful & ~is_small(now.step, now.y))

    first = _Iterate(
        y=guess,
        inverse=jnp.zeros((len(guess), len(guess)), guess.dtype),
        step=jnp.zeros_like(guess),
        length=jnp.ones((), guess.dtype),
        iterations=jnp.array(0),
    )
    last = jax.lax.while_loop(is_unfinished, improved, first)
    return jnp.where(is_small(last.step, last.y), last.y + last.step, jnp.nan)


def _times(matrix: Matrix, vector: Vector) -> Vector:
    # XLA fuses a small product that is written as a sum.
    return matrix @ vector if len(vector) > MOST_WRITTEN_OUT else jnp.sum(matrix * vector, axis=1)


def _inverse_of(product: Callable[[Vector], Vector], like: Vector) -> Matrix:
    """Of the matrix of a stage. What flows out of a compartment lies on its diagonal, which so
    outweighs the rest of its column."""
    return inverted(jax.vmap(product, out_axes=1)(jnp.eye(len(like), dtype=like.dtype)))
