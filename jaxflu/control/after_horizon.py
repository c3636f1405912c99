"""Whether a policy has only put the epidemic off until after the horizon."""

import numpy as np

from ..model.parser import walk
from ..model.problem import spec_of
from ..model.spec import Spec
from .robust_solution import RobustSolution
from .solution import Solution

# Infections are still high at this share of their peak.
_HIGH = 0.2
# They are still rising if, at their last pace, a horizon's time would add this share to them.
_RISING = 0.1


def unfinished_epidemic(solution: Solution) -> str | None:
    """A sentence if infections are still high or rising at the horizon."""
    spec = spec_of(solution.problem)
    names = [name for name in _infected(spec) if name in solution.states]
    if not (names and solution.converged) or _looks_beyond(spec):
        return None
    # With scenarios, the states have a first axis of those, and are added up over it.
    time_axis = int(isinstance(solution, RobustSolution))
    times = len(solution.ts)
    states = (np.asarray(solution.states[name]) for name in names)
    series = [np.moveaxis(each, time_axis, 0).reshape(times, -1) for each in states]
    infected = np.hstack(series).sum(axis=1)
    before, last = infected[-2:]
    peak = np.max(infected)
    if (last - before) * (times - 1) > _RISING * last > 0:
        state = "still rising"
    elif last > _HIGH * peak > 0:
        state = f"still at {last / peak:.0%} of their peak"
    else:
        return None
    return (
        f"Infections are {state} at the horizon, and what follows costs the policy nothing. If "
        "it should count, lengthen the horizon, use eventual(...), or limit the final infections."
    )


def _looks_beyond(spec: Spec) -> bool:
    """Whether the objective or a limit counts what happens after the horizon."""
    formulas = [spec.objective, *(each.formula for each in spec.constraints.values())]
    nodes = (node for each in formulas if each and each.tree for node in walk(each.tree))
    return any(node.kind == "call" and node.value == "eventual" for node in nodes)


def _infected(spec: Spec) -> list[str]:
    """The infected compartments; if none are listed, those that new infections enter."""
    flows = (flow for name, flow in spec.flows.items() if flow.infection or name == "infection")
    return list(spec.infected or {flow.to for flow in flows if flow.to})
