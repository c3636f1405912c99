"""Decisions tried on runs by chance, all on the same random numbers.

A trial begins with a few runs, and takes more only while it could still be the best. That is
racing: Maron and Moore (1997), Artif. Intell. Rev. 11. Thresholds on counts make wide plateaus, so
a trial whose runs so far are those of an earlier one takes that one's result.
"""

import hashlib
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...errors import InputError, withheld_warnings
from ...integrate.stochastic.options import Sampling
from ...integrate.stochastic.result import StochasticSimulation
from ...integrate.stochastic.sampling import sample
from ...integrate.stochastic.statistics import standard_error
from ...model import dynamics
from ...model.problem import Problem, spec_of
from ...model.schedule import Schedule
from ..lowering.risk import Risk
from ..search.box import Point, Points, Values

_FIRST_RUNS = 64
_GROWTH = 8
# Trials that agree in so many runs lie on one plateau.
_RUNS_OF_A_PLATEAU = 512
# A trial is dropped once it is so many standard errors behind.
_CLEARLY = 3.0


class Trial(NamedTuple):
    """What some runs show of one choice of the decisions."""

    point: Point
    # Less is better, also where the problem maximises.
    costs: Float[np.ndarray, " runs"]
    excesses: Float[np.ndarray, "limits runs"]

    @classmethod
    def of(cls, point: Point, runs: StochasticSimulation) -> "Trial":
        """From the runs of the problem with these decisions."""
        sign = -1 if spec_of(runs.problem).maximize else 1
        excesses = np.reshape([*runs._excesses.values()], (-1, runs.runs))
        return cls(point=point, costs=sign * np.asarray(runs.objective), excesses=excesses)

    @property
    def kept(self) -> Bool[np.ndarray, "limits runs"]:
        """Whether each run keeps each limit."""
        return self.excesses <= 0


class Summary(NamedTuple):
    """A trial that took all the runs."""

    point: Point
    cost: float
    # By how many standard errors the tightest limit is kept more often than is aimed for.
    slack: float


def contributions(risk: Risk, costs: Float[np.ndarray, " runs"]) -> Float[np.ndarray, " runs"]:
    """A number for each run, whose mean is the risk and whose standard error is the risk's.

    See Rockafellar and Uryasev (2000), J. Risk 2.
    """
    if not risk.level:
        return costs
    tail = risk.tail(len(costs))
    edge = np.sort(costs)[-math.ceil(tail)]
    return edge + np.maximum(costs - edge, 0) * (len(costs) / tail)


