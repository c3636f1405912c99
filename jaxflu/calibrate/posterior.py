"""Draws from the posterior: the start of the chains, their warm-up, and when to stop."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.arrays import Value
from ..runtime.jit import stored_jit
from ..runtime.threads import submit
from . import curvature, mixing
from .blocks import in_blocks
from .intervals import Uncertainty
from .likelihood import Likelihood
from .metric import Partition, symmetric_root
from .nuts import LONGEST_RUN, Place, Run, Transform, Tuning, Unbounded, run_chain
from .priors import Priors
from .reproduction import r0_at
from .search import Optimum, can_refine

CHAINS = 4
WANTED_SIZE = 1000
# Vehtari and others (2021) advise these two. Past the third, the draws are not to be used.
FEWEST_EFFECTIVE = 400
ADVISED_RHAT = 1.01
LARGEST_RHAT = 1.02
# The standard deviation, over the draws, of the error in the log-density. Reweighting by so small
# an error would move no mean by more than this share of a standard deviation.
TOLERABLE_ERROR = 0.02
# The covariance is estimated again after each of these runs but the last. If the variances in
# all directions were already right within this ratio, the warm-up ends there.
_WARM_UP = (80, 100, 200, 75)
_ROUND_ENOUGH = 3.0
# After divergences the chains go on with the next rate, and so with shorter steps.
_ACCEPTANCES = (0.85, 0.96, 0.995)
# In each chain. The usual number is left early only by chains whose draws are dear.
_FEWEST_DRAWS = 500
_USUAL_DRAWS = 1000
_MOST_DRAWS = 5000
_FEW_GRADIENTS = 40_000
_MOST_GRADIENTS = 3_000_000
_CHECKED_DRAWS = 128
_DIFFERENCE = 1e-5


class Posterior(NamedTuple):
    """The chains after their warm-up."""

    values: Float[np.ndarray, "chains draws p"]
    r0: Float[np.ndarray, "chains draws"] | None
    run: Run
    substeps: int
    integration_error: float

    @property
    def pooled(self) -> Float[np.ndarray, "n p"]:
        return self.values.reshape(-1, self.values.shape[-1])

    def by_name(self, names: tuple[str, ...]) -> dict[str, mixing.Chains]:
        """The chains of every unknown and of R0, which yields to an unknown called r0."""
        chains = dict(zip(names, np.moveaxis(self.values, -1, 0), strict=True))
        if self.r0 is not None and np.isfinite(self.r0).all():
            chains.setdefault("R0" if "r0" in chains else "r0", self.r0)
        return chains

    def thinned(self, count: int, rng: np.random.Generator) -> Float[np.ndarray, "count p"]:
        """Draws that are evenly spaced along the chains, and so nearly independent."""
        places = (np.arange(count) + rng.random()) * len(self.pooled) / count
        return self.pooled[rng.permutation(places.astype(int))]


def summary(chains: mixing.Chains) -> dict[str, float]:
    return {
        "mean": float(chains.mean()),
        "sd": float(chains.std(ddof=1)),
        "rhat": mixing.rhat(chains),
        "ess": mixing.effective_size(chains),
        "ess_tail": mixing.tail_effective_size(chains),
    }


class _Sampler:
    """Chains that go on from where they are."""

    def __init__(
        self, likelihood: Likelihood, found: Uncertainty, rng: np.random.Generator
    ) -> None:
        unknowns = likelihood.unknowns
        self.likelihood = likelihood.padded()
        self.rng = rng
        errors = np.sqrt(np.diag(found.covariance))
        self.transform = _transform(likelihood, found.optimum, errors)
        self.partition = Partition.whole(len(errors))
        if unknowns.are_many:
            self.partition = Partition.of(found.optimum.best.score.information)
        self.root = self._first_root(found, errors)
        self.step_size = 0.3
        self.starts = self._starts(likelihood, found.optimum)
        self.places = list(map(Place.first, self.starts))
        self.gradients = 0

    def _position(
        self, coordinates: Float[np.ndarray, "*batch p"]
    ) -> Float[np.ndarray, "*batch p"]:
        """Near a mode. A standardised effect is 0 there."""
        return np.where(_standardised(self.likelihood.priors), 0.0, coordinates)

    def _first_root(self, found: Uncertainty, errors: np.ndarray) -> Float[np.ndarray, "p p"]:
        """From the curvature at the mode."""
        likelihood = self.likelihood
        priors = likelihood.priors
        factors = self.transform.unbounded.width / errors
        if not priors.has_estimated_scales:
            if not self.partition.blocks:
                return factors[:, None] * symmetric_root(found.covariance)
            return self.partition.root(found.covariance * factors * factors[:, None])
        effects = _standardised(priors)
        mode = self._position(found.optimum.best.coordinates)
        points = mode + _DIFFERENCE * np.eye(len(mode) + 1, len(mode), -1)
        moved = likelihood.unknowns.coordinates(self.values(points))
        slopes = np.where(
            effects[:, None], (moved[1:] - moved[0]).T / _DIFFERENCE, np.eye(len(mode))
        )
        # Given the scales the posterior is nearly normal, and standardising parts it from them.
        given = curvature.at_fixed_scales(likelihood, found.covariance)
        given += np.diag(np.where(priors.scales, errors**2, 0.0))
        slopes[np.ix_(effects, priors.scales)] = 0.0
        covariance = np.linalg.solve(slopes, np.linalg.solve(slopes, given).T)
        # As for the other unknowns, a doubtful width is cut, and the warm-up may widen it.
        factors = np.where(effects, np.minimum(np.diag(covariance) ** -0.5, 1.0), factors)
        return self.partition.root(covariance * factors * factors[:, None])

    def _starts(self, likelihood: Likelihood, optimum: Optimum) -> Float[np.ndarray, "chains p"]:
        """Scattered around the mode, and around any other mode that holds a share of the mass."""
        modes = self._position(_modes(likelihood, optimum))
        centres = modes[np.arange(CHAINS) % len(modes)]
        offsets = self.rng.standard_normal(centres.shape) @ self.root.T
        plausible = optimum.best.score.cost + 20 + 2 * centres.shape[1]
        for _ in range(8):
            coordinates = likelihood.unknowns.coordinates(self.values(centres + offsets))
            far = ~(likelihood.cost(coordinates, optimum.substeps) < plausible)
            if not far.any():
                break
            offsets[far] /= 3
        return centres + offsets

    def values(self, positions: Float[np.ndarray, "*batch p"]) -> Float[np.ndarray, "*batch p"]:
        priors = self.likelihood.priors
        if not priors.has_estimated_scales:
            with np.errstate(over="ignore"):
                return np.asarray(self.transform.unbounded(positions)[0])
        points = positions.reshape(-1, positions.shape[-1])
        found = in_blocks(lambda chunk: _values(priors, self.transform, chunk), points, 128)[0]
        return found.reshape(positions.shape)

    def advance(self, count: int, substeps: int, acceptance: float = 0.0) -> Run:
        tuning = Tuning(
            self.partition.packed(self.root), np.asarray(self.step_size), np.asarray(acceptance)
        )

        def chain(start: Place, seed: int) -> tuple[Run, Place]:
            return run_chain(self.likelihood, self.transform, substeps, tuning, start, seed, count)

        seeds = self.rng.integers(2**31, size=CHAINS).tolist()
        with ThreadPoolExecutor(CHAINS) as pool:
            pairs = zip(self.places, seeds, strict=True)
            chains = [submit(pool, functools.partial(chain, *pair)) for pair in pairs]
            ends = [each.result() for each in chains]
        run = Run(*map(np.stack, zip(*(run for run, _ in ends), strict=True)))
        self.places = [place for _, place in ends]
        self.gradients += run.steps.sum()
        self.step_size = float(np.median(run.step_size[:, -1]))
        return run

    def warm_up(self, substeps: int, acceptance: float) -> None:
        """Windows of adaptation as in Stan, with the covariance pooled over the chains."""
        # With other steps of the integration, the chains' densities no longer hold.
        self.places = [Place.first(place.position) for place in self.places]
        for count in _WARM_UP[:-1]:
            positions = self.advance(count, substeps, acceptance).positions[:, count // 5 :]
            # Each chain about its own mean: two modes must not look like one wide one.
            centred = np.concatenate(positions - positions.mean(axis=1, keepdims=True))
            whitened = np.linalg.solve(self.root, centred.T)
            covariance = whitened @ whitened.T / len(centred)
            variances = np.append(np.linalg.eigvalsh(covariance), 1.0)
            if variances.max() < _ROUND_ENOUGH * variances.min():
                return
            trust = len(centred) / (len(centred) + 3 * self.partition.width)
            diagonal = np.diag(np.diag(covariance) + 1e-4)
            change = self.partition.root(trust * covariance + (1 - trust) * diagonal)
            self.root = self.root @ change
            self.places = [each._replace(gradient=each.gradient @ change) for each in self.places]
        self.advance(_WARM_UP[-1], substeps, acceptance)

    def draw(self, substeps: int, *, stop_at_divergence: bool) -> Run:
        """Until the draws are worth WANTED_SIZE independent ones, or there is no hope of it."""
        runs = []
        while True:
            runs.append(self.advance(LONGEST_RUN, substeps))
            run = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *runs)
            length = run.steps.shape[1]
            if stop_at_divergence and run.diverging.any():
                return run
            if length < (_USUAL_DRAWS if self.gradients < _FEW_GRADIENTS else _FEWEST_DRAWS):
                continue
            each = np.moveaxis(run.positions, -1, 0)
            size = min(map(mixing.effective_size, each))
            # The margin is for R0, which is found only afterwards.
            enough = size >= 1.1 * WANTED_SIZE and all(map(_has_mixed, each))
            hopeless = size * _MOST_DRAWS / length < 0.1 * WANTED_SIZE
            spent = length >= _MOST_DRAWS or self.gradients > _MOST_GRADIENTS
            if enough or hopeless or spent or run.diverging.any():
                return run


def sample(likelihood: Likelihood, found: Uncertainty, seed: int) -> Posterior:
    """Draw from the posterior, starting around the mode that the search has found."""
    optimum = found.optimum
    sampler = _Sampler(likelihood, found, np.random.default_rng([seed, 1]))

    def error(positions: np.ndarray, substeps: int) -> float:
        values = sampler.values(positions.reshape(-1, positions.shape[-1]))
        return _integration_error(likelihood, values, substeps, optimum.substeps)

    # The mode needed far shorter steps than draws do.
    offsets = sampler.rng.standard_normal((8, CHAINS, len(sampler.root))) @ sampler.root.T
    substeps = 1
    trial = sampler.starts + offsets / 2
    while substeps < optimum.substeps and not error(trial, substeps) < TOLERABLE_ERROR / 4:
        substeps *= 2
    acceptances = list(_ACCEPTANCES)
    while True:
        sampler.warm_up(substeps, acceptances[0])
        may_repeat = sampler.gradients < _MOST_GRADIENTS / 2
        run = sampler.draw(substeps, stop_at_divergence=may_repeat and len(acceptances) > 1)
        inaccuracy = error(run.positions, substeps)
        if not inaccuracy <= TOLERABLE_ERROR and may_repeat and can_refine(likelihood, substeps):
            substeps *= 2
        elif run.diverging.any() and may_repeat and len(acceptances) > 1:
            del acceptances[0]
        else:
            break
    values = sampler.values(run.positions)
    pooled = values.reshape(-1, values.shape[-1])
    r0 = None if found.r0 is None else r0_at(likelihood, pooled).reshape(CHAINS, -1)
    return Posterior(values, r0, run, substeps, inaccuracy)


def _has_mixed(chains: mixing.Chains) -> bool:
    has_tails = mixing.tail_effective_size(chains) >= 1.1 * FEWEST_EFFECTIVE
    return has_tails and mixing.rhat(chains) <= 1 + 0.9 * (ADVISED_RHAT - 1)


def _standardised(priors: Priors) -> np.ndarray:
    """Whether each unknown is an effect of an estimated scale."""
    found = np.zeros(len(priors.unknowns.names), bool)
    for prior in priors.linked:
        found[prior.positions] |= prior.has_estimated_scale
    return found


def _transform(likelihood: Likelihood, optimum: Optimum, errors: np.ndarray) -> Transform:
    unknowns = likelihood.unknowns
    priors = likelihood.priors
    lower, upper = priors.support()
    low = unknowns.coordinates(lower)
    high = unknowns.coordinates(upper)
    free = _standardised(priors)
    unbounded = Unbounded(
        lower=np.where(free, -np.inf, lower),
        upper=np.where(free, np.inf, upper),
        low=np.where(free, -np.inf, low),
        high=np.where(free, np.inf, high),
        # A flat direction gets a cautious first scale, which the warm-up widens.
        width=np.minimum(errors, np.minimum((high - low) / 4, 1.0)),
        offset=np.where(free, 1.0, unknowns.offset),
        logarithmic=unknowns.logarithmic & ~free,
    )
    pulls = _pulls(priors, unknowns.values(optimum.best.coordinates)) if free.any() else []
    return Transform(unbounded, support=(lower, upper), pulls=tuple(map(np.asarray, pulls)))


@stored_jit
def _pulls(priors: Priors, mode: Value) -> list[Array]:
    return [prior.pull(effects) for prior, effects in priors.effects(priors.off_zero(mode))]


@stored_jit
def _values(priors: Priors, transform: Transform, positions: Value) -> tuple[Array]:
    return (jax.vmap(lambda each: transform(priors, each)[0])(jnp.asarray(positions)),)


def _modes(likelihood: Likelihood, optimum: Optimum) -> Float[np.ndarray, "modes p"]:
    """The best fit, then distant optima with over 1% of its mass by Laplace's approximation."""
    best = optimum.best
    rivals = optimum.rivals
    unknowns = likelihood.unknowns
    # No direction is wider than the bounds allow.
    bounded = np.diag(12 / np.minimum(np.diff(unknowns.box, axis=0)[0], 20.0) ** 2)

    def log_mass(coordinates: np.ndarray, cost: np.ndarray, information: np.ndarray) -> np.ndarray:
        volume = np.log(unknowns.slopes(coordinates)).sum(axis=-1)
        return volume - cost - np.linalg.slogdet(information + bounded)[1] / 2

    masses = log_mass(rivals.coordinates, rivals.score.cost, rivals.score.information)
    least = log_mass(best.coordinates, best.score.cost, best.score.information) + np.log(0.01)
    modes = [best.coordinates]
    for descent in np.argsort(-masses):
        offsets = rivals.coordinates[descent] - np.array(modes)
        distances = np.vecdot(offsets @ (best.score.information + bounded), offsets)
        if masses[descent] > least and rivals.remaining[descent] < 0.1 and distances.min() > 9:
            modes.append(rivals.coordinates[descent])
    return np.array(modes)


def _integration_error(
    likelihood: Likelihood, values: Float[np.ndarray, "n p"], substeps: int, finest: int
) -> float:
    """How much shorter steps would change the weights of these draws."""
    points = likelihood.unknowns.coordinates(values[:: max(1, len(values) // _CHECKED_DRAWS)])
    coarse, fine = (likelihood.cost(points, n) for n in (substeps, max(2 * substeps, finest)))
    defined = np.isfinite(coarse) | np.isfinite(fine)
    with np.errstate(invalid="ignore"):
        return float(np.std(coarse[defined] - fine[defined])) if defined.any() else np.inf
