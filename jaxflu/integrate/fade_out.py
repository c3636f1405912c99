"""Where the differential equations keep an epidemic alive in less than one person."""

import numpy as np

from ..model.problem import spec_of
from .simulation import AbstractTrajectory

# Compartments that add up to no more than this hold shares or percentages, and not people.
MOST_SHARES = 100


def fade_out_note(run: AbstractTrajectory) -> str | None:
    """A sentence about the longest time for which the infected of a model that counts people stay
    under one and then return; or None if they never do."""
    spec = spec_of(run.problem)
    ts = np.asarray(run.ts)
    states = {
        name: np.asarray(x).reshape(len(ts), -1).sum(axis=1) for name, x in run.states.items()
    }
    names = spec.infected or [flow.to for flow in spec.flows.values() if flow.infection]
    infected = sum((x for name, x in states.items() if name in names), np.zeros(len(ts)))
    if not run.converged or sum(x[0] for x in states.values()) <= MOST_SHARES * (1 + 1e-9):
        return None
    present = np.flatnonzero(infected >= 1 - 1e-9)
    if len(present) < 2 or np.diff(present).max() == 1:
        return None
    longest = np.diff(present).argmax()
    before, after = present[longest : longest + 2]
    return (
        f"The infected fall under one person at t = {ts[before + 1]:.4g}, down to "
        f"{infected[before:after].min():.2g}, and are back at t = {ts[after]:.4g}. Among whole "
        "people the outbreak would often end there, unless it is brought in again."
    )
