"""Runge-Kutta steps that hand their stages to the adjoint, which would else compute them again."""

from typing import NamedTuple

import jax

from .runge_kutta import Scheme, Time
from .system import Step, System, Values

# The states at which a step read the field, but for the first.
Stages = tuple[Values, ...]


class Storing(NamedTuple):
    """A stepper whose memory is the stages of its last step."""

    scheme: Scheme

    def init(self, system: System, y: Values, step: Step) -> Stages:
        return (y,) * len(self.scheme.rows)

    def cross(self, system: System, y: Values, step: Step, memory: Stages) -> tuple[Values, Stages]:
        read = []

        def field(t: Time, y: Values) -> Values:
            read.append(y)
            return system.field(t, y, step)

        end = self.scheme.step(field, step.start, step.end, y, step.end - step.start)[0]
        return end, tuple(read[1:])


class Retracing(NamedTuple):
    """A stepper that is given the stages of the same step, and is there to be differentiated."""

    scheme: Scheme

    def init(self, system: System, y: Values, step: Step) -> None:
        return None

    def cross(self, system: System, y: Values, step: Step, memory: Stages) -> tuple[Values, None]:
        stages = iter((y, *memory))

        def field(t: Time, y: Values) -> Values:
            return system.field(t, _known_to_be(y, next(stages)), step)

        return self.scheme.step(field, step.start, step.end, y, step.end - step.start)[0], None


@jax.custom_jvp
def _known_to_be(computed: Values, stored: Values) -> Values:
    """The stored value, with the derivative of the computed one, which is then dead code."""
    return stored


_known_to_be.defjvp(lambda values, changes: (values[1], changes[0]))
