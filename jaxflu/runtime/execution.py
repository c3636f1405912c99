"""How a result was computed, as users see it."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Execution:
    """The backend, the integrator, and why these and the method were chosen.

    All executions count as equal. A result keeps this beside its arrays, and results that were
    computed in different ways must still be pytrees of one structure, so that they can be stacked.
    """

    backend: str = dataclasses.field(default="", compare=False)
    integrator: str = dataclasses.field(default="", compare=False)
    reason: str = dataclasses.field(default="", compare=False)
