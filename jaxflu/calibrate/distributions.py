"""The named distributions of priors and delays, and how they are written."""

import re
from collections.abc import Callable, Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special as jax_special
from jax.scipy import stats
from jaxtyping import Array
from scipy import special

from ..errors import InputError, shorten, unknown


class Link(NamedTuple):
    """A map from a distribution's support to all real numbers, where it is roughly normal."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    log_slope: Callable[[Array], Array]  # of the inverse


_IDENTITY = Link(forward=lambda x: x, inverse=lambda x: x, log_slope=jnp.zeros_like)
_LOG = Link(forward=jnp.log, inverse=jnp.exp, log_slope=lambda x: x)
_LOGIT = Link(
    forward=jax_special.logit,
    inverse=jax.nn.sigmoid,
    log_slope=lambda x: jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x),
)


class Family(NamedTuple):
    """Each function takes the value, if it needs one, and then the arguments."""

    arguments: tuple[str, ...]
    support: tuple[float, float]
    log_density: Callable[..., Array]
    cdf: Callable[..., np.ndarray]
    link: Link
    # The mean and sd of the normal distribution that has the same peak, on the link's scale.
    centre: Callable[..., Array]
    scale: Callable[..., Array]
    scaled_by: tuple[str, ...]  # the arguments on which the scale depends
    survival: Callable[..., Array] | None = None  # for those that can be a delay


FAMILIES = {
    "normal": Family(
        arguments=("mean", "sd"),
        support=(-np.inf, np.inf),
        log_density=stats.norm.logpdf,
        cdf=lambda x, mean, sd: special.ndtr((x - mean) / sd),
        link=_IDENTITY,
        centre=lambda mean, sd: mean,
        scale=lambda mean, sd: sd,
        scaled_by=("sd",),
    ),
    "lognormal": Family(
        arguments=("meanlog", "sdlog"),
        support=(0, np.inf),
        log_density=lambda x, mean, sd: stats.norm.logpdf(jnp.log(x), mean, sd) - jnp.log(x),
        cdf=lambda x, mean, sd: special.ndtr((np.log(x) - mean) / sd),
        link=_LOG,
        centre=lambda mean, sd: mean,
        scale=lambda mean, sd: sd,
        scaled_by=("sdlog",),
        survival=lambda x, mean, sd: jax_special.ndtr((mean - jnp.log(x)) / sd),
    ),
    "gamma": Family(
        arguments=("shape", "rate"),
        support=(0, np.inf),
        log_density=lambda x, a, rate: stats.gamma.logpdf(x, a, scale=1 / rate),
        cdf=lambda x, a, rate: special.gammainc(a, rate * x),
        link=_LOG,
        centre=lambda a, rate: jnp.log(a / rate),
        scale=lambda a, rate: a**-0.5,
        scaled_by=("shape",),
        survival=lambda x, a, rate: jax_special.gammaincc(a, rate * x),
    ),
    "exponential": Family(
        arguments=("rate",),
        support=(0, np.inf),
        log_density=lambda x, rate: stats.expon.logpdf(x, scale=1 / rate),
        cdf=lambda x, rate: -np.expm1(-rate * x),
        link=_LOG,
        centre=lambda rate: -jnp.log(rate),
        scale=jnp.ones_like,
        scaled_by=(),
        survival=lambda x, rate: jnp.exp(-rate * x),
    ),
    "beta": Family(
        arguments=("a", "b"),
        support=(0, 1),
        log_density=stats.beta.logpdf,
        cdf=lambda x, a, b: special.betainc(a, b, x),
        link=_LOGIT,
        centre=lambda a, b: jnp.log(a / b),
        scale=lambda a, b: jnp.sqrt(1 / a + 1 / b),
        scaled_by=("a", "b"),
    ),
}


def split_call(text: str, known: Collection[str], example: str) -> tuple[str, list[str]]:
    """The name in a text such as "gamma(3, 3/d)", and the formula of each argument."""
    call = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text, re.DOTALL)
    if not call:
        raise InputError(f"cannot read '{shorten(text)}'", f"Write {example}, or the like.")
    name = call[1].lower()
    if name not in known:
        raise unknown("distribution", name, known)
    commas = []
    depth = 0
    for mark in re.finditer(r"[()\[\],]", call[2]):
        depth += (mark[0] in "([") - (mark[0] in ")]")
        commas += [mark.start()] * (mark[0] == "," and depth == 0)
    ends = zip([-1, *commas], [*commas, len(call[2])], strict=True)
    arguments = [call[2][before + 1 : end].strip() for before, end in ends]
    return name, arguments if arguments[-1] else arguments[:-1]


def require_count(name: str, roles: tuple[str, ...], count: int) -> None:
    if count != len(roles):
        raise InputError(
            f"{name} takes {len(roles)} number{'s' * (len(roles) > 1)}", _usage(name, roles)
        )


def require_valid(name: str, roles: tuple[str, ...], role: str, values: np.ndarray) -> None:
    """Every argument but a mean must be above 0."""
    flat = np.ravel(values)
    for value in flat[~np.isfinite(flat) | ((flat <= 0) & (not role.startswith("mean")))][:1]:
        raise InputError(f"{role} cannot be {value:g}", _usage(name, roles))


def _usage(name: str, roles: tuple[str, ...]) -> str:
    return f"Write {name}({', '.join(roles)})."
