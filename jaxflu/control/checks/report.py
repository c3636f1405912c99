"""The figures that a solution reports. They come from the formulas as the user wrote them."""

from collections import OrderedDict
from collections.abc import Callable, Container
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...integrate.march import Trajectory
from ...integrate.peaks import midpoint, parabola_peak
from ...integrate.system import Moment, Operands, Step, System, Values
from ...integrate.totals import final_totals, totalled
from ...model import functionals
from ..lowering.form import as_written, optimised_formulas
from ..solution import CONSTRAINT_TOLERANCE
from ..transcription.program import Evaluation, Flat, Unknown
from ..transcription.rows import Group
from ..transcription.shooting import Transcription


class Ending(NamedTuple):
    """What is known once a run has ended."""

    objective: Float[Array, ""]
    outcomes: dict[str, Array]
    # The values and limits of the user's constraints that hold once.
    once: Float[Array, "2 entries"]
    restless: Array


class Report:
    """For the unknown `z`. Its system has no lowerings, and also integrates the outcomes: all of
    them, or those that are `wanted`."""

    def __init__(
        self, model: Transcription, z: Unknown, wanted: Container[str] | None = None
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
        self.peaks = Operands(self.formulas, "peak")
        self._written = as_written(self.spec)
        self.path = model.rows.path.first(len(self._written.path_limits))
        self.once = model.rows.once.first(len(self._written.once_limits))

    @property
    def steps(self) -> Step:
        """The mesh's steps, each with its control."""
        return self.mesh.steps(self.model.by_step(self.z.controls))

    def sampled(
        self, trajectory: Trajectory, watch: Callable[[Moment], PyTree]
    ) -> tuple[PyTree, ...]:
        """`watch` at the start, middle and end of each step; the middle by Hermite's cubic."""
        system = self.system

        def within(y0: Values, y1: Values, step: Step) -> tuple[PyTree, ...]:
            t0 = step.start
            t1 = step.end
            slopes = system.field(t0, y0, step), system.field(t1, y1, step)
            middle = jax.tree.map(midpoint, y0, y1, *jax.tree.map(lambda k: (t1 - t0) * k, slopes))
            points = ((t0, y0), ((t0 + t1) / 2, middle), (t1, y1))
            return tuple(system.reading(watch, t, y, step) for t, y in points)

        return jax.vmap(within)(*trajectory.sides, trajectory.steps)

    def path_sides(self, trajectory: Trajectory) -> Float[Array, "steps 3 2 entries"]:
        """The value and the limit of each constraint at all times, at three points of each step."""
        return jnp.stack(
            self.sampled(trajectory, lambda m: self.path.packed(self._written.path(m))), 1
        )

    def ending(self, y: Values, step: Step, peaks: list[Array]) -> Ending:
        """From the final state and the last step."""
        moment, totals = final_totals(
            self.system, self.model.resolution.integrator, self.formulas, y, step
        )
        scope = totalled(moment, totals | {"peak": peaks})
        spec = self.spec
        objective = jnp.asarray(self.formulas[0](scope))
        sides = [functionals.sides(each, scope) for each in spec.constraints.values() if each.once]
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
            "ts": self.mesh.edges[:: self.model.per_interval],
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
        return OrderedDict((name, named[name]) for name in self.spec.initial)

    def constraints(
        self,
        path: Float[Array, "steps 3 2 entries"],
        once: Float[Array, "2 entries"],
        multipliers: Flat,
        scales: Flat,
        cost_scale: Array,
    ) -> dict[str, dict[str, Array]]:
        """Each constraint where it is tightest, between the nodes too, and its shadow price."""
        table = {}
        sign = -1.0 if self.spec.maximize else 1.0

        def add(
            group: Group, sides: Array, constraint_values: Array, prices: Array, sizes: Array
        ) -> None:
            priced = jnp.abs(prices) * sizes > 1e-7 * cost_scale
            reached = constraint_values >= -CONSTRAINT_TOLERANCE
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

        (path_prices, once_prices), (path_sizes, once_sizes) = map(
            self.own_rows, (multipliers, scales)
        )
        if self.path.limits:
            sizes = path_sizes.max(axis=1, keepdims=True)
            constraint_values = self.path.signed_violations(path) / sizes
            tightest = jnp.argmax(
                constraint_values.reshape(-1, constraint_values.shape[-1]), axis=0
            )
            sides = jnp.take_along_axis(path.reshape(-1, *path.shape[2:]), tightest[None, None], 0)
            highest = parabola_peak(*constraint_values.swapaxes(0, 1)).max(axis=0)
            add(self.path, sides[0], highest, path_prices.sum(axis=(0, 1)), sizes.max(axis=(0, 1)))
        if self.once.limits:
            add(
                self.once,
                once,
                self.once.signed_violations(once) / once_sizes,
                once_prices,
                once_sizes,
            )
        return OrderedDict((name, table[name]) for name in self.spec.constraints)

    def own_rows(self, flat: Flat) -> tuple[Array, Array]:
        """The entries for the user's own limits at all times, and for those that hold once."""
        path, once = self.model.rows.split(flat)
        return path[..., : self.path.layout.size], once[: self.once.layout.size]
