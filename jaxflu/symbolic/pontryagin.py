"""The Hamiltonian and the costates of Pontryagin's principle.

H is the running cost, plus each costate times its compartment's rate of change, plus each
multiplier times its constraint. A costate is the derivative of the objective by its compartment,
as in a `Solution`, so H is maximised where the objective is. Constraints are adjoined directly
(Hartl, Sethi and Vickson 1995), and delays follow Göllmann, Kern and Maurer (2009).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sympy
from sympy import Expr

from ..model.axes import PERIOD
from ..model.spec import Constraint
from .calculus import Differentiator
from .dynamics import Rates
from .expressions import (
    JUMPS,
    Index,
    NotDerivable,
    bounded,
    compared,
    free_indices,
    is_leaf,
    names_in,
    parts,
    summed,
)
from .probe import shape_of
from .quantities import TIME, Quantity, Role
from .quoting import number_text
from .tensors import Tensor
from .tidying import collected, factored, tidy
from .translation import SymbolicModel


class Limit(NamedTuple):
    """A constraint with its multiplier. `excess` is at most zero where an inequality holds."""

    name: str
    constraint: Constraint
    multiplier: Quantity
    excess: Expr


class Peak(NamedTuple):
    """A peak acts as a limit at all times, whose multiplier adds up to the peak's `weight`."""

    total: Quantity
    multiplier: Quantity
    weight: Expr


