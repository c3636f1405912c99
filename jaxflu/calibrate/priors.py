"""Prior distributions of estimated values."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jaxtyping import Array, Float

from ..errors import InputError, located, shorten, unknown
from ..model.build import numeric
from .means import in_lanes
from .unknowns import Unknowns

LogDensity = Callable[[Array], Array]

# The names of each distribution's arguments, and its log-density.
_DISTRIBUTIONS: dict[str, tuple[tuple[str, ...], Callable[..., Array]]] = {
    "normal": (("mean", "sd"), stats.norm.logpdf),
    "lognormal": (
        ("meanlog", "sdlog"),
        lambda x, mean, sd: stats.norm.logpdf(jnp.log(x), mean, sd) - jnp.log(x),
    ),
    "gamma": (("shape", "rate"), lambda x, a, rate: stats.gamma.logpdf(x, a, scale=1 / rate)),
    "exponential": (("rate",), lambda x, rate: stats.expon.logpdf(x, scale=1 / rate)),
    "beta": (("a", "b"), stats.beta.logpdf),
}


class _Named(eqx.Module):
    name: str = eqx.field(static=True)
    arguments: Float[Array, " arguments"]

    def __call__(self, value: Array) -> Array:
        return _DISTRIBUTIONS[self.name][1](value, *self.arguments)


class Priors(NamedTuple):
    """The log-density for each position among the unknowns that has a prior."""

    densities: dict[int, LogDensity]

    def log_density(self, values: Float[Array, " p"]) -> Float[Array, ""]:
        return sum((prior(values[index]) for index, prior in self.densities.items()), jnp.zeros(()))

    def expanded(self, values: Float[np.ndarray, "n p"]) -> tuple[np.ndarray, ...]:
        """The log-density at many points, and its first and second derivative by each value."""
        if not self.densities:
            return np.zeros(len(values)), np.zeros_like(values), np.zeros_like(values)
        return in_lanes(lambda chunk: _expanded(self, chunk), values)


@eqx.filter_jit
def _expanded(priors: Priors, values: Float[Any, "lanes p"]) -> tuple[Array, ...]:
    def expand(point: Array) -> tuple[Array, ...]:
        # The priors are independent, so the Hessian times ones is its diagonal.
        slope = jax.value_and_grad(priors.log_density)
        (density, first), (_, second) = jax.jvp(slope, (point,), (jnp.ones_like(point),))
        return density, first, second

    return jax.vmap(expand)(values)


def read_priors(priors: Mapping[str, Any] | None, unknowns: Unknowns) -> Priors:
    if not isinstance(priors, Mapping | None):
        raise InputError("priors must be given by name", 'Write priors={"beta": "normal(2, 1)"}.')
    found = {}
    for name, prior in (priors or {}).items():
        with located(f"prior of {shorten(name)}"):
            density = _checked(prior) if callable(prior) else _parse(str(prior))
            found.update(dict.fromkeys(unknowns.positions(name), density))
    return Priors(found)


def _parse(text: str) -> LogDensity:
    call = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text)
    if not call:
        raise InputError(f"cannot read '{shorten(text)}'", "Write normal(2, 0.5), or the like.")
    name = call[1].lower()
    if name not in _DISTRIBUTIONS:
        raise unknown("distribution", name, _DISTRIBUTIONS)
    expected = _DISTRIBUTIONS[name][0]
    arguments = numeric(f"[{call[2]}]")
    usage = f"Write {name}({', '.join(expected)})."
    if arguments.shape != (len(expected),):
        raise InputError(f"{name} takes {len(expected)} numbers", usage)
    for role, value in zip(expected, arguments, strict=True):
        if not np.isfinite(value) or (value <= 0 and not role.startswith("mean")):
            raise InputError(f"{role} cannot be {value:g}", usage)
    return _Named(name, arguments)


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
