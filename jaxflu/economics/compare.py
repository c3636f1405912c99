"""The optimum for each combination of the controls, and what each buys for its cost."""

import functools
import itertools
import operator
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from ..control.chance.solve import warn_of_unused_chances
from ..control.many import solve_many
from ..control.options import prepare, with_intervals
from ..control.solution import COARSE_GRID, SPREAD_TOLERANCE, Code, Solution
from ..control.solve import solve, with_decisions
from ..control.tuning.flat import may_be_flat
from ..control.tuning.solve import needs_tuning, require_solvable, solve_by_tuning
from ..errors import InputError, located, unknown, warn, withheld_warnings
from ..integrate.stochastic.options import refuse_with_runs, sampling_of
from ..model import dynamics, entries
from ..model.base import require_whole
from ..model.problem import Problem, spec_of
from ..runtime.compat import is_traced
from .by_chance import compare_by_chance
from .comparison import Comparison, Strategy, strategy_name
from .dominance import average_ratios, rank

if TYPE_CHECKING:
    import diffrax
    import optax

Subset: TypeAlias = tuple[str, ...]

MAX_STRATEGIES = 1024


def compare(
    problem: Problem,
    strategies: Iterable[str | Iterable[str]] | None = None,
    *,
    cost: str = "spending",
    effect: str = "infections",
    method: str = "auto",
    intervals: int | None = None,
    starts: int | None = None,
    guess: object = None,
    tolerance: float | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    optimizer: "optax.GradientTransformation | None" = None,
    runs: int | None = None,
    seed: int | None = None,
    leap: float | None = None,
) -> Comparison:
    """Solve for every subset of the controls in one batch, and rank them by cost-effectiveness.

    - `strategies`: the subsets to compare in place of all, as in `[["u1"], ["u1", "u3"]]`. No
      control is always among them.
    - `cost`, `effect`: names of outcomes. The effect is a harm, of which less is better. An
      outcome with several entries is summed.
    - `method`, `intervals`, `starts`, `guess`, `tolerance`, `solver`, `optimizer`: as for `solve`.
    - `runs`, `seed`, `leap`: rank the strategies by the means of so many runs by chance, all on
      the same random numbers. Each then has `standard_errors`.

    Any decisions are optimised in every strategy, and so without control too. A control with a
    rule follows it in the strategies that have that control, and is off in the others.
    """
    problem = with_intervals(problem, intervals)
    require_whole(problem, "compare")
    if is_traced(problem):
        raise InputError("compare cannot be traced", "Trace jaxflu.solve(problem, only=...).")
    # This refuses a problem with nothing to optimise, before its outcomes are looked for.
    options: dict[str, PyTree] = {
        "method": method,
        "starts": starts,
        "tolerance": tolerance,
        "solver": solver,
        "optimizer": optimizer,
    }
    sampling = sampling_of(runs, seed, leap)
    if not sampling:
        warn_of_unused_chances(problem)
    if sampling and spec_of(problem).rules.keys() == spec_of(problem).controls.keys():
        refuse_with_runs(guess=guess, **options | {"method": None if method == "auto" else method})
    elif needs_tuning(problem, method):
        require_solvable(problem, options)
    else:
        prepare(problem, guess=guess, **options)
    if not spec_of(problem).controls:
        raise InputError(
            "the problem has decisions but no controls, and a strategy is a set of controls",
            "Use solve, or sweep over the values of a decision.",
        )
    with located("strategies"):
        subsets = _subsets(problem, strategies)
    _require_outcome(problem, "cost", cost, "integral(W/2*u^2)")
    _require_outcome(problem, "effect", effect, "integral(infection)")
    if sampling:
        optima = functools.partial(_optima, problem, guess=guess, options=options)
        return compare_by_chance(problem, subsets, sampling, optima, cost, effect)
    solutions, statuses = _optima(problem, subsets, guess, options)
    result = _ranked(problem, solutions, statuses, cost, effect)
    if not result.converged:
        warn(result.status)
    gain = max((float(s.checks["grid"]) for s in solutions.values() if s.converged), default=0.0)
    if gain > COARSE_GRID and not spec_of(problem).intervals_chosen:
        message = (
            f"The {problem.intervals} intervals are too long for some strategies: more would "
            f"improve their objectives by up to {gain:.1%}. Raise intervals."
        )
        warn(message)
    return result


def _subsets(problem: Problem, strategies: Iterable[str | Iterable[str]] | None) -> list[Subset]:
    names = list(spec_of(problem).controls)
    example = 'a list for each, as in [["u1"], ["u1", "u3"]]'
    if strategies is None:
        sizes = range(len(names) + 1)
        strategies = (each for size in sizes for each in itertools.combinations(names, size))
    elif isinstance(strategies, str | Mapping) or not isinstance(strategies, Iterable):
        raise entries.expected("a list of strategies", strategies, example)
    subsets: dict[Subset, None] = {(): None}
    for strategy in strategies:
        chosen = entries.texts(strategy)
        for name in set(chosen) - set(names):
            raise unknown("control", name, names)
        subsets[tuple(name for name in names if name in chosen)] = None
        if len(subsets) > MAX_STRATEGIES:
            raise InputError(
                f"there are more than the limit of {MAX_STRATEGIES:,}",
                "Name those to compare, with strategies=[...] or --strategy.",
            )
    if len(subsets) == 1:
        raise InputError("there is none to set against no control", f"Write {example}.")
    return list(subsets)


