"""Runge-Kutta steps that hand their stages to the adjoint, which would else compute them again."""

from typing import Any, NamedTuple

import jax

from .runge_kutta import Scheme, Solver, Time, take_step
from .system import Step, System, Values

# The states at which a step read the field, but for the first.
Stages = tuple[Values, ...]


def can_store(solver: Solver) -> bool:
    """Whether the solver reads the field in plain calls, one for each stage."""
    return type(_scheme_of(solver)) is Scheme


def _scheme_of(solver: Solver) -> Any:
    """Our own Diffrax solvers have one too."""
    return getattr(solver, "_scheme", solver)


class Storing(NamedTuple):
    """A stepper whose memory is the stages of its last step."""

    solver: Solver

    def init(self, system: System, y: Values, step: Step) -> Stages:
        return (y,) * len(_scheme_of(self.solver).rows)

    def cross(self, system: System, y: Values, step: Step, memory: Stages) -> tuple[Values, Stages]:
        read = []

        def field(t: Time, y: Values) -> Values:
            read.append(y)
            return system.field(t, y, step)

        end = take_step(self.solver, field, step.start, step.end, y)[0]
        return end, tuple(read[1:])


class Retracing(NamedTuple):
    """A stepper that is given the stages of the same step, and is there to be differentiated."""

    solver: Solver

    def init(self, system: System, y: Values, step: Step) -> None:
        return None

    def cross(self, system: System, y: Values, step: Step, memory: Stages) -> tuple[Values, None]:
        stages = iter((y, *memory))

        def field(t: Time, y: Values) -> Values:
            return system.field(t, _known_to_be(y, next(stages)), step)

        return take_step(self.solver, field, step.start, step.end, y)[0], None


@jax.custom_jvp
def _known_to_be(computed: Values, stored: Values) -> Values:
    """The stored value, with the derivative of the computed one, which is then dead code."""
    return stored


_known_to_be.defjvp(lambda values, changes: (values[1], changes[0]))
