"""One policy that keeps each limit in at least a stated share of the scenarios.

Some scenarios are *exempt* from a limit, which is eased there until it cannot bind. The first to
be exempt are those that come nearest to breaking it. Then one that binds is exchanged for one that
is exempt, for as long as that gains. This is sampling and discarding: Campi and Garatti (2011),
J. Optim. Theory Appl. 148. Each trial is an ordinary solve for all the scenarios.
"""

import dataclasses
import itertools
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ...errors import InputError, warn, withheld_warnings
from ...integrate.tables import claim
from ...model import validate
from ...model.base import replaced, require_whole, restructured
from ...model.formula import Formula
from ...model.lowering.totals import as_written
from ...model.problem import Problem, spec_of
from ...runtime.compat import is_transforming
from ..robust_solution import RobustSolution
from ..scenarios import scenario_rows
from ..solution import BETWEEN_NODES_TOLERANCE

# For each limit that has a chance, the numbers of the scenarios that are exempt from it.
Exempt: TypeAlias = tuple[frozenset[int], ...]

_MOST_EXCHANGES = 20
# An exchange ends the exemption of one of so many scenarios that need theirs the least.
_MOST_DROPPED = 3
# An exempt limit is eased by this multiple of its size, and by as much again if it still binds.
_EASING = 10.0
_MOST_EASINGS = 4
_LEAST_GAIN = 1e-6


class _Trial(NamedTuple):
    exempt: Exempt
    # With the limits as the user wrote them.
    solution: RobustSolution
    warnings: list[str]


def solve_with_exemptions(
    solve: Callable[..., Any], problem: Problem, options: Mapping[str, Any]
) -> RobustSolution:
    """As `solve` with these options, which have scenarios. It gives that solve's warnings."""
    require_whole(problem, "a chance")
    if is_transforming():
        raise InputError("a chance over scenarios cannot run under jit, vmap or grad")
    if options.get("learn_at") is not None:
        raise InputError("learn_at cannot be combined with a chance", "Leave one of them out.")
    search = _Search(solve, problem, options)
    strict = search.tried(tuple(frozenset() for _ in search.names))
    best = search.tried(search.hardest(strict), before=strict)
    best = best if search.is_better(best, strict) or not strict.solution.converged else strict
    exchanges = 0
    while exchanges < _MOST_EXCHANGES:
        for exempt in itertools.islice(search.neighbours(best), _MOST_EXCHANGES - exchanges):
            exchanges += 1
            if search.is_better(trial := search.tried(exempt, before=best), best):
                best = trial
                break
        else:
            break
    for message in best.warnings:
        warn(message, stacklevel=3)
    if next(search.neighbours(best), None) is not None:
        warn(
            f"The choice of the scenarios that may break a limit stopped after {exchanges} "
            "exchanges. The policy keeps each chance, but another choice may do better.",
            stacklevel=3,
        )
    return replaced(best.solution, mean_policy=strict.solution.mean_policy)


