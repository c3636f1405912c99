"""Starts for the equilibria of a large model, from simulating it for a long time.

With hundreds of groups, Newton's method rarely arrives from a random start, and one of its steps
costs as much as thousands of explicit ones.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.problem import spec_of
from ..model.reproduction import dense
from ..model.reproduction.frozen import Frozen
from ..model.reproduction.structure import infected_entries
from ..runtime.jit import stored_jit

# The share of each group that starts in each of the compartments that would be empty.
_SHARES = (0.1, 0.02, 0.004)
_STEPS = 5_000


def long_run_starts(model: Frozen, free: np.ndarray, tallies: np.ndarray) -> list[np.ndarray]:
    """Where epidemics of several sizes lead, unless the model comes to rest without infection."""
    spec = spec_of(model.problem)
    infected = infected_entries(spec)
    parts = spec.state_layout.unpack(np.abs(free))
    people = {
        name: sum(other for other in parts.values() if other.shape == values.shape)
        for name, values in parts.items()
    }
    smallest = np.abs(free).min(where=free != 0, initial=max(np.abs(free).max(), 1.0))
    sizes = np.maximum(spec.state_layout.pack(people), 1e-3 * smallest)
    starts = []
    for share in _SHARES:
        start = np.where(free != 0, np.abs(free), share * sizes)
        middle, end, mean = jax.device_get(_long_run(model, start))
        ended = mean[infected].sum() < 1e-12 * start[infected].sum()
        if np.isfinite(mean).all() and not ended:
            starts.append(np.maximum(mean, 1e-12 * start))
        if not (np.abs(end - middle) <= 1e-9 * start)[~tallies].all():
            # The run failed, or is still between epidemics. Try a population that is half immune.
            starts.append(np.where(free != 0, start / 2, start))
    return starts


@stored_jit
def _long_run(model: Frozen, start: Float[np.ndarray, " n"]) -> tuple[Array, Array, Array]:
    """The state halfway and at the end, and the mean between them, which evens out any cycles."""
    h = 0.5 / jnp.abs(dense.jacobian(model, jnp.asarray(start)).diagonal()).max()

    def step(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, total = carry
        k1 = model(x)
        k2 = model(x + h / 2 * k1)
        k3 = model(x + h / 2 * k2)
        k4 = model(x + h * k3)
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), total + x

    def half(x: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        x, total = jax.lax.fori_loop(0, _STEPS, step, (x, jnp.zeros_like(x)))
        return x, (x, total / _STEPS)

    end, (states, means) = jax.lax.scan(half, jnp.asarray(start), length=2)
    return states[0], end, means[1]
