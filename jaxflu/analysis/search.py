"""A many-start search for the steady states at which infection persists."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from ..errors import warn
from ..model import dynamics
from ..model.base import ProblemData
from ..model.problem import Problem, spec_of
from ..model.reproduction import dense
from ..model.reproduction.frozen import Frozen, trace_amount
from ..model.reproduction.structure import infected_entries
from ..runtime.jit import stored_jit
from .long_run import long_run_starts

Points: TypeAlias = Float[Array | np.ndarray, "*starts n"]

STARTS = 256
_MAX_ITERATIONS = 80
# A start costs the cube of the entries. Beyond this many there are fewer random starts, and
# `long_run` supplies a few good ones.
_FULLY_SEARCHED = 64
# Beyond these, the random starts are too few to trust, and then there are none.
_WELL_SEARCHED = 100
_RANDOMLY_SEARCHED = 300
_PROBES = 4


class Coordinates(NamedTuple):
    """Which entries of the state are unknowns, once tallies and conserved totals are set aside."""

    tallies: np.ndarray  # true where no rate depends on the entry
    tied: np.ndarray  # true at one entry for each conserved total, which then fixes it
    totals: np.ndarray  # row i holds the weights of the total that fixes entry i, or zeros

    def reduced(self, jacobian: np.ndarray) -> np.ndarray:
        """The Jacobian for disturbances that keep every conserved total."""
        free = ~self.tallies & ~self.tied
        return (jacobian - jacobian @ self.totals)[np.ix_(free, free)]


@stored_jit
def slope_and_jacobian(model: Frozen, state: Points) -> tuple[Array, Array]:
    # Just above zero, where max(I, 0) and its like have their proper slope.
    nudged = jnp.where(state == 0, trace_amount(), state)
    return model(jnp.asarray(state)), dense.jacobian(model, nudged)


def is_large(problem: ProblemData) -> bool:
    """Whether the model is too large for the search from many starts."""
    return spec_of(problem).state_layout.size > _FULLY_SEARCHED


def warn_if_large(problem: Problem) -> None:
    if spec_of(problem).state_layout.size > _WELL_SEARCHED:
        warn(
            f"with {spec_of(problem).state_layout.size:,} entries in the state, endemic states "
            "were sought from a few starts only. Some may have been missed, above all unstable "
            "ones.",
            stacklevel=3,
        )


def starting_points(model: Frozen, disease_free: np.ndarray) -> np.ndarray:
    """States spread over many orders of magnitude. The same problem always gets the same ones."""
    spec = spec_of(model.problem)
    random = np.random.default_rng(0)
    own = np.maximum(np.abs(disease_free), np.abs(dynamics.initial_state(model.problem)))
    own = np.where(infected_entries(spec), 0.0, own) if disease_free.any() else own
    sizes = own[own > 0] if own.any() else np.ones(1)
    count = max(STARTS, 2 * len(own))
    layout = spec.state_layout
    draws = random.random((count, len(own)))
    # Every other start moves a compartment's groups together, as equilibria tend to.
    for part in layout.slices.values():
        draws[::2, part] = 0.98 * draws[::2, part][:, :1] + 0.02 * draws[::2, part]
    depth = random.uniform(1, 6 + np.log10(sizes.max() / sizes.min()), (count, 1))
    unknown = sizes.sum() * 10 ** (-depth * (0.3 + 0.7 * draws) + 0.3)
    return np.where(own > 0, 2 * own * 100.0**-draws, unknown)


def coordinates(model: Frozen, samples: np.ndarray, tallies: np.ndarray) -> Coordinates:
    """Find the conserved totals: the weighted sums of the rates that vanish at every sample."""
    import scipy.linalg

    size = len(tallies)
    probes = np.random.default_rng(1).standard_normal((_PROBES, size))
    # The samples range far, so a sound model may have no value at some of them.
    with jax.debug_nans(False):
        sampled = _sampled(model, samples, probes)
    slopes, turnover = (np.asarray(each)[:, ~tallies] for each in sampled)
    usable = np.isfinite(slopes + turnover).all(axis=1)
    slopes, turnover = slopes[usable], (turnover + np.abs(slopes))[usable]
    tied = np.zeros(size, bool)
    totals = np.zeros((size, size))
    if len(slopes) < size:
        return Coordinates(tallies, tied, totals)
    # After this scaling every rounding error is about eps, whatever the units.
    units = np.where(turnover.any(axis=0), turnover.mean(axis=0), 1.0)
    largest = (turnover / units).max(axis=1, keepdims=True)
    scaled = slopes / units / np.where(largest > 0, largest, 1.0)
    _, values, vectors = np.linalg.svd(scaled, full_matrices=False)
    eps = np.finfo(slopes.dtype).eps
    null = vectors[values < 100 * eps * np.sqrt(len(scaled))]
    if len(null):
        # A total should fix a large uninfected entry: a small one would be lost in rounding.
        preference = np.where(infected_entries(spec_of(model.problem))[~tallies], 1e-6, 1.0)
        pivots = scipy.linalg.qr(null * preference, pivoting=True, mode="r")[1][: len(null)]
        weights = np.linalg.solve(null[:, pivots], null)
        weights[np.abs(weights) < 1e3 * eps] = 0
        entries = np.flatnonzero(~tallies)
        tied[entries[pivots]] = True
        totals[np.ix_(entries[pivots], entries)] = weights * units[pivots, None] / units
    return Coordinates(tallies, tied, totals)


@stored_jit
def _sampled(model: Frozen, samples: Points, probes: Points) -> tuple[Array, Array]:
    """The rates of change at each sample, and the size of the terms that cancel in them."""

    def one(state: Array) -> tuple[Array, Array]:
        # Random disturbances keep the terms from cancelling, without the cost of a Jacobian.
        changes = jax.vmap(lambda probe: jax.jvp(model, (state,), (probe * state,))[1])(probes)
        return model(state), jnp.abs(changes).max(axis=0)

    return jax.lax.map(one, samples)


def endemic_states(
    model: Frozen, free: np.ndarray, starts: np.ndarray, frame: Coordinates
) -> list[np.ndarray]:
    """The distinct steady states with infection that Newton's method reaches from `starts`."""
    initial = np.asarray(dynamics.initial_state(model.problem))
    # Some starts fail, however sound the model.
    with jax.debug_nans(False):
        if is_large(model.problem):
            size = len(free)
            count = int(STARTS * (_FULLY_SEARCHED / size) ** 3) if size <= _RANDOMLY_SEARCHED else 0
            starts = np.array([*long_run_starts(model, free, frame.tallies), *starts[:count]])
        if not len(starts):
            return []
        states, found = jax.device_get(_search(model, starts, frame, initial))
    distinct: list[np.ndarray] = []
    tolerance = 100 * np.sqrt(np.finfo(states.dtype).eps)
    remaining = np.where(frame.tallies, initial, states)[found]
    while len(remaining):
        distinct.append(remaining[0])
        remaining = remaining[~np.isclose(remaining, remaining[0], tolerance, 0).all(axis=1)]
    return distinct


