"""What runs by chance need of a problem, checked before any is made."""

import jax
import numpy as np

from ...errors import InputError, warn
from ...model import dynamics, functionals
from ...model.base import require_whole
from ...model.problem import Problem, spec_of
from ...model.scope import Scope
from ...runtime.compat import is_traced
from ..fade_out import MOST_SHARES
from .channels import Channels
from .process import result_formulas


def require_jump_process(problem: Problem) -> None:
    """Refuse a problem whose flows are no Markov jump process."""
    spec = spec_of(problem)
    require_whole(problem, "runs")
    if not jax.enable_x64.value:
        raise InputError(
            "runs cannot be combined with 32-bit numbers, which cannot hold large counts",
            "Leave JAX_ENABLE_X64 unset.",
        )
    if not spec.flows:
        raise InputError(
            "runs need [flows]: [equations] stay continuous, so every run would be the same",
            "Write each movement of individuals as a flow.",
        )
    if spec.lags:
        raise InputError(
            "runs cannot be combined with lag(...)",
            "For a delay, give the flow stages, as in stages = 10.",
        )
    with np.errstate(all="ignore"):
        if functionals.operand_list(result_formulas(spec), example_scope(problem), "eventual"):
            raise InputError(
                "runs cannot be combined with eventual(...)", "Use final(...) and a longer horizon."
            )
    for name, flow in spec.flows.items():
        if flow.from_ in Channels(spec).continuous:
            raise InputError(
                f"runs cannot take whole individuals from {flow.from_}, which [equations] keep "
                "continuous",
                f"Write all that changes {flow.from_} as flows, or this flow in its equation.",
                f"flows.{name}",
            )


def example_scope(problem: Problem) -> Scope:
    """A scope for what does not depend on the state, such as the shapes of the results."""
    spec = spec_of(problem)
    values = spec.state_layout.unpack(np.ones(spec.state_layout.size))
    values |= spec.control_layout.unpack(np.ones(spec.control_layout.size))
    return dynamics.named_scope(problem, np.float64(0), values)


def check_counts(problem: Problem) -> None:
    """Refuse initial values that are not counts, and warn of fractions in a population."""
    if is_traced(problem):
        return
    initial = dynamics.initial_values(problem)
    counts = {name: np.asarray(initial[name]) for name in Channels(spec_of(problem)).counted}
    population = sum(each.sum() for each in counts.values())
    fractional = []
    for name, values in counts.items():
        if (values < 0).any():
            raise InputError("runs need counts, and this is negative", "", f"initial.{name}")
        if np.allclose(values, np.round(values), rtol=1e-12, atol=0):
            continue
        if population <= MOST_SHARES * (1 + 1e-9) or values.sum() < 1:
            raise InputError(
                f"runs need counts of whole individuals, and {values.sum():g} looks like a share",
                "Multiply the initial values by the population, and divide each rate of "
                "infection by it, as in beta*S*I/N.",
                f"initial.{name}",
            )
        fractional.append(name)
    if fractional:
        warn(
            f"The initial values of {', '.join(fractional)} are not whole numbers. Each run rounds "
            "them up or down by chance, which keeps their means.",
            stacklevel=4,
        )