class Principle:
    """The necessary conditions for an optimum of one problem."""

    def __init__(self, model: SymbolicModel, rates: Rates) -> None:
        self.model = model
        self.quantities = model.quantities
        spec = model.spec
        assert spec.objective is not None
        self.costates = {
            name: self._new("costate", name, Role.COSTATE, self.quantities[name].indices)
            for name in spec.initial
        }
        self.horizon = self._horizon()
        self.objective = model.entry_or_unknown(spec.objective, "the objective")
        self.limits: list[Limit] = []
        self.peaks: list[Peak] = []
        # The objective with the constraints that hold once, and the terms of H.
        self._lagrangian = self.objective
        self._terms: list[Expr] = []
        for name, constraint in spec.constraints.items():
            self._adjoin(name, constraint)
        self._terms += [*self._running_costs(), *self._priced_rates(rates)]

    def hamiltonian(self) -> Expr:
        return self._by_price(self._terms)

    def terms_reading(self, name: str) -> list[Expr]:
        return [term for term in self._terms if name in self.quantities.reads(term)]

    def derivative(self, name: str) -> Expr:
        """The derivative of H by a compartment or a control, and that of each later H that reads
        it through a lag."""
        differentiate = self._by(self.quantities[name])
        terms = []
        for term in self.terms_reading(name):
            for delay, derivative in differentiate.by_delay(term).items():
                if delay != 0:
                    is_within = compared(TIME + delay, "<=", self.horizon)
                    derivative = is_within * self.quantities.shifted(derivative, -delay)
                terms.append(derivative)
        return self._by_price(terms)

    def _by_price(self, terms: Sequence[Expr]) -> Expr:
        """The sum, with the costates and multipliers that share a rate in one bracket."""

        def is_rate(factor: Expr) -> bool:
            roles = (self.quantities[name].role for name in names_in(factor))
            return any(role > Role.COSTATE for role in roles)

        return collected(bounded(sympy.Add(*terms)), is_rate, by_sign=False)

    def final_condition(self, name: str) -> Expr:
        """The costate at the horizon."""
        self._require_known_totals(name)
        for total in self._totals("eventual"):
            raise NotDerivable(f"{total.name} depends on the course after the horizon")
        terms = [self._weighted(total, total.body) for total in self._totals("final")]
        return self._by(self.quantities[name])(sympy.Add(*terms))

    def jump(self, event: str, name: str) -> Expr:
        """The costate just before an event, less the costate just after it."""
        self._require_known_totals(name)
        moved = self.model.spec.events[event]
        if moved.from_ in self.model.spec.stages:
            raise NotDerivable(f"the event draws on all the stages of {moved.from_}")
        total = self.quantities[event]
        amount = self.model.entry_or_unknown(moved.amount, f"the amount of {event}", total.indices)
        price = self._price(moved.from_, moved.to, total.indices) + self._weight(total)
        return self._by(self.quantities[name])(summed(price * amount, *total.indices))

    def has_thresholds(self) -> bool:
        """Whether H jumps where a compartment crosses a level."""
        bodies = (each.body for each in self.quantities.having(Role.DEFINITION))
        return any(
            Role.COMPARTMENT in self.quantities.roles_read(part)
            for expression in (*self._terms, *(each for each in bodies if each is not None))
            for part in parts(expression)
            if isinstance(part, JUMPS)
        )

    def _by(self, variable: Quantity) -> Differentiator:
        return Differentiator(self.quantities, variable, self.model.deadline)

    def _new(
        self, prefix: str, subject: str, role: Role, indices: Sequence[Index], varies: bool = True
    ) -> Quantity:
        name = self.model.unused_name(prefix, subject)
        probe = self.model.probe
        probe.add(name, probe.random.uniform(0.5, 2, shape_of(indices)), indices)
        reads = frozenset(["t"] if varies else [])
        quantity = Quantity(name, role, tuple(indices), reads=reads, subject=subject)
        return self.quantities.add(quantity)

    def _horizon(self) -> Expr:
        if formula := self.model.spec.horizon:
            return self.model.entry_or_unknown(formula, "the horizon")
        value = number_text(float(self.model.problem.horizon))
        return self.quantities.setdefault(value, Quantity(value, Role.HORIZON)).leaf

    def _adjoin(self, name: str, constraint: Constraint) -> None:
        model = self.model
        place = f"the constraint '{name}'"
        try:
            value, limit, indices = model.sides(constraint, place)
        except NotDerivable:
            unknown = model.entry_or_unknown(constraint.formula, place)
            self._add_limit(unknown, constraint.once)
            return
        excess = limit - value if constraint.sense == ">=" else value - limit
        own = indices
        if self._limits_only_periods(excess):
            # One multiplier that steps from period to period reads better than one for each.
            own = tuple(index for index in indices if index.range.axis != PERIOD)
        varies = not constraint.once or own != indices
        multiplier = self._new("multiplier", name, Role.MULTIPLIER, own, varies)
        self.limits.append(Limit(name, constraint, multiplier, excess))
        sign = -1 if model.spec.maximize else 1
        self._add_limit(sign * summed(multiplier.leaf * excess, *indices), constraint.once)

    def _limits_only_periods(self, excess: Expr) -> bool:
        """Whether every total in it is the present period's `per`."""
        periods = {index for index in free_indices(excess) if index.range.axis == PERIOD}
        leaves = (part for part in parts(excess) if is_leaf(part))
        totals = (leaf for leaf in leaves if self.quantities.of(leaf).role == Role.TOTAL)
        return all(periods & free_indices(total) for total in totals)

    def _add_limit(self, term: Expr, once: bool) -> None:
        if once:
            self._lagrangian += term
        else:
            self._terms.append(term)

    def _totals(self, kind: str) -> list[Quantity]:
        used = self.quantities.reads(self._lagrangian)
        totals = self.quantities.having(Role.TOTAL)
        return [each for each in totals if each.subject == kind and each.name in used]

    def _weight(self, total: Quantity) -> Expr:
        """What one unit more of a total adds to the objective and the constraints."""
        return self._by(total)(self._lagrangian)

    def _weighted(self, total: Quantity, operand: Expr) -> Expr:
        weight = self._weight(total)
        indices = total.indices
        if indices and indices[0].range.axis == PERIOD and indices[0] not in free_indices(weight):
            # Every moment lies in just one period.
            factors = sympy.Mul.make_args(operand)
            operand = sympy.Mul(*(x for x in factors if indices[0] not in free_indices(x)))
            indices = indices[1:]
        if weight.is_Number:
            return sympy.Add(*(summed(weight * x, *indices) for x in operand.as_ordered_terms()))
        return summed(weight * operand, *indices)

    def _unknowns(self) -> list[Quantity]:
        """What has no symbolic form in the objective, or in a constraint that holds once."""
        found = (self.quantities[name] for name in sorted(names_in(self._lagrangian)))
        moving = {*self.model.spec.initial, *self.model.spec.controls}
        return [each for each in found if each.body is None and each.reads & moving]

    def _require_known_totals(self, name: str) -> None:
        for unknown in self._unknowns():
            if name in unknown.reads:
                raise NotDerivable(unknown.obstacle)

    def _running_costs(self) -> Iterator[Expr]:
        for unknown in self._unknowns():
            stand_in = Quantity(
                f"<{unknown.name}>", Role.UNKNOWN, reads=unknown.reads, obstacle=unknown.obstacle
            )
            yield self.quantities.add(stand_in).leaf
        for total in self._totals("integral"):
            yield from sympy.Add.make_args(self._weighted(total, total.body))
        for total in self._totals("peak"):
            multiplier = self._new("multiplier", "peak", Role.MULTIPLIER, total.indices)
            self.peaks.append(Peak(total, multiplier, tidy(self._weight(total))))
            yield summed(multiplier.leaf * (total.body - total.leaf), *total.indices)

    def _price(self, source: str | None, target: str | None, indices: Sequence[Index]) -> Expr:
        """What it costs to move one unit from the source to the target."""
        gain, loss = (
            Tensor(self.costates[end].leaf, self.costates[end].indices).at(indices)
            if end
            else sympy.S.Zero
            for end in (target, source)
        )
        return gain - loss

    def _priced_rates(self, rates: Rates) -> Iterator[Expr]:
        for source, target, indices, rate in rates.by_route():
            yield summed(self._price(source, target, indices) * factored(rate), *indices)
        for name, term in rates.equations.items():
            costate = self.costates[name]
            yield summed(costate.leaf * term, *costate.indices)
