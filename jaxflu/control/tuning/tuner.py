"""Tune a policy by trials: search for its decisions, and descend along the rest."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ...errors import InputError
from ...model import dynamics
from ...model.base import require_whole
from ...model.problem import Problem, spec_of
from ...model.rules.feedback import without_rules
from ...runtime.compat import is_traced, is_transforming
from ..lowering.risk import Risk
from ..options import checked_guess, require_number, used_entries
from ..search.box import SAMPLES, Found, Judge, Point, sample_of, search_box
from ..solution import SEARCH, Code, Solution
from .results import Tuning, solution_of
from .trials import Policy, Trials, policy_box

# The options of `solve` that trials take. Any other must be at its default.
_OPTIONS = (
    *("method", "only", "guess", "starts", "tolerance", "max_iterations", "substeps", "optimizer"),
    *("scenarios", "risk", "weights", "backend"),
)
_MOST_DECISIONS = 200
# The fewest steps of a trial, and the error that most trials may have: in a search, in a training.
_SEARCHING = (128, 1e-5)
_TRAINING = (48, 1e-4)
_PROBES = 32
# An infinite bound is replaced by one at this many times the size of the first guess.
_REACH = 100
# Searching and descending take turns, until a turn gains less than this share of the cost.
_SMALL_GAIN = 1e-3
_MOST_TURNS = 5


def require_tunable(problem: Problem, options: Mapping[str, Any]) -> None:
    """Refuse what trials cannot do."""
    spec = spec_of(problem)
    what = "a search for the decisions"
    what = "a network to train" if spec.trained else "a rule" if spec.rules else what
    what = "a rule that steps between levels" if spec.stepping_rules else what
    require_whole(problem, what)
    if is_transforming() and is_traced(problem, options.get("guess")):
        raise InputError(
            f"a solve with {what} cannot run under jit, vmap or grad",
            "Call it with plain numbers, or trace simulate.",
        )
    refused = [
        name for name, value in options.items() if name not in _OPTIONS and value is not None
    ]
    if options.get("method", "auto") not in ("auto", "optax" if spec.trained else SEARCH):
        refused.append(f'method="{options["method"]}"')
    if options.get("backend", "auto") not in ("auto", "jax"):
        refused.append(f'backend="{options["backend"]}"')
    if options.get("risk") is not None and options.get("scenarios") is None:
        raise InputError("there are no scenarios to weigh", "Give them, or leave it out.", "risk")
    for name in _free_controls(problem, options.get("only")):
        kept = [key for key in ("levels", "rate") if getattr(spec.controls[name], key)]
        refused += [f"the {key} of the control {name}" for key in kept]
    for part in refused:
        raise InputError(f"{part} cannot be combined with {what}", "Leave one of them out.")
    if spec.decision_layout.size > _MOST_DECISIONS and not spec.trained:
        raise InputError(
            f"a search takes at most {_MOST_DECISIONS} numbers as its decisions",
            'Let groups share a decision, as in on = "share*N".',
        )
    require_number("starts", options.get("starts"), 1, 1000, whole=True)
    require_number("tolerance", options.get("tolerance"), 1e-15, 1)
    require_number("max_iterations", options.get("max_iterations"), 0, 10**9, whole=True)
    require_number("substeps", options.get("substeps"), 1, 10_000, whole=True)


class Tuner:
    """Tunes the decisions and the free controls of one problem. `options` are those of `solve`."""

    def __init__(self, problem: Problem, options: Mapping[str, Any]) -> None:
        self.problem = problem
        self.spec = spec_of(problem)
        self.options = options
        values: Mapping[str, np.ndarray] = {}
        self.names: tuple[str, ...] = ()
        weights = None
        if options.get("scenarios") is not None:
            # This loads pandas.
            from ..scenarios import scenario_rows

            values, self.names, weights = scenario_rows(
                problem, options["scenarios"], options.get("weights")
            )
        self.first = _first_policy(problem, options)
        steps, tolerance = _TRAINING if self.spec.trained else _SEARCHING
        risk = Risk.of(options.get("risk") or "mean")._replace(is_weighted=weights is not None)
        self.trials = Trials(
            problem, values, risk, steps, has_controls=bool(self.first.controls), weights=weights
        )
        lower, upper, _ = map(np.asarray, dynamics.decision_box(problem))
        reach = _REACH * np.maximum(np.abs(self.first.decisions), 1.0)
        self.lower = np.where(np.isfinite(lower), lower, self.first.decisions - reach)
        self.upper = np.where(np.isfinite(upper), upper, self.first.decisions + reach)
        probes = self.first.decisions[None]
        if self.spec.decisions and not self.spec.trained:
            probes = np.vstack([probes, sample_of(self.lower, self.upper, _PROBES)])
        self.trials.calibrate(with_each(self.first, probes), tolerance, options.get("substeps"))

    def solve(self) -> Solution:
        """The best policy found. If its trials prove too rough, it is tuned again with finer."""
        solution, policy = self._attempt(self.first)
        is_rough = int(solution._code) == Code.INACCURATE
        is_rough |= (
            int(solution._code) == Code.CONSTRAINT_UNMET and not self.trials.judge_one(policy)[1]
        )
        if is_rough and self.options.get("substeps") is None:
            stepping = self.trials.stepping
            self.trials.stepping = stepping._replace(steps=4 * stepping.steps)
            solution = self._attempt(policy)[0]
        return solution

    def search(self, policy: Policy, *, allowance: float = 0.0, effort: float = 1.0) -> Found:
        """For the decisions, beside the policy's controls. A violation within the `allowance`
        counts as none."""

        def judge(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            costs, violations = self.trials.judge(with_each(policy, points))
            return costs, np.maximum(violations - allowance, 0.0)

        return self._search_box(judge, self.lower, self.upper, policy.decisions, effort)

    def _search_box(
        self, judge: Judge, lower: Point, upper: Point, first: Point, effort: float
    ) -> Found:
        # Larger problems get fewer trials, but not in proportion.
        work = self.trials.count * max(self.spec.state_layout.size / 8, 1)
        work *= max(np.asarray(self.trials.stepping.substeps) / 8, 1)
        samples = 1024 * starts if (starts := self.options.get("starts")) else SAMPLES / work**0.5
        return search_box(
            judge,
            lower,
            upper,
            first,
            samples=2 ** round(np.log2(max(effort * samples, 256))),
            most_generations=self.options.get("max_iterations"),
            tolerance=self.options.get("tolerance") or 1e-6,
        )

    def _attempt(self, policy: Policy) -> tuple[Solution, Policy]:
        if self.spec.trained:
            tunings = [self._trained(policy)]
        elif policy.controls:
            tunings = [self._in_turns(policy)]
        elif self.spec.decisions:
            tunings = self._searched(policy)
        else:
            tunings = [Tuning(policy, None, "simulation", "The rules leave nothing to choose.")]
        first = solution_of(self.problem, self.trials, self.names, tunings[0])
        if int(first._code) in (Code.INACCURATE, Code.CONSTRAINT_UNMET):
            # The best trial may lie beside a jump, and its exact run on the other side.
            for tuning in tunings[1:]:
                other = solution_of(self.problem, self.trials, self.names, tuning)
                if other.converged:
                    return other, tuning.policy
        return first, tunings[0].policy

    def _searched(self, policy: Policy) -> list[Tuning]:
        """The best decisions found, and then others that are as good by their trials."""
        found = self.search(policy)
        best = Tuning(
            policy=policy._replace(decisions=found.point),
            cost=found.cost,
            method=SEARCH,
            reason=f"A search without derivatives tried {found.trials:,} sets of decisions.",
            history=found.history,
            code=Code.CONVERGED if found.is_settled else Code.UNSETTLED,
        )
        if found.violation > 0 or not len(found.reserves):
            return [best]
        costs, violations = self.trials.judge(with_each(policy, found.reserves))
        is_good = (violations == 0) & (costs <= found.cost + _SMALL_GAIN * abs(found.cost))
        return [best] + [
            best._replace(policy=policy._replace(decisions=point), cost=float(cost))
            for point, cost in zip(found.reserves[is_good], costs[is_good], strict=True)
        ]

    def _trained(self, policy: Policy) -> Tuning:
        # Optax takes time to import.
        from .descent import descend

        descent = descend(
            self.trials, policy, self.options.get("optimizer"), self.options.get("max_iterations")
        )
        code = Code.CONVERGED if descent.is_settled else Code.UNSETTLED
        return Tuning(
            policy=descent.policy,
            cost=descent.cost,
            method="optax",
            reason=f"Optax trained {' and '.join(self.spec.trained)} until it gained no more.",
            history=descent.history,
            code=Code.FLAT if descent.is_flat else code,
        )

    def _in_turns(self, policy: Policy) -> Tuning:
        """Descend along the controls and search for the decisions, in turn."""
        from .descent import descend

        policy = self._with_best_levels(policy)
        limit = self.options.get("max_iterations")
        history = []
        cost = np.inf
        is_settled = False
        for _ in range(_MOST_TURNS):
            descent = descend(self.trials, policy, self.options.get("optimizer"), limit)
            policy = descent.policy
            history.append(descent.history)
            cost = descent.cost
            is_settled = descent.is_settled
            if not self.spec.decisions:
                break
            found = self.search(policy, effort=0.5)
            policy = policy._replace(decisions=found.point)
            history.append(found.history)
            cost = found.cost
            has_gained = found.cost < descent.cost - _SMALL_GAIN * abs(descent.cost)
            has_gained |= found.violation < descent.violation * (1 - _SMALL_GAIN)
            is_settled = is_settled and found.is_settled and not has_gained
            if not has_gained:
                break
        return Tuning(
            policy=policy,
            cost=cost,
            method=SEARCH,
            reason="A search without derivatives took turns with a descent along the controls.",
            history=np.concatenate(history),
            code=Code.CONVERGED if is_settled else Code.UNSETTLED,
        )

    def _with_best_levels(self, policy: Policy) -> Policy:
        """A start: the best decisions together with one shift of each control, up or down."""
        lower, upper = policy_box(self.problem, policy)
        count = len(policy.decisions)

        def shifted(points: np.ndarray) -> Policy:
            controls = {}
            for (name, us), shifts in zip(policy.controls.items(), points.T[count:], strict=True):
                least = lower.controls[name]
                most = upper.controls[name]
                width = np.where(np.isfinite(most - least), most - least, 1.0)
                controls[name] = np.clip(us + np.multiply.outer(shifts, width), least, most)
            return Policy(points[:, :count], controls)

        ones = np.ones(len(policy.controls))
        found = self._search_box(
            lambda points: self.trials.judge(shifted(points)),
            np.append(self.lower, -ones),
            np.append(self.upper, ones),
            np.append(policy.decisions, 0 * ones),
            0.5,
        )
        return jax.tree.map(lambda leaf: leaf[0], shifted(found.point[None]))


def _free_controls(problem: Problem, only: object) -> list[str]:
    spec = spec_of(problem)
    used = spec.control_layout.unpack(used_entries(problem, only))  # type: ignore[arg-type]
    return [name for name in spec.controls if name not in spec.rules and used[name].all()]


def _first_policy(problem: Problem, options: Mapping[str, Any]) -> Policy:
    """The user's guess, and otherwise the present decisions with the controls off."""
    spec = spec_of(problem)
    guess = checked_guess(without_rules(problem), options.get("guess"))
    lower, upper, present = map(np.asarray, dynamics.decision_box(problem))
    decisions = np.where(np.isfinite(guess.decisions), guess.decisions, present)
    least, most, off = map(np.asarray, dynamics.control_box(problem))
    table = np.clip(np.where(np.isfinite(guess.controls), guess.controls, off), least, most)
    named = spec.control_layout.unpack(table)
    controls = {name: named[name] for name in sorted(_free_controls(problem, options.get("only")))}
    return Policy(np.clip(decisions, lower, upper), controls)  # type: ignore[arg-type]


def with_each(policy: Policy, decisions: np.ndarray) -> Policy:
    """A batch of policies with these decisions, and the same controls."""
    count = len(decisions)
    controls = {n: np.broadcast_to(us, (count, *us.shape)) for n, us in policy.controls.items()}
    return Policy(decisions, controls)