class _Newton(NamedTuple):
    x: Float[Array, " n"]
    change: Float[Array, " n"]  # the last step, relative to x
    doubt: Float[Array, ""]  # the relative error of the number infected
    iterations: Array


@stored_jit
def _search(
    model: Frozen, starts: Points, frame: Coordinates, initial: Points
) -> tuple[Array, Array]:
    # Optimistix's Newton method clips to fixed bounds. This one must approach zero by steps,
    # since a start that landed on it would stay without infection for good.
    infected = infected_entries(spec_of(model.problem))
    eps = jnp.finfo(starts.dtype).eps

    def rates(x: Array) -> Array:
        # Dividing by the number infected removes the disease-free roots.
        return model(x) / jnp.where(infected, jnp.sum(x, where=infected), 1.0)

    def iterate(now: _Newton) -> _Newton:
        x = now.x
        residual = jnp.where(frame.tied, frame.totals @ (x - initial), rates(x))
        jacobian = jnp.where(frame.tied[:, None], frame.totals, dense.jacobian(rates, x))
        rows = jnp.abs(jacobian) @ x + jnp.abs(residual)
        rows = jnp.where(frame.tallies, jnp.inf, jnp.where(rows > 0, rows, 1.0))
        # The small shift keeps the step finite where the steady states form a family.
        shift = jnp.diag(jnp.where(frame.tallies, 1.0, -16 * eps))
        factors = lu_factor(jacobian * x / rows[:, None] + shift)
        change = -lu_solve(factors, residual / rows)
        shares = infected * x / jnp.sum(x, where=infected)
        doubt = jnp.abs(shares @ change) + eps * jnp.abs(lu_solve(factors, shares, trans=1)).sum()
        return _Newton(x * jnp.clip(1 + change, 0.02, 1e3), change, doubt, now.iterations + 1)

    def vanishing(now: _Newton) -> Array:
        share = now.x / now.x.max()
        return (share < eps) & (now.change < -0.1) | (share < eps**2)

    def unfinished(now: _Newton) -> Array:
        moving = (jnp.abs(now.change) > 1e3 * eps) & ~vanishing(now)
        return moving.any() & (now.iterations < _MAX_ITERATIONS)

    def one(start: Array) -> tuple[Array, Array]:
        first = _Newton(start, jnp.ones_like(start), jnp.ones(()), jnp.zeros((), int))
        end = jax.lax.while_loop(unfinished, iterate, first)
        x = jnp.where(vanishing(end), 0.0, end.x)
        # The test is on the model's own equations, with those that totals replaced.
        slope, jacobian = slope_and_jacobian(model, x)
        tolerance = jnp.maximum(1e-11, 100 * eps)
        steady = jnp.abs(slope) <= tolerance * (jnp.abs(jacobian) @ x)
        kept = jnp.abs(frame.totals @ (x - initial)) <= tolerance * (jnp.abs(frame.totals) @ x)
        # An epidemic that dies out slowly passes that test once its losses drown in rounding.
        share = jnp.sum(x, where=infected) / jnp.sum(x, where=~frame.tallies)
        present = (share > 0) & (end.doubt < 1e-3) | (share > 100 * jnp.sqrt(eps))
        return x, present & ((steady & kept) | frame.tallies).all()

    return jax.lax.map(one, starts)