def _require_outcome(problem: Problem, role: str, name: str, example: str) -> None:
    if not isinstance(name, str) or name not in spec_of(problem).outcomes:
        error = unknown("outcome", name, spec_of(problem).outcomes)
        remedy = f'Add it under [outcomes], as a formula such as "{example}", or name another'
        raise InputError(error.cause, f"{remedy} with --{role} or {role}=. {error.remedy}", role)


def _optima(
    problem: Problem, subsets: list[Subset], guess: object, options: Mapping[str, PyTree]
) -> tuple[dict[Subset, Solution], dict[Subset, str | None]]:
    """Each subset's solution, and why it cannot be trusted, if it cannot."""

    def solved(subsets: list[Subset], guess: object) -> list[Solution]:
        given = {name: value for name, value in options.items() if value is not None}
        if needs_tuning(problem, options["method"]):
            each = (given | {"only": subset, "guess": guess} for subset in subsets)
            return [solve_by_tuning(solve, problem, own) for own in each]
        used = np.stack([spec_of(problem).control_layout.mask(subset) for subset in subsets])
        batch = solve_many(problem, {}, used=used, guess=guess, **options)
        rows = (jax.tree.map(operator.itemgetter(row), batch) for row in range(len(subsets)))
        found = [with_decisions(row, problem) for row in rows]
        for row in np.flatnonzero(may_be_flat(problem, batch._code)):
            with withheld_warnings():
                found[row] = solve(problem, only=subsets[row], guess=found[row], **given)
        return found

    solutions = dict(zip(subsets, solved(subsets, guess), strict=True))
    failures: dict[Subset, str | None] = {}
    # A strategy can copy any part of itself, so one that does worse is at a local optimum.
    for subset in sorted(subsets, key=len):
        better = _better_part(subset, solutions)
        if better is not None:
            (retried,) = solved([subset], solutions[better])
            solutions[subset] = retried if retried.converged else solutions[subset]
            better = _better_part(subset, solutions)
        failures[subset] = None if solutions[subset].converged else solutions[subset].status
        if better is not None and failures[subset] is None:
            failures[subset] = (
                f"not converged: this is a local optimum, since {strategy_name(better)} does "
                "better. Try more starts."
            )
    return solutions, failures


def _better_part(subset: Subset, solutions: Mapping[Subset, Solution]) -> Subset | None:
    """The best strategy within `subset` that beats it, if there is one."""
    own = solutions[subset]
    spec = spec_of(solutions[subset].problem)
    lower, upper, off = dynamics.control_box(own.problem)
    can_rest = spec.control_layout.unpack((lower <= off) & (off <= upper))
    needed = {name for name in subset if not can_rest[name].all()}
    sign = -1 if spec.maximize else 1
    parts = {
        part: sign * float(np.asarray(each.objective))
        for part, each in solutions.items()
        if needed <= set(part) < set(subset) and each.converged
    }
    if not parts:
        return None
    best = min(parts, key=parts.__getitem__)
    margin = SPREAD_TOLERANCE * abs(parts[best]) + 1e-9 * max(map(abs, parts.values()))
    beaten = not own.converged or sign * float(np.asarray(own.objective)) > parts[best] + margin
    return best if beaten else None


def _ranked(
    problem: Problem,
    solutions: Mapping[Subset, Solution],
    failures: Mapping[Subset, str | None],
    cost: str,
    effect: str,
) -> Comparison:
    costs, harms = (
        np.array([np.sum(each.outcomes[name]) for each in solutions.values()])
        for name in (cost, effect)
    )
    sound = np.array([failures[subset] is None for subset in solutions])
    # Without control a constraint may well fail. That is no option, but it is still the yardstick.
    measured = sound.copy()
    measured[0] |= int(solutions[()]._code) in (Code.CONSTRAINT_UNMET, Code.CONSTRAINT_ESCAPES)
    finite = np.isfinite(costs + harms)
    harms = np.where(measured & finite, harms, np.nan)
    acers = average_ratios(costs, harms)
    icers, dominance = rank(np.where(sound, costs, np.nan), harms)
    strategies = tuple(
        Strategy(
            controls=subset,
            objective=float(np.asarray(solution.objective)),
            cost=float(costs[row]),
            averted=float(harms[0] - harms[row]),
            acer=float(acers[row]),
            icer=float(icers[row]),
            dominance=dominance[row],
            converged=bool(sound[row]),
            status=failures[subset] or "converged",
            solution=solution,
        )
        for row, (subset, solution) in enumerate(solutions.items())
    )
    status = "converged"
    if failed := [strategies[row] for row in np.flatnonzero(~(measured & finite))]:
        cause = failed[0].status.removeprefix("not converged: ")
        cause = f"'{cost}' or '{effect}' is not finite." if failed[0].converged else cause
        status = (
            f"not converged: {len(failed)} of {len(strategies)} strategies failed, and are not "
            f"ranked. With {strategy_name(failed[0].controls)}, {cause}"
        )
    return Comparison(problem, cost, effect, strategies, not failed, status)
