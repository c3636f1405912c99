"""Quick runs of many policies, each in every scenario."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...integrate.rough import rough_run
from ...integrate.simulation import Fault
from ...integrate.switching import SPARE_ROUNDS, spare_rounds
from ...model import dynamics
from ...model.problem import Problem, restructured, spec_of
from ...model.schedule import Schedule
from ...runtime.backend import Computation, with_static_leaves
from ...runtime.choice import general_backend
from ...runtime.effort import effort_for
from ...runtime.rows import block_for_device
from ..lowering.risk import Risk
from ..solution import CONSTRAINT_TOLERANCE
from .limits import Excesses, excesses_of, with_limits_measured

# Lagged values are read from the mesh itself, which shorter steps within it do not refine.
_STEPS_WITH_LAGS = 256
_MOST_SUBSTEPS = 512
_LOOSEST = 3e-4
_BLOCK = 64
_ENTRIES_A_BLOCK = 4096
_NUMBERS_A_STATE = 8
# Trials are run in lots of about so many, which bounds the memory for their inputs.
_LOT = 16_384


class Policy(NamedTuple):
    """What is tuned; or with a leading axis, many such."""

    decisions: Float[np.ndarray, "*batch d"]
    # The controls that follow no rule and are in use, each with a row for each interval.
    controls: dict[str, Float[np.ndarray, "..."]]


class Score(NamedTuple):
    """What a trial comes to."""

    # The objective, negated if it is maximised.
    cost: Float[Array, "*batch"]
    excesses: Excesses
    fault: Int[Array, "*batch"]
    # Any further outcomes that were asked for.
    extras: dict[str, Array]


class Stepping(NamedTuple):
    """The steps of a trial, as `rough_run` takes them."""

    steps: int
    substeps: ArrayLike
    spare: int


def score(
    problem: Problem,
    stepping: Stepping,
    policy: Policy,
    scenario: Mapping[str, Array],
    *,
    is_differentiated: bool = False,
    extras: Sequence[str] = (),
) -> Score:
    """One trial of a problem whose limits are measured."""
    spec = spec_of(problem)
    chosen = problem.set({**scenario, **spec.decision_layout.unpack(policy.decisions)})
    schedule = Schedule(equal=dict(policy.controls), timetables={}, functions={})
    run = rough_run(chosen, schedule, **stepping._asdict(), is_differentiated=is_differentiated)
    assert run.objective is not None
    return Score(
        cost=-run.objective if spec.maximize else run.objective,
        excesses=excesses_of(spec, run.outcomes),
        fault=jnp.asarray(run._fault),
        extras={name: run.outcomes[name] for name in extras},
    )


class Trials:
    """Judges policies for a problem, by the `risk` over the rows of `scenarios`.

    `calibrate` must be called first. The mesh has at least `fewest_steps`.
    """

    def __init__(
        self,
        problem: Problem,
        scenarios: Mapping[str, np.ndarray],
        risk: Risk,
        fewest_steps: int,
        *,
        has_controls: bool,
        weights: np.ndarray | None = None,
    ) -> None:
        spec = spec_of(problem)
        self.problem = with_limits_measured(restructured(problem, outcomes={}))
        self.scenarios = scenarios
        self.count = len(next(iter(scenarios.values()), [None]))
        self.risk = risk
        self.weights = weights
        steps = max(fewest_steps, _STEPS_WITH_LAGS if spec.lags else 0)
        if has_controls:
            steps = problem.intervals * math.ceil(steps / problem.intervals)
        self.stepping = Stepping(steps=steps, substeps=1, spare=spare_rounds(problem))
        # The size of each entry of the constraints whose limit is 0.
        self.usual_sizes = np.ones(0)

    def calibrate(self, probes: Policy, tolerance: float, substeps: int | None) -> None:
        """Take so many `substeps`, or as many as most of the probes need for the tolerance."""
        # A few scenarios show how fast the model is.
        rows = np.unique(np.linspace(0, self.count - 1, 8).astype(int))
        self.stepping = self.stepping._replace(substeps=substeps or 1)
        coarse = self.scores(probes, rows)
        if np.mean(coarse.fault == Fault.MANY_SWITCHES) > 0.5:
            self.stepping = self.stepping._replace(spare=max(self.stepping.spare, SPARE_ROUNDS[1]))
            coarse = self.scores(probes, rows)
        while not substeps and (count := int(self.stepping.substeps)) < _MOST_SUBSTEPS:  # type: ignore[arg-type]
            self.stepping = self.stepping._replace(substeps=2 * count)
            fine = self.scores(probes, rows)
            # Where a rate jumps, shorter steps gain too little to be worth their time.
            if _agree(coarse, fine, min(tolerance * max(count / 4, 1) ** 2, _LOOSEST)):
                self.stepping = self.stepping._replace(substeps=count)
                break
            coarse = fine
        if not substeps and not np.any(coarse.fault == Fault.NONE):
            # Shorter steps did not help, and would only make the search slow.
            self.stepping = self.stepping._replace(substeps=1)
        sizes = np.ma.masked_invalid(coarse.excesses.value_sizes).mean(axis=(0, 1)).filled(0.0)
        self.usual_sizes = np.where(sizes > 0, sizes, 1.0)

    def scores(self, policies: Policy, rows: np.ndarray | None = None) -> Score:
        """Of each policy in each scenario, or in those of `rows`, with these two axes first."""
        rows = np.arange(self.count) if rows is None else rows
        count = len(policies.decisions)
        size = spec_of(self.problem).state_layout.size
        block = min(_BLOCK, 2 ** (max(_ENTRIES_A_BLOCK // size, 1).bit_length() - 1))
        block = block_for_device(block, _NUMBERS_A_STATE * size * self.stepping.steps)
        # As an array, the number of substeps needs no new compilation.
        stepping = self.stepping._replace(substeps=np.asarray(self.stepping.substeps))
        program, shared = with_static_leaves(Computation(_in_row), (self.problem, stepping))
        lots = []
        for first in range(0, count * len(rows), _LOT):
            pairs = np.arange(first, min(first + _LOT, count * len(rows)))
            own = jax.tree.map(lambda leaf: leaf[pairs // len(rows)], policies)  # noqa: B023
            picked = rows[pairs % len(rows)]
            values = type(self.scenarios)((n, x[picked]) for n, x in self.scenarios.items())  # type: ignore[call-arg]
            call = general_backend().compile_rows(
                program, shared, (own, values), block, effort_for(size)
            )
            lots.append(call())

        def joined(*parts: np.ndarray) -> np.ndarray:
            return np.concatenate(parts).reshape(count, len(rows), *parts[0].shape[1:])

        return jax.tree.map(joined, *lots)

    def judge(self, policies: Policy) -> tuple[np.ndarray, np.ndarray]:
        """The cost and the violation of each policy, as `search_box` takes them."""
        return self.verdict(self.scores(policies))

    def judge_one(self, policy: Policy) -> tuple[float, float]:
        """The cost and the violation of one policy."""
        costs, violations = self.judge(jax.tree.map(lambda leaf: leaf[None], policy))
        return float(costs[0]), float(violations[0])

    def verdict(self, scores: Score) -> tuple[np.ndarray, np.ndarray]:
        """The risk and the violation, from scores whose last axis of a batch is the scenarios."""
        costs = np.where(np.asarray(scores.fault) == Fault.NONE, scores.cost, np.nan)
        shares = excess_shares(scores.excesses, self.usual_sizes)
        slack = np.where(scores.excesses.is_equality, CONSTRAINT_TOLERANCE / 2, 1e-9)
        violations = np.maximum(shares - slack, 0.0).sum(axis=(-2, -1))
        return self.risk.measure(costs, self.weights), violations  # type: ignore[arg-type, return-value]


def excess_shares(excesses: Excesses, usual_sizes: ArrayLike) -> Float[Array, "*batch entries"]:
    """Each excess as a share of its limit, or of its usual size where the limit is 0."""
    is_zero = excesses.limit_sizes == 0
    return excesses.amounts / (excesses.limit_sizes + is_zero * usual_sizes)


def policy_box(problem: Problem, like: Policy) -> tuple[Policy, Policy]:
    """The lower and the upper bounds of a policy."""
    decisions = map(np.asarray, dynamics.decision_box(problem)[:2])
    bounds: Any = problem.controls
    lower, upper = (
        Policy(own, {n: bounds[n][side] + np.zeros(us.shape) for n, us in like.controls.items()})
        for side, own in enumerate(decisions)
    )
    return lower, upper


def trained_entries(problem: Problem) -> Bool[np.ndarray, " d"]:
    """Which entries of the decisions are the weights of a module."""
    spec = spec_of(problem)
    return spec.decision_layout.mask(spec.trained)


def _in_row(problem: Problem, stepping: Stepping, row: tuple[Policy, Mapping[str, Array]]) -> Score:
    return score(problem, stepping, *row)


def _agree(coarse: Score, fine: Score, tolerance: float) -> bool:
    """Whether most trials do. One that is near a jump of the objective never will."""
    is_sound = np.asarray(fine.fault == Fault.NONE)
    if not is_sound.any():
        # Steps that are too long can give any other fault, even switches without end.
        return bool(np.all(fine.fault == Fault.DISORDERED))
    first, second = (
        np.concatenate([each.cost[..., None], each.excesses.value_sizes], axis=-1)[is_sound]
        for each in (coarse, fine)
    )
    is_close = np.isclose(first, second, rtol=tolerance, atol=0, equal_nan=True).all(axis=-1)
    return bool(np.mean(is_close & (coarse.fault == fine.fault)[is_sound]) >= 0.85)
