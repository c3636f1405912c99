"""The state without infection, on which R0 is defined."""

import enum
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...errors import InputError
from .. import dynamics
from .frozen import Frozen
from .settle import settle
from .structure import feeding_flow, infected_entries, rests_without_infection, tally_entries


class Fault(enum.IntEnum):
    """Why a model has no disease-free state or no R0. Traced code carries it as a number."""

    NONE = 0
    UNSETTLED = 1
    EXTINCT = 2
    IMPORTED = 3
    INFECTED = 4
    NOT_FINITE = 5
    LINGERING = 6
    NEGATIVE = 7


_GIVE_IT = 'Give the state to use under [disease_free], as in S = "N".'
_MESSAGES = {
    Fault.UNSETTLED: (
        "no disease-free state was found: without infection the model does not come to rest at "
        "values of zero or more",
        f"Look for a population that grows without limit. {_GIVE_IT}",
        "disease_free",
    ),
    Fault.EXTINCT: ("without infection the population dies out", _GIVE_IT, "disease_free"),
    Fault.IMPORTED: (
        "there is no disease-free state: an infected compartment changes while all are empty",
        f"Set imported cases to zero, and list every infected compartment. {_GIVE_IT}",
        "infected",
    ),
    Fault.INFECTED: (
        "the given state has an infected compartment that is not zero, or a negative one",
        "Leave the infected compartments out, and give the others values of zero or more.",
        "disease_free",
    ),
    Fault.NOT_FINITE: (
        "R0 is not finite: a rate has no finite slope at the disease-free state",
        "Look for a division by an empty compartment, or a root of an infected one.",
        "flows",
    ),
    Fault.LINGERING: (
        "R0 is not defined: even without new infections the infected compartments do not empty",
        "Give each a way out, list none that only counts cases or deaths, and mark every flow of "
        "new infections with infection = true.",
        "infected",
    ),
    Fault.NEGATIVE: (
        "R0 is not defined: a flow of new infections is negative near the disease-free state",
        "Check the signs of its parameters and controls.",
        "flows",
    ),
}


def first_fault(*checks: tuple[Bool[ArrayLike, ""], Int[ArrayLike, ""]]) -> Int[Array, ""]:
    """The fault of the first pair (failed, fault) that failed."""
    return jnp.select([failed for failed, _ in checks], [jnp.int32(f) for _, f in checks], 0)


def raise_for(fault: Int[Array, ""]) -> None:
    if int(fault):
        raise InputError(*_MESSAGES[Fault(int(fault))])


class _Uninfected(eqx.Module):
    """The system of the uninfected entries alone."""

    model: Frozen

    @property
    def entries(self) -> np.ndarray:
        return np.flatnonzero(~infected_entries(self.model.problem._spec))

    def whole(self, part: Float[Array, " u"]) -> Float[Array, " n"]:
        infected = infected_entries(self.model.problem._spec)
        return jnp.where(infected, 0.0, part[np.maximum(np.cumsum(~infected) - 1, 0)])

    def __call__(self, part: Float[Array, " u"]) -> Float[Array, " u"]:
        return self.model(self.whole(part))[self.entries]


def disease_free_state(
    model: Frozen, held: Iterable[str] = ()
) -> tuple[Float[Array, " n"], Int[Array, ""]]:
    """The state that the problem gives, or else the one that it reaches, and any Fault.

    `held` names the controls that may not be off.
    """
    problem = model.problem
    spec = model.problem._spec
    infected = infected_entries(spec)
    if spec.disease_free:
        scope = dynamics.initial_scope(problem)
        given = {name: formula(scope) for name, formula in spec.disease_free.items()}
        state = jnp.asarray(spec.state_layout.pack(dict.fromkeys(spec.initial, 0.0) | given))
        wrong = jnp.where(infected, state != 0, dynamics.drained(spec) & (state < 0)).any()
        return state, first_fault((wrong, Fault.INFECTED))
    state, returned = _with_infected_returned(model)
    tallies = tally_entries(problem)
    uninfected = _Uninfected(model)
    # The search for the state of rest, and its derivatives, take seconds to compile.
    if len(entries := uninfected.entries) and not rests_without_infection(spec, held):
        ignored = tuple(tallies[entries].tolist())
        duration = jnp.asarray(dynamics.horizon(problem))
        state = uninfected.whole(settle(ignored, uninfected, state[entries], duration))
    negative = dynamics.drained(spec) & (state < -1e-9 * jnp.abs(state).max())
    return state, first_fault(
        (~jnp.isfinite(state).all() | negative.any(), Fault.UNSETTLED),
        (returned & ~state.any(), Fault.EXTINCT),
        ((jnp.abs(model(state)[infected]) > 0).any(), Fault.IMPORTED),
    )


def _with_infected_returned(model: Frozen) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """The initial state with the infected back where they came from, and whether any is known."""
    problem = model.problem
    spec = model.problem._spec
    initial = {name: jnp.asarray(value) for name, value in dynamics.initial_values(problem).items()}
    state = dict(initial)
    returned = jnp.array(False)
    for name in spec.infected:
        state[name] = jnp.zeros_like(initial[name])
        flow = feeding_flow(problem, name)
        for source, chosen in (_sources(model, flow) if flow else {}).items():
            amount = initial[name]
            if amount.shape != initial[source].shape:
                amount = amount.sum() / initial[source].size
            state[source] = state[source] + chosen * amount
            returned |= chosen
    return spec.state_layout.pack(state), returned


def _sources(model: Frozen, flow: str) -> dict[str, Bool[ArrayLike, ""]]:
    """For each compartment that the flow might drain, whether it does."""
    spec = model.problem._spec
    if source := spec.flows[flow].from_:
        return {source: True}
    candidates = [name for name in spec.initial if name not in spec.infected]
    if not candidates:
        return {}
    # The flow names no source, so take the compartment that most raises its rate, if any does.
    model = jax.lax.stop_gradient(model)
    state = jnp.asarray(dynamics.initial_state(model.problem))
    state = state + infected_entries(spec) * 1e-6 * state.max()
    slopes = jax.grad(lambda x: jnp.sum(model.scope(x)[flow]))(state)
    effects = spec.state_layout.unpack(slopes * state)
    best = jnp.argmax(jnp.array([0.0, *(effects[name].sum() for name in candidates)]))
    return {name: best == index for index, name in enumerate(candidates, 1)}
