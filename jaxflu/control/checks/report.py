"""The figures that a solution reports. They come from the formulas as the user wrote them."""

import dataclasses
import functools
from collections import OrderedDict
from collections.abc import Callable, Container
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from ...integrate.march import Trajectory
from ...integrate.peaks import SHARES, Violations, hermite, top_of
from ...integrate.system import Moment, Operands, Step, System, Values
from ...integrate.totals import final_totals, totalled, with_past
from ...model.base import origin_of
from ...model.compartments import by_compartment
from ...runtime.hints import Hint
from ..lowering.form import as_written, constraint_sides, optimised_formulas
from ..solution import CONSTRAINT_TOLERANCE
from ..transcription.program import Evaluation, Flat, Unknown
from ..transcription.rows import Group
from ..transcription.shooting import Transcription

# Among a Moment's extras: the least size of each limit that holds at all times.
_LEAST_SIZES = "the least sizes of the limits"


class Ending(NamedTuple):
    """What is known once a run has ended."""

    objective: Float[Array, ""]
    outcomes: dict[str, Array]
    # The values and limits of the user's constraints that hold once.
    once: Float[Array, "2 entries"]
    restless: Array


class Report:
    """For the unknown `z`. Its system has no lowerings, and also integrates the outcomes: all of
    them, or those that are `wanted`. `scales` are the sizes of the constraints."""

    def __init__(
        self, model: Transcription, z: Unknown, scales: Flat, wanted: Container[str] | None = None
    ) -> None:
        self.model = model
        self.z = z
        self.spec = model.spec
        every = self.spec.outcomes.items()
        self._outcomes = {name: f for name, f in every if wanted is None or name in wanted}
        lowered = model.system(z.decisions)
        self.formulas = (*optimised_formulas(self.spec), *self._outcomes.values())
        self.system = System.of(lowered.problem, Operands(self.formulas), flat=lowered.flat)
        self.mesh, self.demand = model.mesh(lowered)
        self._peaks = Operands(self.formulas, "peak")
        self._written = as_written(self.spec)
        self.path = model.rows.path.first(len(self._written.path_limits))
        self.once = model.rows.once.first(len(self._written.once_limits))
        self.path_sizes, self.once_sizes = self.own_rows(scales)
        if self.path.limits:
            least = {_LEAST_SIZES: self.path_sizes.min(axis=(0, 1))}
            self.system = dataclasses.replace(self.system, extras=least)

    @property
    def steps(self) -> Step:
        """The mesh's steps, each with its control."""
        return self.mesh.steps(self.model.by_step(self.z.controls))

    def watched(self, moment: Moment) -> tuple[list[Array], Violations]:
        """What must be followed between the steps: the peaks, and the limits at all times."""
        if not self.path.limits:
            return self._peaks(moment), Violations(jnp.zeros(0))
        sides = self._path_sides(moment)
        sizes = jnp.maximum(jnp.abs(sides[1]), moment.extras[_LEAST_SIZES])
        shares = self.path.signed_violations(sides) / jax.lax.stop_gradient(sizes)
        if (origin := origin_of(moment.problem)) is not None:
            shares = jnp.where(origin.is_over(moment.t), -1.0, shares)
        return self._peaks(moment), Violations(shares)

    def _path_sides(self, moment: Moment) -> Float[Array, "2 entries"]:
        return self.path.packed(self._written.path(moment))

    def highest(self, trajectory: Trajectory) -> tuple[list[Array], Violations]:
        """The maxima of what is `watched` along fixed steps."""
        system = self.system
        if not self.path.limits and not self._peaks(system.example_moment()):
            return self.watched(system.example_moment())

        tops = tops_by_step(system, self.watched, trajectory)
        return jax.tree.map(lambda rows: rows.max(axis=0), tops)

    def path_sides(self, trajectory: Trajectory) -> Float[Array, "steps 2 2 entries"]:
        """The value and the limit of each constraint at all times, at both ends of each step."""

        def at_ends(y0: Values, y1: Values, step: Step) -> Array:
            ends = ((step.start, y0), (step.end, y1))
            return jnp.stack([self.system.reading(self._path_sides, *end, step) for end in ends])

        return jax.vmap(at_ends)(*trajectory.sides, trajectory.steps)

    def ending(self, y: Values, step: Step, peaks: list[Array]) -> Ending:
        """From the final state and the last step."""
        moment, totals = final_totals(
            self.system, self.model.resolution.integrator, self.formulas, y, step
        )
        scope = totalled(moment, totals | {"peak": with_past(moment, self.formulas, "peak", peaks)})
        spec = self.spec
        objective = jnp.asarray(self.formulas[0](scope))
        once = (name for name, each in spec.constraints.items() if each.once)
        sides = [constraint_sides(moment.problem, name, scope) for name in once]
        outcomes = OrderedDict((name, jnp.asarray(f(scope))) for name, f in self._outcomes.items())
        restless = jnp.array([~jnp.isfinite(x).all() for x in totals.get("eventual", [])], bool)
        return Ending(
            objective=objective,
            outcomes=outcomes,
            once=self.once.packed(sides),
            restless=restless.any(),
        )

    def series(self, trajectory: Trajectory) -> dict[str, PyTree]:
        """The fields of a Solution that run over time but for the costates, and the decisions."""
        decided = self.model.system(self.z.decisions).extras
        controls = jax.tree.map(lambda us: jnp.concatenate([us, us[-1:]]), self.z.controls)
        return {
            # A series may be shorter than the state, and would then be taken apart like one.
            "ts": Hint.KEPT_WHOLE.on(self.mesh.edges[:: self.model.per_interval]),
            "states": self._at_nodes(self.system, trajectory.states),
            "controls": self.system.named_controls(controls),
            "decisions": OrderedDict((name, decided[name]) for name in self.spec.decisions),
        }

    def costates(self, point: Evaluation) -> dict[str, Array]:
        """The derivative of the user's objective by each compartment, at the nodes."""
        named = self._at_nodes(self.model.system(self.z.decisions), point.costates)
        return jax.tree.map(jnp.negative, named) if self.spec.maximize else named

    def _at_nodes(self, system: System, values: Values) -> dict[str, Array]:
        named = system.named(jax.tree.map(lambda leaf: leaf[:: self.model.per_interval], values))
        return by_compartment(self.spec, OrderedDict((n, named[n]) for n in self.spec.initial))

    def constraints(
        self,
        path: Float[Array, "steps 2 2 entries"],
        highest: Violations,
        once: Float[Array, "2 entries"],
        multipliers: Flat,
        cost_scale: Array,
        tolerance: ArrayLike,
        on_mesh: Flat | None = None,
    ) -> dict[str, dict[str, Array]]:
        """Each constraint where it is tightest, between the nodes too, and its shadow price.

        `on_mesh` has the values that the method saw, as shares of their sizes, if they differ. The
        error of its steps can leave a limit that binds a little slack in a more accurate run.
        """
        table = {}
        sign = -1.0 if self.spec.maximize else 1.0
        # A loose solve stops further from the limits that hold it back.
        slack = jnp.clip(100 * tolerance, CONSTRAINT_TOLERANCE, 0.1)

        on_mesh = jnp.full(multipliers.shape, -jnp.inf) if on_mesh is None else on_mesh
        seen_path, seen_once = self.own_rows(on_mesh)

        def add(
            group: Group, sides: Array, constraint_values: Array, prices: Array, sizes: Array
        ) -> None:
            priced = jnp.abs(prices) * sizes > 1e-7 * cost_scale
            seen = seen_path.max(axis=(0, 1)) if group is self.path else seen_once
            reached = jnp.maximum(constraint_values, seen) >= -slack
            binding = (
                group.equality | (priced & reached) | (constraint_values > CONSTRAINT_TOLERANCE)
            )
            columns = {
                "value": sides[0],
                "limit": sides[1],
                "violation": jnp.maximum(constraint_values, 0.0),
                "binding": binding,
                # The derivative of the objective with respect to the limit.
                "shadow_price": jnp.where(binding, -sign * group.sign * prices, 0.0),
            }
            named = {key: list(group.layout.unpack(flat).values()) for key, flat in columns.items()}
            for index, limit in enumerate(group.limits):
                table[limit.name] = OrderedDict((key, named[key][index]) for key in named)

        path_prices, once_prices = self.own_rows(multipliers)
        if self.path.limits:
            sizes = self.path_sizes.reshape(-1, self.path.layout.size)
            path = path.reshape(-1, *path.shape[2:])
            shares = self.path.signed_violations(path) / sizes
            if origin_of(self.system.problem) is not None:
                is_ahead = self.own_rows(self.model.rows.ahead())[0].reshape(shares.shape)
                shares = jnp.where(is_ahead, shares, -jnp.inf)
            tightest = jnp.argmax(shares, axis=0)[None]
            value, limit = jnp.take_along_axis(path, tightest[None], 0)[0]
            # The tightest moment may lie between two edges, of which this is the nearer.
            side = jnp.where(self.path.equality, jnp.where(value < limit, -1, 1), self.path.sign)
            size = jnp.maximum(jnp.abs(limit), self.system.extras[_LEAST_SIZES])
            rise = highest.shares * jax.lax.stop_gradient(size) - side * (value - limit)
            is_between = rise > 100 * jnp.finfo(rise.dtype).eps * size
            sides = jnp.stack([value + jnp.where(is_between, side * rise, 0.0), limit])
            add(self.path, sides, highest.shares, path_prices.sum(axis=(0, 1)), sizes.max(axis=0))
        if self.once.limits:
            shares = self.once.signed_violations(once) / self.once_sizes
            add(self.once, once, shares, once_prices, self.once_sizes)
        return OrderedDict((name, table[name]) for name in self.spec.constraints)

    def own_rows(self, flat: Flat) -> tuple[Array, Array]:
        """The entries for the user's own limits at all times, and for those that hold once."""
        path, once = self.model.rows.split(flat)
        return path[..., : self.path.layout.size], once[: self.once.layout.size]


def tops_by_step(
    system: System, watched: Callable[[Moment], PyTree], trajectory: Trajectory
) -> PyTree:
    """The maxima of what is `watched` within each fixed step, by Hermite's cubic."""

    def within(y0: Values, y1: Values, step: Step) -> PyTree:
        length = step.end - step.start
        slopes = system.field(step.start, y0, step), system.field(step.end, y1, step)
        changes = jax.tree.map(lambda slope: length * slope, slopes)

        def read(share: Array) -> PyTree:
            y = jax.tree.map(functools.partial(hermite, share), y0, y1, *changes)
            return system.reading(watched, step.start + share * length, y, step)

        readings = jax.vmap(read)(jnp.array(SHARES))
        return jax.tree.map(lambda samples: top_of(*samples).height, readings)

    return jax.vmap(within)(*trajectory.sides, trajectory.steps)
