"""The part of a report that comes from runs by chance."""

from dataclasses import dataclass

import numpy as np

from ..control.chance.solution import StochasticSolution
from ..control.chance.solve import unmet_limit
from ..errors import InputError, withheld_warnings
from ..integrate.simulation import AbstractTrajectory
from ..integrate.stochastic.options import Sampling
from ..integrate.stochastic.result import StochasticSimulation
from ..integrate.stochastic.sampling import NO_TIMES, runs_to_draw
from ..integrate.stochastic.simulate import policy_of, simulate_runs
from ..integrate.stochastic.statistics import standard_error
from ..integrate.stochastic.support import check_counts, require_jump_process
from ..model.problem import Problem, spec_of
from ..model.rules.feedback import without_rules
from .wording import number, percentage

_USUAL_RUNS = 2000
_MOST_ROWS = 20


def usual_runs(problem: Problem) -> int | None:
    """The runs for a problem with a chance, if it counts individuals and can be run by chance."""
    if not spec_of(problem).chances:
        return None
    try:
        with withheld_warnings():
            require_jump_process(problem)
            check_counts(problem)
    except InputError:
        return None
    return _USUAL_RUNS


@dataclass(frozen=True, eq=False)
class Runs:
    """The policy by chance, beside no action on the same random numbers."""

    # The decisions, if runs chose them.
    solution: StochasticSolution | None
    policy: StochasticSimulation
    without: StochasticSimulation | None
    # Some runs of the policy with their courses.
    courses: StochasticSimulation

    @classmethod
    def of(
        cls,
        problem: Problem,
        policy: AbstractTrajectory | StochasticSolution,
        sampling: Sampling,
    ) -> "Runs":
        """`policy` is an optimum of either kind, or the problem's own course."""
        solution = policy if isinstance(policy, StochasticSolution) else None
        own, schedule = policy_of(solution.problem if solution else policy, None)  # type: ignore[arg-type]
        if solution:
            # The same fresh runs that confirmed it.
            fresh = solution.simulation.runs
            sampling = sampling._replace(first=sampling.runs + fresh, runs=fresh)
        runs = solution.simulation if solution else simulate_runs(own, schedule, sampling, NO_TIMES)
        without = None
        if solution or schedule.names or spec_of(problem).rules:
            without = simulate_runs(*policy_of(without_rules(problem), None), sampling, NO_TIMES)
        few = sampling._replace(runs=runs_to_draw(problem, sampling.runs))
        return cls(solution, runs, without, courses=simulate_runs(own, schedule, few, None))

    @property
    def status(self) -> str:
        """Whether the runs ended well, and confirm each chance of a policy that was optimised."""
        chances = spec_of(self.policy.problem).chances
        if self.policy.converged and self.without and (unmet := unmet_limit(self.policy, chances)):
            return f"not converged: {unmet}"
        return self.policy.status

    def in_words(self) -> list[str]:
        """How the runs were made, and whether each limit holds with its chance."""
        spec = spec_of(self.policy.problem)
        sentences = [
            f"The model was run {self.policy.runs:,} times with whole individuals, each of whom "
            "moves by chance."
        ]
        if self.solution:
            sentences[0] += " These runs had no part in choosing the policy."
        for name, row in self.policy.constraints.items():
            text = (
                f"The limit “{spec.labels.get(name, name)}” holds in "
                f"{number(100 * row['share'])}% of the runs "
                f"(standard error {percentage(row['standard_error'])})."
            )
            if row["chance"] < 1:
                shows = "shows" if row["met"] else "does not show"
                text += f" That {shows} the chance of {percentage(row['chance'])} that is asked for"
                text += ", with 95% confidence."
            if self.without:
                share = number(100 * self.without.constraints[name]["share"])
                text += f" Without the policy it holds in {share}%."
            sentences.append(text)
        return sentences

    def rows(self) -> list[list[str]]:
        """Each result's mean and its range; and without the policy, its mean and the difference."""
        labels = spec_of(self.policy.problem).labels | {"objective": "Objective"}
        ours = self.policy._entries()
        theirs = self.without._entries() if self.without else {}
        rows = []
        for name in sorted(ours, key=lambda name: name != "objective")[:_MOST_ROWS]:
            low, high = np.quantile(ours[name], [0.05, 0.95], method="inverted_cdf")
            row = [labels.get(name, name), _mean(ours[name]), f"{number(low)} to {number(high)}"]
            rows.append(
                row + ([_mean(theirs[name]), _mean(ours[name] - theirs[name])] if theirs else [])
            )
        return rows


def _mean(values: np.ndarray) -> str:
    return f"{number(values.mean())} ± {number(standard_error(values), 2)}"