class Race:
    """Judges points for the search, and remembers those that took all the runs."""

    def __init__(
        self, problem: Problem, sampling: Sampling, risk: Risk, aims: Float[np.ndarray, " limits"]
    ) -> None:
        """`aims` are the shares of the runs that should keep each limit."""
        self.problem = problem
        self.sampling = sampling
        self.risk = risk
        self.aims = aims
        self.finished: list[Summary] = []
        # The first error in a trial, for when all of them fail.
        self.error: InputError | None = None
        self._bounds = dynamics.decision_box(problem)[:2]
        self._schedule = Schedule.of(problem, None)
        self._known: dict[bytes, tuple[float, float]] = {}
        # The cheapest trial that is all but sure to keep its limits.
        self._leader: Trial | None = None
        self._leading_cost = math.inf

    def judge(self, points: Points) -> tuple[Values, Values]:
        """The cost and the violation of each point."""
        costs, violations = np.transpose([self._raced(point) for point in self.rounded(points)])
        return costs, violations

    def rounded(self, points: Points) -> Points:
        """To three digits, or finer in a narrow range. Runs could not tell nearer points apart."""
        lower, upper = self._bounds
        width = np.where(upper > lower, upper - lower, 1.0)
        step = np.clip(np.abs(points) / 100, width / 1e6, width / 200)
        scale = 10 ** -np.floor(np.log10(step))
        return np.clip(np.round(points * scale) / scale, lower, upper)

    def with_decisions(self, point: Point) -> Problem:
        """The problem that takes this point as the values of its decisions."""
        values: Mapping = spec_of(self.problem).decision_layout.unpack(point)
        with withheld_warnings():
            return self.problem.set(values)

    def runs_of(self, problem: Problem, first: int, count: int) -> StochasticSimulation:
        """So many runs of the problem, from this number on."""
        return sample(problem, self._schedule, self.sampling._replace(first=first, runs=count))

    def slack(self, trial: Trial) -> float:
        """As in `Summary`. A limit for every run has no slack to give: it holds or it does not."""
        shares = trial.kept.mean(axis=1)
        errors = np.sqrt(self.aims * (1 - self.aims) / len(trial.costs))
        certain = np.where(shares == 1, np.inf, -np.inf)
        slacks = np.where(errors > 0, (shares - self.aims) / np.maximum(errors, 1e-300), certain)
        return float(slacks.min(initial=np.inf))

    def violation(self, trial: Trial) -> float:
        """The shares that are missing, and a little for how far the runs are past each limit,
        which shows the way where no run keeps it."""
        missing = np.maximum(self.aims - trial.kept.mean(axis=1), 0)
        beyond = np.nan_to_num(np.maximum(trial.excesses, 0), nan=1.0).mean(axis=1)
        return float((missing + 0.01 * beyond * (missing > 0)).sum())

    def _raced(self, point: Point) -> tuple[float, float]:
        if (key := point.tobytes()) not in self._known:
            try:
                self._known[key] = self._with_ever_more_runs(point)
            except InputError as error:
                self.error = self.error or error
                self._known[key] = (math.nan, math.nan)
        return self._known[key]

    def _with_ever_more_runs(self, point: Point) -> tuple[float, float]:
        problem = self.with_decisions(point)
        trial = Trial(point, np.zeros(0), np.zeros((len(self.aims), 0)))
        digests = []
        result = None
        while result is None:
            done = len(trial.costs)
            total = min(max(_GROWTH * done, _FIRST_RUNS), self.sampling.runs)
            runs = self.runs_of(problem, done, total - done)
            if not runs.converged:
                raise runs._bad_rate() or InputError(runs.status.removeprefix("not converged: "))
            more = Trial.of(point, runs)
            trial = Trial(
                point, *(np.hstack(parts) for parts in zip(trial[1:], more[1:], strict=True))
            )
            if total >= min(_RUNS_OF_A_PLATEAU, self.sampling.runs):
                beyond = np.maximum(trial.excesses, 0)
                digests.append(hashlib.sha256(trial.costs.tobytes() + beyond.tobytes()).digest())
                result = self._known.get(digests[-1])
            result = result or self._verdict(trial)
        self._known |= dict.fromkeys(digests, result)
        return result

    def _verdict(self, trial: Trial) -> tuple[float, float] | None:
        """The cost and the violation, unless the trial deserves more runs."""
        own = contributions(self.risk, trial.costs)
        cost = float(own.mean())
        slack = self.slack(trial)
        if len(own) == self.sampling.runs:
            self.finished.append(Summary(point=trial.point, cost=cost, slack=slack))
            if slack >= _CLEARLY and cost < self._leading_cost:
                self._leader = trial
                self._leading_cost = cost
            return cost, self.violation(trial)
        # A few runs often miss the rare ones that break a limit, so the test is the cautious one.
        missed = (~trial.kept).sum(axis=1)
        if slack < -_CLEARLY and (missed.max() > _CLEARLY or slack == -np.inf):
            return cost, self.violation(trial)
        if self._leader is not None and self.risk.tail(len(own)) >= _FIRST_RUNS / 2:
            behind = own - contributions(self.risk, self._leader.costs[: len(own)])
            if behind.mean() > _CLEARLY * standard_error(behind):
                return self._leading_cost + float(behind.mean()), 0.0
        return None
