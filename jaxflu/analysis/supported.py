"""Which analyses hold for a model with events or delays, and the refusal of the others."""

from ..errors import InputError
from ..model.problem import Problem, spec_of
from ..model.reproduction.dense import require_room
from ..model.reproduction.next_generation import require_next_generation
from ..model.reproduction.structure import arrival_entries, infected_entries, lagged_names


def require_r0(problem: Problem) -> None:
    """Refuse a model whose R0 the next-generation matrix would not give."""
    arrival_entries(spec_of(problem))
    _refuse_events(problem, "R0")
    require_next_generation(problem)


def require_equilibria(problem: Problem) -> None:
    """Refuse a model whose steady states the Jacobian's eigenvalues would not describe."""
    spec = spec_of(problem)
    infected_entries(spec)
    _refuse_events(problem, "the analysis of equilibria")
    require_room(spec.state_layout.size)
    if lagged := [name for name in lagged_names(problem) if name in spec.initial]:
        raise InputError(
            "the analysis of equilibria is not supported for a model with the delay "
            f"lag({lagged[0]}, ...), which can change their stability",
            "Replace the delay by a compartment that people pass through, or simulate the model.",
        )


def require_effective(problem: Problem) -> None:
    """Refuse a model in which the present state does not settle the rates. Events do no harm."""
    spec = spec_of(problem)
    arrival_entries(spec)
    require_room(int(infected_entries(spec).sum()))
    if lagged := lagged_names(problem):
        raise InputError(
            "the effective reproduction number is not supported for a model with the delay "
            f"lag({lagged[0]}, ...) in its rates",
            "Replace the delay by a compartment that people pass through.",
        )


def _refuse_events(problem: Problem, analysis: str) -> None:
    if events := spec_of(problem).movements:
        raise InputError(
            f"{analysis} is not supported for a model with [events], here '{next(iter(events))}'",
            "Leave the events out to analyse the model between them, or simulate it and follow "
            "jaxflu.effective_reproduction.",
        )
