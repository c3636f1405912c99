"""The ways in which one individual can move.

A *channel* is one entry of a flow, such as the infection of one age group. A compartment with
stages has channels from each stage to the next, and a flow that draws on all its stages has
channels from each. Here a state holds the first stage where the rest of jaxflu holds their sum.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ...model.arrays import Value
from ...model.parser import is_internal
from ...model.scope import Scope
from ...model.spec import Layout, Spec


class Route(NamedTuple):
    """The channels between two compartments or stages, one for each of their entries."""

    # None for the passage from one stage to the next.
    flow: str | None
    source: str | None
    target: str | None
    # The compartment that the source is a stage of, if it is one.
    staged: str | None = None


@dataclasses.dataclass(frozen=True)
class Channels:
    """All the channels of a problem, in one flat vector."""

    spec: Spec

    @functools.cached_property
    def routes(self) -> dict[str, Route]:
        """Each route, under a name that only tells them apart."""
        routes = []
        for name, flow in self.spec.flows.items():
            if flow.from_ not in self.spec.stages:
                routes.append(Route(name, flow.from_, flow.to))
                continue
            stages = self.stages_of(str(flow.from_))
            sources = stages[-1:] if flow.stages > 1 else stages
            routes += [Route(name, source, flow.to, flow.from_) for source in sources]
        for name, later in self.spec.stages.items():
            pairs = zip(self.stages_of(name), later, strict=False)
            routes += [Route(None, source, target, name) for source, target in pairs]
        return {str(number): route for number, route in enumerate(routes)}

    @functools.cached_property
    def layout(self) -> Layout:
        """Where each route lies in the flat vector."""
        ends = (str(route.source or route.target) for route in self.routes.values())
        return Layout(tuple(self.routes), tuple(map(self.spec.state_layout.shape, ends)))

    @functools.cached_property
    def continuous(self) -> list[str]:
        """The compartments that the user gave an equation."""
        return [name for name in self.spec.equations if not is_internal(name)]

    @functools.cached_property
    def counted(self) -> list[str]:
        """The compartments and stages that hold whole individuals."""
        ends = {end for route in self.routes.values() for end in (route.source, route.target)}
        return [name for name in self.spec.initial if name in ends - {*self.continuous}]

    @property
    def is_counted(self) -> Bool[np.ndarray, " n"]:
        """Which entries of the state hold whole individuals."""
        return self.spec.state_layout.mask(self.counted)

    def stages_of(self, compartment: str) -> tuple[str, ...]:
        """All its stages, of which the first has its own name."""
        return (compartment, *self.spec.stages.get(compartment, ()))

    def rates(self, scope: Scope, state: Float[Array, " n"]) -> Float[Array, " channels"]:
        """How often each channel moves an individual."""
        counts = self.spec.state_layout.unpack(state)

        def rate(route: Route) -> Value:
            if route.flow is None:
                return scope[f"the pace of {route.staged}"] * counts[str(route.source)]
            if route.staged is None or self.spec.flows[route.flow].stages > 1:
                return scope[route.flow]
            whole = scope[route.staged]
            # Of an empty compartment, the rate is kept to show whether it vanishes.
            share = counts[str(route.source)] / jnp.where(whole > 0, whole, 1.0)
            return scope[route.flow] * jnp.where(whole > 0, share, 1.0)

        return self._packed({name: rate(route) for name, route in self.routes.items()})

    def by_flow(self, counts: Float[Array, " channels"]) -> dict[str, Array]:
        """The counts of each flow's channels, added up over the stages."""
        found: dict[str, Array] = {}
        for name, part in self.layout.unpack(counts).items():
            if flow := self.routes[name].flow:
                found[flow] = found[flow] + part if flow in found else part
        return found

    def departures(self, counts: Float[Array, " channels"]) -> Float[Array, " n"]:
        """How many leave each entry of the state, if the channels move so many."""
        return self._summed("source", counts)

    def arrivals(self, counts: Float[Array, " channels"]) -> Float[Array, " n"]:
        """How many enter each entry of the state."""
        return self._summed("target", counts)

    def change(self, counts: Float[Array, " channels"]) -> Float[Array, " n"]:
        """The arrivals less the departures."""
        return self.arrivals(counts) - self.departures(counts)

    def at_source(self, state: Float[Array, " n"]) -> Float[Array, " channels"]:
        """The state's entry that each channel draws on; infinite for an inflow."""
        return self._at("source", state)

    def at_target(self, state: Float[Array, " n"]) -> Float[Array, " channels"]:
        """The state's entry that each channel fills; infinite for an outflow."""
        return self._at("target", state)

    def route_of(self, channel: int) -> Route:
        """The route that a channel belongs to."""
        parts = self.layout.slices.items()
        return next(self.routes[name] for name, part in parts if channel < part.stop)

    def _at(self, end: str, state: Array) -> Array:
        values = self.spec.state_layout.unpack(state)
        pairs = self.routes.items()
        return self._packed({name: values.get(getattr(r, end), np.inf) for name, r in pairs})

    def _summed(self, end: str, counts: Array) -> Array:
        sums: dict[str, ArrayLike] = dict.fromkeys(self.spec.initial, 0.0)
        for name, part in self.layout.unpack(counts).items():
            if compartment := getattr(self.routes[name], end):
                sums[compartment] = sums[compartment] + part
        return jnp.asarray(self.spec.state_layout.pack(sums), float)

    def _packed(self, values: Mapping[str, ArrayLike]) -> Array:
        return jnp.asarray(self.layout.pack(values), float)
