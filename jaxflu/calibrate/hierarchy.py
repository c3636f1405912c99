"""Priors that tie estimated values to each other.

In `r = "normal(mu, tau)"`, the entries of r are the *effects*, and tau is their *scale*. A random
walk is such a prior too, in which each entry's centre is the entry before it.

An estimated scale needs care. As it shrinks, the joint density of the effects rises without limit
in a narrow funnel. So the search integrates the effects out, by Laplace's approximation, and the
sampler moves in standardised effects, as in Tan (2021). Both rest on each effect's *precision*:
what the data and all the other priors say about it.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..model.arrays import Value
from ..model.formula import Formula
from ..model.scope import Scope
from .blocks import picked
from .distributions import FAMILIES, Family

Table = Float[Array, "steps columns"]
Positions = Int[np.ndarray, "steps columns"]


class Effects(NamedTuple):
    """On the scale of the prior's link."""

    level: Table
    centre: Table
    scale: Table
    log_density: Table  # of the values themselves

    @property
    def standardised(self) -> Table:
        return (self.level - self.centre) / self.scale


class Linked(eqx.Module):
    """A prior whose arguments depend on other unknowns. Only a walk has more than one step."""

    family_name: str = eqx.field(static=True)
    positions: Positions
    previous: Positions | None  # for a walk, in place of its first argument
    # A formula gives one number, or one for each entry of the whole value, to pick `entries` from.
    arguments: tuple[Formula | np.ndarray, ...]
    entries: Positions
    reads: Int[np.ndarray, " read"]
    scale_reads: Int[np.ndarray, " scales"]
    precision: Float[np.ndarray, "steps columns"]

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name]

    @property
    def has_estimated_scale(self) -> bool:
        return self.scale_reads.size > 0

    def _arguments(self, scope: Scope | None) -> list[Array]:
        """A walk's centre is 0 here."""
        found = [jnp.zeros(())] * (self.previous is not None)
        for argument in self.arguments:
            given = argument(scope) if isinstance(argument, Formula) else argument  # type: ignore[arg-type]
            value = jnp.asarray(given, float)
            found.append(picked(value.ravel(), self.entries) if value.ndim else value)
        return found

    def effects(self, values: Float[Array, " p"], scope: Scope | None) -> Effects:
        family = self.family
        own = picked(values, self.positions)
        arguments = self._arguments(scope)
        if self.previous is not None:
            arguments[0] = family.link.forward(picked(values, self.previous))
        return Effects(
            level=family.link.forward(own),
            centre=jnp.broadcast_to(family.centre(*arguments), own.shape),
            scale=jnp.broadcast_to(family.scale(*arguments), own.shape),
            log_density=family.log_density(own, *arguments),
        )

    def laplace_correction(self, effects: Effects) -> Float[Array, ""]:
        """What integrating over the effects adds to the log-density, up to a constant."""
        width = -jnp.log(self.precision + effects.scale**-2) / 2
        return jnp.sum(width + self.family.link.log_slope(effects.level))

    def residuals(self, effects: Effects) -> Float[Array, " residuals"]:
        """The products of their derivatives are the prior's share of the Fisher information."""
        if not self.has_estimated_scale:
            return effects.standardised.ravel()
        variance = jax.lax.stop_gradient(effects.scale) ** 2
        informed = self.precision * variance / (1 + self.precision * variance)
        return jnp.append(effects.standardised, informed * jnp.log(effects.scale))

    def pull(self, effects: Effects) -> Table:
        """The precision times the level, or the step, to which the data draw each effect."""
        offset = effects.level - effects.centre
        own = effects.level if self.previous is None else offset
        return self.precision * own + offset / effects.scale**2

    def from_standardised(
        self,
        values: Float[Array, " p"],
        scope: Scope | None,
        pull: Value,
        bounds: tuple[Value, Value],
    ) -> tuple[Float[Array, " p"], Float[Array, ""]]:
        """The values with the effects in place of their standardised form, and the log-Jacobian.

        Given the other unknowns, an effect is nearly normal. Its standardised form counts the
        standard deviations from that mean, and so has one size at every scale.
        """
        family = self.family
        link = family.link
        arguments = self._arguments(scope)
        variance = family.scale(*arguments) ** 2
        width = jnp.sqrt(variance / (1 + self.precision * variance))
        mean = (pull * variance + family.centre(*arguments)) / (1 + self.precision * variance)
        free = mean + width * picked(values, self.positions)
        low, high = (link.forward(jnp.asarray(bound)[self.positions]) for bound in bounds)

        def step(before: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
            level, slope = _within(before + row[0], *row[1:])
            return level, (level, slope)

        if self.previous is None:
            levels, slopes = _within(free, width, low, high)
        else:
            first = link.forward(picked(values, self.previous[0]))
            levels, slopes = jax.lax.scan(step, first, (free, width, low, high))[1]
        jacobian = jnp.sum(slopes + jnp.log(width) + link.log_slope(levels))
        return values.at[self.positions].set(link.inverse(levels), unique_indices=True), jacobian


def _within(free: Array, width: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The number, turned aside by a softplus near each finite bound, and the log of its slope."""
    has_floor = jnp.isfinite(low)
    has_ceiling = jnp.isfinite(high)
    low = jnp.where(has_floor, low, 0.0)
    high = jnp.where(has_ceiling, high, 1.0)
    lift = jnp.where(has_floor, jax.nn.softplus((low - free) / width), 0.0)
    drop = jnp.where(has_ceiling, jax.nn.softplus((free - high) / width), 0.0)
    is_closed = has_floor & has_ceiling
    room = jnp.log(-jnp.expm1(-jnp.where(is_closed, high - low, 1.0) / width))
    return free + width * (lift - drop), jnp.where(is_closed, room, 0.0) - lift - drop
