"""The constraints laid out over time."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Shaped

from ...transcription.program import Program

# One column for each entry of each limit that holds at all times, in each scenario.
Chains: TypeAlias = Shaped[Array, "moments entries"]


class Timeline(NamedTuple):
    """The constraints are those of each scenario in turn, then any that join the scenarios."""

    scenarios: int
    moments: int
    entries: int
    once: int

    @classmethod
    def of(cls, program: Program) -> "Timeline":
        """The layout of the program's constraints."""
        steps, ends, entries = program.rows.path_shape
        return cls(program.count, steps * ends, entries, program.rows.once_size)

    def split(self, flat: Shaped[Array, " constraints"]) -> tuple[Chains, Shaped[Array, " rest"]]:
        """The constraints at all times, by moment, and the rest."""
        scenarios, moments, entries, once = self
        each = moments * entries + once
        own, joint = jnp.split(flat, [scenarios * each])
        path, rest = jnp.split(own.reshape(scenarios, each), [moments * entries], axis=1)
        path = path.reshape(scenarios, moments, entries).swapaxes(0, 1)
        return path.reshape(moments, scenarios * entries), jnp.append(rest, joint)

    def join(self, path: Chains, rest: Shaped[Array, " rest"]) -> Shaped[Array, " constraints"]:
        """The inverse of `split`."""
        scenarios, moments, entries, once = self
        path = path.reshape(moments, scenarios, entries).swapaxes(0, 1)
        rest, joint = jnp.split(rest, [scenarios * once])
        own = [path.reshape(scenarios, moments * entries), rest.reshape(scenarios, once)]
        return jnp.append(jnp.concatenate(own, axis=1), joint)
