"""Prior distributions of estimated values. Each is a density of the value itself."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jaxtyping import Array, Float, Int
from scipy import special

from ..errors import InputError, located, shorten, unknown
from ..model.arrays import Value
from ..model.build import numeric
from ..model.fitting import Prior
from ..model.spec import Spec
from ..runtime.jit import stored_jit
from .blocks import in_blocks, picked
from .unknowns import Unknowns

LogDensity = Callable[[Array], Array]
# The tail of a normal distribution beyond six standard deviations.
_NO_MASS = 1e-9


class _Family(NamedTuple):
    arguments: tuple[str, ...]
    support: tuple[float, float]
    log_density: Callable[..., Array]
    cdf: Callable[..., np.ndarray]


_FAMILIES = {
    "normal": _Family(
        ("mean", "sd"),
        (-np.inf, np.inf),
        stats.norm.logpdf,
        lambda x, mean, sd: special.ndtr((x - mean) / sd),
    ),
    "lognormal": _Family(
        ("meanlog", "sdlog"),
        (0, np.inf),
        lambda x, mean, sd: stats.norm.logpdf(jnp.log(x), mean, sd) - jnp.log(x),
        lambda x, mean, sd: special.ndtr((np.log(x) - mean) / sd),
    ),
    "gamma": _Family(
        ("shape", "rate"),
        (0, np.inf),
        lambda x, a, rate: stats.gamma.logpdf(x, a, scale=1 / rate),
        lambda x, a, rate: special.gammainc(a, rate * x),
    ),
    "exponential": _Family(
        ("rate",),
        (0, np.inf),
        lambda x, rate: stats.expon.logpdf(x, scale=1 / rate),
        lambda x, rate: -np.expm1(-rate * x),
    ),
    "beta": _Family(
        ("a", "b"), (0, 1), stats.beta.logpdf, lambda x, a, b: special.betainc(a, b, x)
    ),
}
_WALKS = ("random_walk", "log_random_walk")
_SIDES = ("rows", "columns")
_LAST_NAME = re.compile(r""",\s*(?:axis\s*=\s*)?["']?([^\W\d]\w*)["']?\s*$""")


class _Named(eqx.Module):
    name: str = eqx.field(static=True)
    arguments: Float[np.ndarray, " arguments"]

    def __call__(self, value: Array) -> Array:
        return _FAMILIES[self.name].log_density(value, *self.arguments)


class _WrittenWalk(NamedTuple):
    """A random walk as the user wrote it, with the axis along which it steps, if one is named."""

    name: str
    sd: float
    axis: str | None


class _Independent(NamedTuple):
    """One density for each of some unknowns."""

    positions: Int[np.ndarray, " entries"]
    density: LogDensity


class _Walk(eqx.Module):
    """Each row of a table is normal around the row before, or its logarithm is."""

    positions: Int[np.ndarray, "rows columns"]
    sd: Float[np.ndarray, ""]
    logarithmic: bool = eqx.field(static=True)

    def log_density(self, values: Float[Array, " p"]) -> Float[Array, ""]:
        table = picked(values, self.positions)
        levels = jnp.log(table) if self.logarithmic else table
        steps = stats.norm.logpdf(levels[1:], levels[:-1], self.sd)
        return jnp.sum(steps - levels[1:] if self.logarithmic else steps)

    def information(self, values: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "n p p"]:
        """The Gauss-Newton matrix of the steps."""
        identity = np.eye(values.shape[1])
        steps = (
            identity[self.positions[1:].ravel()] - identity[self.positions[:-1].ravel()]
        ) / self.sd
        slopes = 1 / np.where(steps.any(axis=0) & self.logarithmic, values, 1.0)
        return steps.T @ steps * slopes[:, None] * slopes[:, :, None]


class Priors(NamedTuple):
    """The joint prior of the unknowns. One that has none is flat between its bounds."""

    independent: tuple[_Independent, ...] = ()
    walks: tuple[_Walk, ...] = ()

    def log_density(self, values: Float[Array, " p"]) -> Float[Array, ""]:
        return sum((walk.log_density(values) for walk in self.walks), self._separable(values))

    def _separable(self, values: Float[Array, " p"]) -> Float[Array, ""]:
        terms = (jax.vmap(density)(picked(values, at)).sum() for at, density in self.independent)
        return sum(terms, jnp.zeros(()))

    def expanded(self, values: Float[np.ndarray, "n p"]) -> tuple[np.ndarray, ...]:
        """The log-density at many points, its gradient, and a positive stand-in for its Hessian."""
        if not (self.independent or self.walks):
            return np.zeros(len(values)), np.zeros_like(values), np.zeros((1, 1, 1))
        density, first, second = in_blocks(lambda chunk: _expanded(self, chunk), values)
        information = np.abs(second)[:, None] * np.eye(values.shape[1])
        return density, first, sum((walk.information(values) for walk in self.walks), information)

    def covers(self, position: int) -> bool:
        terms: tuple[_Independent | _Walk, ...] = (*self.independent, *self.walks)
        return any(position in each.positions for each in terms)

    def support(self, unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, narrowed to where the density is above 0."""
        lower = unknowns.lower.copy()
        upper = unknowns.upper.copy()
        for at, density in self.independent:
            if isinstance(density, _Named):
                ends = np.clip([lower[at], upper[at]], *_FAMILIES[density.name].support)
                lower[at], upper[at] = ends
        return lower, upper


@stored_jit
def _expanded(priors: Priors, values: Value) -> tuple[Array, ...]:
    def expand(point: Array) -> tuple[Array, ...]:
        # Of independent priors, the Hessian times ones is its diagonal.
        second = jax.jvp(jax.grad(priors._separable), (point,), (jnp.ones_like(point),))[1]
        return *jax.value_and_grad(priors.log_density)(point), second

    return jax.vmap(expand)(jnp.asarray(values))


def read_priors(
    spec: Spec, given: Mapping[str, Prior] | None, unknowns: Unknowns, notes: list[str]
) -> Priors:
    """The problem's priors, and the `given` ones, which override them. Assumptions get a note."""
    if not isinstance(given, Mapping | None):
        raise InputError("priors must be given by name", 'Write priors={"beta": "normal(2, 1)"}.')
    given = given or {}
    kept = [(name, prior) for name, prior in spec.priors.items() if name not in given]
    densities: dict[int, tuple[str, LogDensity]] = {}
    walks = []
    for source in (kept, list(given.items())):
        # The prior of a single entry overrides that of its vector.
        for name, prior in sorted(source, key=lambda item: "[" in str(item[0])):
            with located(f"prior of {shorten(name)}"):
                positions = unknowns.positions(name)
                density = _checked(prior) if callable(prior) else _parse(str(prior))
                if isinstance(density, _WrittenWalk):
                    walks.append(_walk(name, density, spec, unknowns, notes))
                else:
                    densities |= dict.fromkeys(positions, (name, density))
    independent = []
    for name, density in dict(densities.values()).items():
        at = np.array([position for position, each in densities.items() if each[0] == name])
        with located(f"prior of {shorten(name)}"):
            for lower, upper in dict.fromkeys(
                zip(unknowns.lower[at], unknowns.upper[at], strict=True)
            ):
                _require_mass(density, lower, upper, unknowns.guess[at[0]])
        independent.append(_Independent(at, density))
    return Priors(tuple(independent), tuple(walks))


def with_default_dispersions(priors: Priors, unknowns: Unknowns) -> tuple[Priors, list[str]]:
    """A prior for each k that has none, and their names.

    All large k fit alike, so under a flat prior they would hold most of the posterior.
    """
    spreads = list(enumerate(unknowns.names))[unknowns.layout.size :]
    bare = {at: name for at, name in spreads if name.endswith(".k") and not priors.covers(at)}
    if bare:
        default = _Independent(np.array(list(bare)), _dispersion)
        priors = priors._replace(independent=(*priors.independent, default))
    return priors, list(bare.values())


def _dispersion(k: Array) -> Array:
    """The density of k if 1/sqrt(k), the relative scatter beyond Poisson's, is half-normal."""
    return stats.norm.logpdf(k**-0.5) - 1.5 * jnp.log(k)


def _parse(text: str) -> _Named | _WrittenWalk:
    call = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text)
    if not call:
        raise InputError(f"cannot read '{shorten(text)}'", "Write normal(2, 0.5), or the like.")
    name = call[1].lower()
    if name == "uniform":
        raise InputError(
            "a value without a prior is already uniform",
            "Leave the prior out, and give its ends as the bounds in [estimate].",
        )
    if name not in (*_FAMILIES, *_WALKS):
        raise unknown("distribution", name, [*_FAMILIES, *_WALKS])
    expected = ("sd",) if name in _WALKS else _FAMILIES[name].arguments
    axis = _LAST_NAME.search(call[2]) if name in _WALKS else None
    arguments = np.asarray(numeric(f"[{call[2][: axis.start()] if axis else call[2]}]"))
    usage = f"Write {name}({', '.join(expected)})."
    if arguments.shape != (len(expected),):
        raise InputError(f"{name} takes {len(expected)} number{'s' * (len(expected) > 1)}", usage)
    for role, value in zip(expected, arguments, strict=True):
        if not np.isfinite(value) or (value <= 0 and not role.startswith("mean")):
            raise InputError(f"{role} cannot be {value:g}", usage)
    if name in _WALKS:
        return _WrittenWalk(name, arguments[0], axis[1] if axis else None)
    return _Named(name, arguments)


def _walk(
    name: str, written: _WrittenWalk, spec: Spec, unknowns: Unknowns, notes: list[str]
) -> _Walk:
    shape = unknowns.layout.shape(name) if name in unknowns.layout.names else ()
    along = _dimension(name, shape, written, spec, notes) if shape else 0
    if not shape or shape[along] < 2:
        raise InputError(
            f"{written.name} joins the entries of a table, but this is one number",
            "Name the whole vector, or use a distribution such as normal(mean, sd).",
        )
    table = np.reshape(unknowns.positions(name), shape)
    positions = np.moveaxis(table, along, 0).reshape(shape[along], -1)
    logarithmic = written.name == "log_random_walk"
    if logarithmic and (unknowns.lower[positions] <= 0).any():
        raise InputError(
            "log_random_walk needs values above 0",
            "Raise the lower bound in [estimate] above 0, or use random_walk.",
        )
    return _Walk(positions, np.asarray(written.sd), logarithmic)


def _dimension(
    name: str, shape: tuple[int, ...], written: _WrittenWalk, spec: Spec, notes: list[str]
) -> int:
    """The dimension along which a walk steps: that of its axis, or else the first."""
    dims = spec.grouping.refined(spec.dims(name, shape), shape)
    # A dimension goes by its axis, unless it has none or shares it with the other.
    called = [
        dim if dim and dims.count(dim) == 1 else side
        for dim, side in zip(dims, _SIDES, strict=False)
    ]
    if written.axis is None:
        if len(shape) > 1:
            notes.append(
                f"The random walk of {name} steps along its first axis, '{called[0]}'. For the "
                f"other, write {written.name}({written.sd:g}, {called[1]})."
            )
        return 0
    for choices in (called, _SIDES[: len(shape)]):
        if written.axis in choices:
            return choices.index(written.axis)
    raise unknown("axis", written.axis, called)


def _require_mass(density: LogDensity, lower: float, upper: float, guess: float) -> None:
    if isinstance(density, _Named):
        family = _FAMILIES[density.name]
        with np.errstate(divide="ignore"):
            below, up_to = family.cdf(np.clip([lower, upper], *family.support), *density.arguments)
        # Not their difference: a vague prior has little mass between any bounds.
        empty = min(up_to, 1 - below) < _NO_MASS
    else:
        ends = np.clip(
            [lower, upper], guess - 1e6 * (1 + abs(guess)), guess + 1e6 * (1 + abs(guess))
        )
        around = guess + np.outer([-1, 1], np.geomspace(1e-9, 1, 2000) * np.ptp(ends)).ravel()
        points = np.clip(
            np.concatenate([[guess], around, np.linspace(ends[0], ends[1], 4000)]), *ends
        )
        empty = not np.isfinite(jax.vmap(density)(jnp.asarray(points))).any()
    if empty:
        raise InputError(
            f"it has no mass inside the bounds, {lower:g} to {upper:g}",
            "Correct the prior, or widen the bounds in [estimate].",
        )


def _checked(function: LogDensity) -> LogDensity:
    remedy = "A prior takes one value and returns its log-density, using jax.numpy."
    try:
        shape = jax.eval_shape(lambda x: jnp.asarray(function(x)), 1.0).shape
    except Exception as error:
        cause = f"the function raised {type(error).__name__}: {shorten(error, 120)}"
        raise InputError(cause, remedy) from error
    if shape:
        raise InputError("the function returns several numbers", remedy)
    return function
