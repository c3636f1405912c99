"""The figures of re-planning: its course among its plans, and beside other ways of deciding."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from ...analysis.effective import Trajectory
from ...integrate import figures
from ...integrate.simulate import simulate_unchecked
from ...model.problem import Problem, spec_of
from ...plots.policies import plot_side_by_side
from ...plots.scenarios import Bundles, Spread, plot_scenarios
from ...plots.style import time_label
from ...plots.trajectory import Page
from ..figures import smooth
from ..robust_figures import compartment_bundles, control_bundles
from ..solution import Solution
from .policy import Policy

_MOST_DRAWN = 30
# More plans than this could not be told apart.
_MOST_PLANS = 20


def plot_replanning(followed: Policy, plans: Sequence[Solution], converged: bool) -> Figure:
    """The true course, and what each plan expected."""
    runs = _drawn(followed, _chosen(followed))
    problem = runs[0].problem
    shown = plans[:: -(-len(plans) // _MOST_PLANS)]
    expected = [smooth(plan) for plan in shown]
    planned = spec_of(plans[0].problem).compartments
    content: list[Bundles | Spread] = [
        control_bundles([runs, shown], name) for name in spec_of(problem).controls
    ]
    for name in figures.main_compartments(problem):
        content.append(compartment_bundles([runs, expected if name in planned else []], name))
    names = ["Followed", "Planned on each date" if len(plans) > 1 else "The first plan"]
    page = figures.headed(_page(problem, followed, converged), "Re-planning")
    return plot_scenarios(page, names, content)


def plot_policies(policies: Mapping[str, Policy], converged: bool) -> Figure:
    """A column for each policy, with its controls and its main compartments."""
    first = next(iter(policies.values()))
    rows = _chosen(first)
    runs = [_drawn(policy, rows) for policy in policies.values()]
    problem = runs[0][0].problem
    content = [control_bundles(runs, name) for name in spec_of(problem).controls]
    content += [compartment_bundles(runs, name) for name in figures.main_compartments(problem)]
    title = f"Objective, of which {'more' if spec_of(problem).maximize else 'less'} is better"
    objectives = Spread(title, [np.asarray(each.runs.objective) for each in policies.values()])
    page = figures.headed(_page(problem, first, converged), "Ways of deciding")
    return plot_side_by_side(page, list(policies), content, objectives)


def _page(problem: Problem, policy: Policy, converged: bool) -> Page:
    count = len(policy.statuses)
    drawn = f", {_MOST_DRAWN} drawn" * (count > _MOST_DRAWN)
    page = Page(problem.title, time_label(problem), converged, calendar=spec_of(problem).calendar)
    return replace(page, note=f"{count} truths{drawn}") if count > 1 else page


def _chosen(policy: Policy) -> np.ndarray:
    """The truths to draw: evenly by their rank, so that both extremes are among them."""
    order = np.argsort(np.asarray(policy.runs.objective))
    return order[np.unique(np.linspace(0, len(order) - 1, _MOST_DRAWN).astype(int))]


def _drawn(policy: Policy, rows: np.ndarray) -> list[Trajectory]:
    """The courses again, on enough points for a curve."""
    truths = policy.truths
    runs: list[Trajectory] = []
    for row in rows:
        problem = truths.one((int(row),) if truths.rows else ())
        free = (name for name in policy.runs.controls if name not in spec_of(problem).rules)
        controls = {name: policy.runs.controls[name][row] for name in free}
        runs.append(simulate_unchecked(problem, controls, figures.curve_times(problem)))
    return runs