class _Search:
    """Solves the problem with given exemptions, and proposes others."""

    def __init__(
        self, solve: Callable[..., Any], problem: Problem, options: Mapping[str, Any]
    ) -> None:
        spec = spec_of(problem)
        self.problem = problem
        self.names = [name for name, chance in spec.chances.items() if chance < 1]
        self._solve = solve
        self._rows = scenario_rows(problem, options["scenarios"], options.get("weights"))
        self._options = {**options, "weights": self._rows.weights}
        count = len(self._rows.names)
        self._weights = (
            np.full(count, 1 / count) if self._rows.weights is None else self._rows.weights
        )
        taken = {*spec.parameters, *spec.moving, *spec.formulas, *spec.events}
        self._easings = {name: claim("easing", taken) for name in self.names}
        self._eased = _eased(problem, self._easings)
        self._trials: dict[Exempt, _Trial] = {}

    def tried(self, exempt: Exempt, before: _Trial | None = None) -> _Trial:
        """The optimum with these exemptions. An earlier trial shows how large the limits are."""
        if exempt in self._trials:
            return self._trials[exempt]
        for power in range(1, _MOST_EASINGS + 1):
            eased = {
                name: np.isin(np.arange(len(self._weights)), [*own])
                * (_EASING**power * _size(before.solution, name) if before else 0.0)
                for name, own in zip(self.names, exempt, strict=True)
            }
            columns = self._rows.values | {self._easings[name]: x for name, x in eased.items()}
            with withheld_warnings() as messages:
                found = self._solve(self._eased, **self._options | {"scenarios": columns})
            rows = found.scenarios.constraints
            if not any(np.asarray(rows[n]["binding"])[x > 0].any() for n, x in eased.items()):
                break
        solution = self._as_written(found, eased)
        messages = [solution.status if text == found.status else text for text in messages]
        self._trials[exempt] = _Trial(exempt=exempt, solution=solution, warnings=messages)
        return self._trials[exempt]

    def is_better(self, trial: _Trial, other: _Trial) -> bool:
        """Whether the trial converged, to a better optimum than any that the other found."""
        sign = -1 if spec_of(self.problem).maximize else 1
        own, theirs = (sign * float(np.asarray(x.solution.objective)) for x in (trial, other))
        gains = own < theirs - _LEAST_GAIN * abs(theirs)
        return bool(trial.solution.converged and (gains or not other.solution.converged))

    def hardest(self, trial: _Trial) -> Exempt:
        """Exempts those that are furthest past each limit in this trial, or nearest to it."""
        return tuple(self._filled(name, self._by_gap(trial, name)) for name in self.names)

    def neighbours(self, trial: _Trial) -> Iterator[Exempt]:
        """Exemptions that have not been tried, and that free a scenario which binds."""

        def exchanges() -> Iterator[Exempt]:
            yield self.hardest(trial)
            for place, (name, own) in enumerate(zip(self.names, trial.exempt, strict=True)):
                order = self._by_gap(trial, name)
                row = trial.solution.scenarios.constraints[name]
                is_tight = np.asarray(row["binding"]) | (np.asarray(row["violation"]) > 0)
                tight = [each for each in order if each not in own and is_tight[each].any()]
                mildest = [each for each in reversed(order) if each in own][:_MOST_DROPPED]
                for dropped, added in itertools.product(mildest, tight):
                    wanted = [added, *(x for x in order if x in own - {dropped}), *order]
                    yield (
                        *trial.exempt[:place],
                        self._filled(name, wanted),
                        *trial.exempt[place + 1 :],
                    )

        return (each for each in exchanges() if each not in self._trials)

    def _filled(self, name: str, order: Iterable[int]) -> frozenset[int]:
        """Those of the scenarios, in turn, for which the limit's chance leaves room."""
        room = 1 - spec_of(self.problem).chances[name] + 1e-12
        exempt = []
        for scenario in dict.fromkeys(order):
            if self._weights[scenario] <= room:
                room -= self._weights[scenario]
                exempt.append(scenario)
        return frozenset(exempt)

    def _by_gap(self, trial: _Trial, name: str) -> list[int]:
        """The scenarios, from the one that is furthest past the limit; then from the dearest."""
        row = trial.solution.scenarios.constraints[name]
        shares = self._gaps(name, row) / _size(trial.solution, name)
        gaps = shares.reshape(len(shares), -1).max(axis=1)
        gaps = np.where(np.abs(gaps) <= BETWEEN_NODES_TOLERANCE, 0.0, gaps)
        prices = np.abs(np.nan_to_num(row["shadow_price"])).reshape(len(gaps), -1).sum(axis=1)
        return np.lexsort((-prices, -gaps)).tolist()

    def _gaps(self, name: str, row: Mapping[str, Any]) -> Float[np.ndarray, "scenarios ..."]:
        gaps = np.asarray(row["value"]) - np.asarray(row["limit"])
        return gaps if spec_of(self.problem).constraints[name].sense == "<=" else -gaps

    def _as_written(self, found: RobustSolution, eased: Mapping[str, np.ndarray]) -> RobustSolution:
        """The solution of the eased problem as one of the user's, with each limit's `share`."""
        spec = spec_of(self.problem)
        rows: dict[str, Any] = OrderedDict(found.scenarios.constraints)
        tightest = OrderedDict(found.constraints)
        for name, easing in eased.items():
            row = OrderedDict((key, np.asarray(x)) for key, x in rows[name].items())
            easing = easing.reshape(-1, *[1] * (row["value"].ndim - 1))
            side = "value" if spec.constraints[name].swapped else "limit"
            row[side] = row[side] - _direction(spec.constraints[name].formula) * easing
            gaps = self._gaps(name, row)
            size = np.where(row["limit"] != 0, np.abs(row["limit"]), _size(found, name))
            row["violation"] = np.where(easing > 0, np.maximum(gaps, 0) / size, row["violation"])
            rows[name] = row
            is_kept = (
                (row["violation"] <= BETWEEN_NODES_TOLERANCE).reshape(len(gaps), -1).all(axis=1)
            )
            worst = np.where(easing > 0, -np.inf, gaps).argmax(axis=0)[None]
            own = {key: np.take_along_axis(row[key], worst, 0)[0] for key in ("value", "limit")}
            shares = {"share": round(self._weights @ is_kept, 12), "chance": spec.chances[name]}
            own |= {key: np.full(gaps.shape[1:], share) for key, share in shares.items()}
            tightest[name] = OrderedDict({**tightest[name], **own})

        def restored(eased: Problem) -> Problem:
            parameters = {name: eased._parameters[name] for name in spec.parameters}
            own = spec_of(eased)
            plain = replaced(eased, _parameters=parameters)
            return restructured(
                plain,
                parameters=spec.parameters,
                constraints={
                    name: each._replace(formula=spec.constraints[name].formula)
                    for name, each in own.constraints.items()
                },
                chances=spec.chances,
            )

        each = replaced(
            found.scenarios, constraints=rows, problem=restored(found.scenarios.problem)
        )
        return replaced(
            found,
            problem=restored(found.problem),
            scenarios=each,
            constraints=tightest,
            _names=self._rows.names,
            _varied=tuple(name for name in found._varied if name not in self._easings.values()),
            mean_policy=found.mean_policy
            and self._as_written(found.mean_policy, {name: 0 * x for name, x in eased.items()}),
        )


