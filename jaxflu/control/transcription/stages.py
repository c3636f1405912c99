"""A transcription as a chain of stages, each of which reads only its own state and control.

A stage is one interval, or one step. Its state is that of the system, then the decisions, then the
remembered controls' values on the stage before.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ...integrate.fixed import FixedSteps
from ...integrate.march import Trajectory, advance, march
from ...integrate.programs import reads
from ...integrate.system import Named, Step, System, Values
from ..lowering.form import previous
from .program import Evaluation, Unknown
from .shooting import Transcription, at_both_ends

State = Float[Array, " s"]


class Stage(NamedTuple):
    """The steps of one stage; or, with a leading axis, of all."""

    steps: Step
    # The first and second derivatives of its edges by the decisions, if they have any.
    movement: tuple[Float[Array, "edges d"], Float[Array, "edges d d"]] | None


class Stages:
    """The stages of a transcription: one for each step if `by_step`, and else for each interval."""

    def __init__(self, model: Transcription, *, by_step: bool) -> None:
        self.model = model
        self.decisions = model.decision_layout.size
        self._system = model.system(model.first_decisions)
        self.size = self._system.layout.size
        layout = model.spec.control_layout
        self._remembered = {name: layout.slices[name] for name in model.form.remembered}
        self.steps_each = 1 if by_step else model.per_interval
        self.per_interval = model.per_interval // self.steps_each
        self.count = model.intervals * self.per_interval
        # The stages at which an interval's control is chosen. The others hold it.
        self.opening = np.arange(self.count) % self.per_interval == 0

    def influential(self) -> Bool[np.ndarray, " w"]:
        """Which entries of a stage's state and control some rate, event or limit reads. The others,
        such as an integral or the recovered, only collect what flows into them."""
        model = self.model

        def everything(values: Named) -> PyTree:
            system = model.system(model.first_decisions)
            earlier = {previous(name): values[name] for name in self._remembered}
            system = dataclasses.replace(system, extras={**system.extras, **earlier})
            moment = system.moment_of(np.float64(0), (values, ()))
            amounts = [event.amount(moment.scope) for event in model.spec.events.values()]
            return system.change(moment.t, (values, ())), amounts, model.path_constraints(moment)

        return self._mask(reads(everything, self._system.example()[0]))

    def curved(self) -> Bool[np.ndarray, " w"]:
        """Which entries a limit that holds once reads, or the cost reads other than linearly."""

        def ending(y: Named) -> PyTree:
            last = self.model.mesh(self._system)[0].steps(jnp.zeros(self.model.rows.path_shape[0]))
            last = jax.tree.map(lambda leaf: leaf[-1], last)

            def end(y: Named, decisions: Array) -> tuple[Array, Array]:
                chosen = dataclasses.replace(self.model.system(decisions), flat=False)
                return self.model.end(chosen, y, last)

            return jax.grad(end, (0, 1), has_aux=True)(y, self.model.first_decisions)

        return self._mask(reads(ending, self._system.layout.unpack(np.ones(self.size))))

    def _mask(self, read: Mapping[str, bool]) -> Bool[np.ndarray, " w"]:
        rest = self.decisions + sum(part.stop - part.start for part in self._remembered.values())
        own = self._system.layout.mask([name for name in read if read[name]])
        return np.concatenate([own, np.ones(rest + len(self.model.off), bool)])

    def grouped(self, steps: PyTree) -> PyTree:
        """Rows for each step, as rows for each stage."""
        shape = (self.count, self.steps_each)
        return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), steps)

    def repeated(self, rows: Float[Array, "intervals m"]) -> Float[Array, "stages m"]:
        """Rows for each interval, as rows for each stage."""
        return rows if self.per_interval == 1 else jnp.repeat(rows, self.per_interval, axis=0)

    def at_openings(self, rows: Float[Array, "stages m"]) -> Float[Array, "intervals m"]:
        """The inverse of `repeated`."""
        return jax.lax.slice_in_dim(rows, 0, len(rows), self.per_interval)

    def all(self, z: Unknown, trajectory: Trajectory) -> Stage:
        """Every stage of the trajectory."""
        model = self.model
        movement = None
        if model.spec.decisions:

            def edges(decisions: Array) -> Array:
                every = model.mesh(model.system(decisions))[0].edges
                ends = every[self.steps_each :: self.steps_each, None]
                return jnp.concatenate([self.grouped(every[:-1]), ends], axis=1)

            second, first = jax.jacfwd(lambda d: (jax.jacfwd(edges)(d),) * 2, has_aux=True)(
                z.decisions
            )
            movement = first, second
        return Stage(self.grouped(trajectory.steps), movement)

    def state(self, y: Array, decisions: Array, control: Array) -> State:
        """From the system's state, and the control on the stage before. Rows are allowed."""
        carried = jnp.broadcast_to(decisions, (*y.shape[:-1], self.decisions))
        earlier = [control[..., part] for part in self._remembered.values()]
        return jnp.concatenate([y, carried, *earlier], axis=-1)

    def states(self, z: Unknown, trajectory: Trajectory) -> Float[Array, "nodes s"]:
        """The state at the start of each stage, and at the end of the last."""
        before = jnp.concatenate([jnp.zeros_like(z.controls[:1]), self.repeated(z.controls)])
        return self.state(trajectory.states[:: self.steps_each], z.decisions, before)

    def costates(self, point: Evaluation) -> Float[Array, "nodes s"]:
        """What is carried passes on unchanged, so its costate adds no curvature."""
        own = point.costates[:: self.steps_each]
        none = jnp.zeros((len(own), len(self.model.off)))
        return self.state(own, jnp.zeros(self.decisions), none)

    def first(self, decisions: Array) -> State:
        """The state at the start of the first stage."""
        y = self.model.system(decisions).initial()
        return self.state(y, decisions, jnp.zeros_like(self.model.off))

    def through(self, system: System, y: Values, control: Array, steps: Step) -> Trajectory:
        """One stage's steps from `y`."""
        stepper = self.model.stepper
        steps = steps._replace(control=jnp.broadcast_to(control, steps.control.shape))
        if self.steps_each > 1:
            return march(system, stepper, steps, y)
        end = advance(system, stepper, y, jax.tree.map(lambda leaf: leaf[0], steps))[0]
        return Trajectory(jax.tree.map(lambda *ends: jnp.stack(ends), y, end), steps)

    def step(
        self, stepper: FixedSteps, state: State, control: Array, stage: Stage, at: Array
    ) -> tuple[State, Array]:
        """For a stage of one step: the next state, and the constraints at all times, for decisions
        near `at`."""
        y, decisions, rest = jnp.split(state, [self.size, self.size + self.decisions])
        system = self.model.system(decisions)
        before = {}
        layout = self.model.spec.control_layout
        for name, part in self._remembered.items():
            own, rest = jnp.split(rest, [part.stop - part.start])
            before[name] = own.reshape(layout.shape(name))
        # Compartments are differentiated faster apart than joined, unless there are many.
        system = dataclasses.replace(system, flat=system.has_many_names)
        start: Values = y if system.flat else system.named(y)
        step = jax.tree.map(lambda leaf: leaf[0], _moved(stage, decisions - at))
        step = step._replace(control=control)
        end = advance(system, stepper, start, step)[0]
        earlier = {previous(name): value for name, value in before.items()}
        constraint_values = at_both_ends(
            self.model.path_constraints, system, start, end, step, earlier
        )
        return self.state(system.joined(end), decisions, control), constraint_values.ravel()

    def end(self, state: State, stage: Stage, at: Array) -> tuple[Array, Array]:
        """The cost, and the values of the constraints that hold once. `stage` is the last."""
        y, decisions, _ = jnp.split(state, [self.size, self.size + self.decisions])
        last = jax.tree.map(lambda leaf: leaf[-1], _moved(stage, decisions - at))
        return self.model.end(self.model.system(decisions), y, last)


def _moved(stage: Stage, change: Array) -> Step:
    if stage.movement is None:
        return stage.steps
    first, second = stage.movement
    shift = jnp.sum((first + jnp.sum(second * change, axis=-1) / 2) * change, axis=-1)
    return stage.steps._replace(
        start=stage.steps.start + shift[:-1], end=stage.steps.end + shift[1:]
    )