def _size(solution: RobustSolution, name: str) -> float:
    """The largest value or limit in any scenario, or 1 if that says nothing."""
    row = solution.scenarios.constraints[name]
    sides = np.abs([row["value"], row["limit"]])
    return float(sides.max(where=np.isfinite(sides), initial=0.0)) or 1.0


def _direction(formula: Formula) -> int:
    """1 if the comparison is eased by adding to its right side, and -1 if by subtracting."""
    return 1 if formula.tree and formula.tree.value[0] in ("<", "<=") else -1


def _eased(problem: Problem, easings: Mapping[str, str]) -> Problem:
    """The problem without chances, in which a new parameter eases each of these limits."""
    problem = as_written(problem)
    spec = spec_of(problem)
    constraints = dict(spec.constraints)
    for name, parameter in easings.items():
        formula = constraints[name].formula
        sign = "+" if _direction(formula) > 0 else "-"
        eased = formula.tree and Formula.of(f"{formula.source} {sign} {parameter}")
        if (
            not (eased and eased.tree and eased.tree.kind == "compare")
            or constraints[name].sense == "=="
        ):
            raise InputError(
                "a chance over scenarios cannot be combined with an equality, with a Python "
                "function, or with brackets around the whole limit",
                'Write it as in "I <= beds".',
                f"constraints.{name}",
            )
        constraints[name] = constraints[name]._replace(formula=eased)
    added = dict.fromkeys(easings.values(), np.zeros(()))
    changed = dataclasses.replace(
        spec, parameters=spec.parameters | dict.fromkeys(added), constraints=constraints, chances={}
    )
    eased_problem = replaced(problem, _spec=changed, _parameters=problem._parameters | added)
    return replaced(eased_problem, _spec=validate.completed(eased_problem))
