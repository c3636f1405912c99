"""A formula for R0, from van den Driessche and Watmough's next-generation matrix.

It makes the assumptions of `jaxflu.r0`, and is given only if it has the same value.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
import sympy
from jaxtyping import ArrayLike
from scipy.sparse.csgraph import connected_components
from sympy import Expr

from ..analysis.disease_free import raise_for, without_infection
from ..analysis.frozen import constant_controls
from ..analysis.r0 import r0_and_fault
from ..analysis.supported import require_r0
from ..errors import InputError
from ..model import dynamics
from ..model.reproduction.structure import feeding_flow, tally_entries
from ..model.rules.feedback import without_rules
from . import expressions as nodes
from .calculus import Differentiator
from .dynamics import Rates
from .elimination import at_rest
from .expressions import Index, NotDerivable, moved
from .probe import agree, constant_value, shape_of
from .quantities import Quantity, Role, with_leaves
from .quoting import number_text
from .tensors import Tensor
from .tidying import tidy
from .translation import SymbolicModel

_Slopes: TypeAlias = dict[str, dict[str, Expr]]

# Beyond this many entries, the numbers that check the formula take long to find.
_MOST_ENTRIES = 1500
_TOLERANCE = 1e-6


class NextGeneration:
    """The disease-free state and the next-generation matrix, with the controls off at t = 0.

    `matrix[a, b]` is the number of new cases in a, at the indices `rows`, that one new case in b
    causes, at the indices `columns`.
    """

    def __init__(self, model: SymbolicModel, rates: Rates) -> None:
        self._model = model
        self._rates = rates
        spec = model.spec
        self._infected = [name for name in spec.initial if name in spec.infected]
        self.value, self._numbers = _numerical(model)
        self._off = {name: self._unused_value(name) for name in spec.controls}
        # Each uninfected compartment that matters: its symbol, and its formula if there is one.
        self.symbols = {
            name: self._symbol("disease_free", name, Role.DISEASE_FREE, value)
            for name, value in self._numbers.items()
        }
        self.state = self._disease_free_state()
        self.rows = model.quantities[self._infected[0]].indices
        self.columns = tuple(index.fresh() for index in self.rows)

    def disease_free(self, name: str) -> Expr:
        """A compartment's value without disease: its formula, or else its numbers."""
        if name in self.state:
            return self.state[name]
        return self._constant(self._numbers[name], self.symbols[name].indices)

    @functools.cached_property
    def matrix(self) -> dict[tuple[str, str], Expr]:
        flows = self._model.spec.flows.values()
        arrivals = [a for a in self._infected if any(f.infection and f.to == a for f in flows)]
        new = {a: self._slopes(self._rates.of(a, infections=True), a) for a in arrivals}
        moves = {a: self._moves_into(a) for a in self._infected}
        self._by_first_stages(new, moves)
        matrix = {}
        for b in arrivals:
            stays = at_rest(moves, {b: sympy.S.One}, {}, self._is_zero, self._model.deadline)
            for a in arrivals:
                cases = (new[a][c] * stays[c] for c in self._infected)
                matrix[a, b] = tidy(sympy.Add(*cases))
        self._require_same(np.abs(np.linalg.eigvals(self._in_numbers(matrix))).max())
        return matrix

    def _by_first_stages(self, new: _Slopes, moves: _Slopes) -> None:
        """Let a compartment's name stand for its first stage, and no longer for their sum."""
        for name, later in self._model.spec.stages.items():
            if name not in self._infected:
                continue
            for row in (*new.values(), *moves.values()):
                for stage in later:
                    row[stage] = tidy(row[stage] + row[name])
            for column in self._infected:
                others = sympy.Add(*(moves[stage][column] for stage in later))
                moves[name][column] = tidy(moves[name][column] - others)

    def r0(self) -> Expr:
        """The spectral radius of the matrix."""
        matrix = self.matrix
        if self.rows:
            raise NotDerivable(
                "with groups it is the largest eigenvalue of the next-generation matrix, which "
                "has no closed form"
            )
        names = list(dict.fromkeys(a for a, _ in matrix))
        links = np.array([[matrix[a, b] != 0 for b in names] for a in names])
        count, labels = connected_components(links, connection="strong")
        blocks = [[names[n] for n in np.flatnonzero(labels == k)] for k in range(count)]
        radii = [self._radius(block) for block in sorted(blocks, key=lambda x: names.index(x[0]))]
        radius = functools.reduce(nodes.Maximum, [each for each in radii if each != 0] or radii[:1])
        self._require_same(self._model.probe.of_expression(nodes.bounded(radius)))
        return radius

    def _radius(self, names: Sequence[str]) -> Expr:
        """The spectral radius of a block in which each kind of case leads to every other."""
        matrix = self.matrix
        first = names[0]
        trace = sympy.Add(*(matrix[a, a] for a in names))
        products = [
            (matrix[a, b] * matrix[first, first], matrix[a, first] * matrix[first, b])
            for a in names
            for b in names
        ]
        has_rank_one = all(self._is_zero(left - right, left) for left, right in products)
        if has_rank_one and (len(names) == 1 or matrix[first, first] != 0):
            return tidy(trace)
        entries = [matrix[a, b] for a in names for b in names if matrix[a, b] != 0]
        if len(entries) == len(names):
            return sympy.Pow(tidy(sympy.Mul(*entries)), sympy.Rational(1, len(names)))
        if len(names) > 2:
            raise NotDerivable(
                f"it is the largest eigenvalue of a next-generation matrix with {len(names)} rows, "
                "which has no short closed form"
            )
        a, b = names
        root = sympy.sqrt((matrix[a, a] - matrix[b, b]) ** 2 + 4 * matrix[a, b] * matrix[b, a])
        return (trace + root) / 2

    def _require_same(self, value: np.ndarray) -> None:
        if not agree(value, np.asarray(self.value), _TOLERANCE):
            raise NotDerivable("no formula was found that has its numerical value")

    def _in_numbers(self, matrix: dict[tuple[str, str], Expr]) -> np.ndarray:
        names = list(dict.fromkeys(a for a, _ in matrix))
        width = int(np.prod(shape_of(self.rows)))

        def block(a: str, b: str) -> np.ndarray:
            values = self._model.probe.of_expression(matrix[a, b], (*self.rows, *self.columns))
            return np.nan_to_num(values).reshape(width, width)

        return np.block([[block(a, b) for b in names] for a in names])

    def _slopes(self, rate: Expr, name: str) -> dict[str, Expr]:
        """The derivatives of one of a compartment's rates by each infected compartment."""
        quantities = self._model.quantities
        if shape_of(quantities[name].indices) != shape_of(self.rows):
            raise NotDerivable("the infected compartments run over different groups")
        rate = moved(rate, quantities[name].indices, self.rows)
        slopes = {}
        for other in self._infected:
            if shape_of(quantities[other].indices) != shape_of(self.rows):
                raise NotDerivable("the infected compartments run over different groups")
            by = Differentiator(quantities, quantities[other], self._model.deadline, self.columns)
            slopes[other] = tidy(self._at_disease_free(self._uninfected(by(rate))))
        return slopes

    def _moves_into(self, name: str) -> dict[str, Expr]:
        slopes = self._slopes(self._rates.of(name, infections=False), name)
        return {key: _within_group(x, self.rows, self.columns) for key, x in slopes.items()}

    def _uninfected(self, expression: Expr) -> Expr:
        """The expression with no one infected, the controls off and the clock at zero."""
        quantities = self._model.quantities
        spec = self._model.spec
        expression = quantities.written_out(expression, ["t", *spec.initial, *spec.controls])
        expression = expression.replace(nodes.Lagged, lambda present, _: present)

        def frozen(leaf: Expr) -> Expr:
            quantity = quantities.of(leaf)
            if quantity.name in self._off:
                return moved(self._off[quantity.name], quantity.indices, nodes.positions_of(leaf))
            if quantity.role == Role.TIME or quantity.name in self._infected:
                return sympy.S.Zero
            if quantity.role != Role.COMPARTMENT and quantities.varies(leaf):
                if quantities.reads(leaf) & {*spec.initial, *spec.controls}:
                    raise NotDerivable(quantity.obstacle)
                values = self._model.probe.at(0.0).of_expression(quantity.leaf, quantity.indices)
                constant = self._constant(values, quantity.indices)
                return moved(constant, quantity.indices, nodes.positions_of(leaf))
            return leaf

        return _simplified(with_leaves(expression, frozen))

    def _at_disease_free(self, expression: Expr) -> Expr:
        def value(leaf: Expr) -> Expr:
            if (symbol := self.symbols.get(nodes.name_of(leaf))) is None:
                return leaf
            formula = self.state.get(symbol.subject, symbol.leaf)
            return moved(formula, symbol.indices, nodes.positions_of(leaf))

        return _simplified(with_leaves(expression, value))

    def _disease_free_state(self) -> dict[str, Expr]:
        """The formulas that could be found, each checked against the numbers."""
        probe = self._model.probe
        try:
            formulas = (
                self._given_state() if self._model.spec.disease_free else self._resting_state()
            )
        except NotDerivable:
            return {}
        largest = max((np.abs(value).max() for value in self._numbers.values()), default=0.0)
        for name, formula in formulas.items():
            error = probe.of_expression(formula, self.symbols[name].indices) - self._numbers[name]
            if not np.abs(error).max() <= _TOLERANCE * largest:
                return {}
        return formulas

    def _given_state(self) -> dict[str, Expr]:
        model = self._model
        state = dict.fromkeys(self.symbols, sympy.S.Zero)
        for name in state.keys() & model.spec.disease_free.keys():
            tensor = model.translated(model.spec.disease_free[name], "the disease-free state")
            state[name] = self._initially(tensor.at(self.symbols[name].indices))
        return state

    def _resting_state(self) -> dict[str, Expr]:
        """Where the model goes without infection, if its equations are then linear."""
        model = self._model
        quantities = model.quantities
        names = list(self.symbols)
        rates = {name: self._uninfected(self._rates.of(name)) for name in names}
        moving = [name for name in names if rates[name] != 0 or _is_read(name, rates.values())]
        indices = quantities[moving[0]].indices if moving else ()
        others = tuple(index.fresh() for index in indices)
        if any(shape_of(quantities[name].indices) != shape_of(indices) for name in moving):
            raise NotDerivable("the compartments run over different groups")
        matrix: dict[str, dict[str, Expr]] = {name: {} for name in moving}
        inflow = {}
        for name in moving:
            rate = moved(rates[name], quantities[name].indices, indices)
            for other in moving:
                slope = Differentiator(quantities, quantities[other], model.deadline, others)(rate)
                if quantities.varies(slope):
                    raise NotDerivable("the model is not linear without infection")
                matrix[name][other] = _within_group(slope, indices, others)
            empty = with_leaves(rate, lambda x: sympy.S.Zero if nodes.name_of(x) in names else x)
            inflow[name] = moved(empty, indices, others)
        state = self._with_infected_returned()
        start = {name: moved(state[name], quantities[name].indices, others) for name in moving}
        for name, value in at_rest(matrix, inflow, start, self._is_zero, model.deadline).items():
            state[name] = moved(value, others, quantities[name].indices)
        return state

    def _with_infected_returned(self) -> dict[str, Expr]:
        """The initial state, with the infected back in the compartment that they came from."""
        from_flows = self._model.spec.flows
        quantities = self._model.quantities
        state = {name: quantities[name].leaf for name in self.symbols}
        for name in self._infected:
            flow = feeding_flow(self._model.problem, name)
            source = from_flows[flow].from_ if flow else None
            if source in state:
                cases = Tensor(quantities[name].leaf, quantities[name].indices)
                state[source] += cases.at(quantities[source].indices)
        return {name: self._initially(value) for name, value in state.items()}

    def _initially(self, expression: Expr) -> Expr:
        """The expression with each compartment's initial value in its place."""
        model = self._model
        quantities = model.quantities

        def formula_of(leaf: Expr) -> Expr:
            quantity = quantities.of(leaf)
            if not (formula := model.spec.initial.get(quantity.name)):
                return leaf
            tensor = model.translated(formula, f"the initial value of {quantity.name}")
            value = tensor.at(quantity.indices)
            return with_formulas(moved(value, quantity.indices, nodes.positions_of(leaf)))

        def with_formulas(expression: Expr) -> Expr:
            return with_leaves(quantities.written_out(expression, model.spec.initial), formula_of)

        def numbers_of(leaf: Expr) -> Expr:
            quantity = quantities.of(leaf)
            if quantity.role != Role.COMPARTMENT:
                return leaf
            value = self._constant(model.problem.initial[quantity.name], quantity.indices)
            return moved(value, quantity.indices, nodes.positions_of(leaf))

        # Formulas go first, so that S + I is N where S is "N - I".
        return _simplified(with_leaves(tidy(with_formulas(expression)), numbers_of))

    def _unused_value(self, name: str) -> Expr:
        model = self._model
        control = model.spec.controls[name]
        indices = model.quantities[name].indices
        lower, upper, off = dynamics.control_values(
            control, dynamics.parameter_scope(model.problem)
        )
        formula = control.off
        if not formula and not control.levels and np.any(off):
            bounds = ((control.lower, lower), (control.upper, upper))
            formula = next((each for each, value in bounds if np.all(value == off)), None)
        if formula:
            return model.translated(formula, f"the value of {name} when off").at(indices)
        return self._constant(off, indices)

    def _constant(self, values: ArrayLike, indices: Sequence[Index]) -> Expr:
        if len(distinct := np.unique(values)) == 1:
            return nodes.number(distinct[0])
        quoted = Quantity(number_text(np.asarray(values)), Role.QUOTED, tuple(indices))
        self._model.probe.add(quoted.name, np.asarray(values), indices)
        return self._model.quantities.add(quoted).leaf

    def _symbol(self, prefix: str, subject: str, role: Role, value: np.ndarray) -> Quantity:
        model = self._model
        indices = model.quantities[subject].indices
        name = model.unused_name(prefix, subject)
        model.probe.add(name, value, indices)
        return model.quantities.add(Quantity(name, role, indices, subject=subject))

    def _is_zero(self, value: Expr, scale: Expr) -> bool:
        """Tried at arbitrary parameters, since the problem's own may be special."""
        if value.is_Number:
            return bool(value.is_zero)
        probe = self._model.probe
        names = [
            name for name in nodes.names_in(value) | nodes.names_in(scale) if name in probe.scope
        ]
        arbitrary = {
            name: probe.random.uniform(0.1, 0.9, np.shape(probe.scope[name]))
            for name in sorted(names)
        }
        indices = tuple(nodes.free_indices(value) | nodes.free_indices(scale))
        found, size = (probe.at(**arbitrary).of_expression(x, indices) for x in (value, scale))
        return bool((np.abs(found) <= 1e-11 * np.abs(size)).all())


def _numerical(model: SymbolicModel) -> tuple[float, dict[str, np.ndarray]]:
    """R0, and the disease-free value of each uninfected compartment on which some rate depends."""
    problem = model.problem
    layout = model.spec.state_layout
    try:
        require_r0(problem)
        if layout.size > _MOST_ENTRIES:
            raise NotDerivable(f"the model has more than {_MOST_ENTRIES} entries")
        schedule = constant_controls(without_rules(problem), None)
        value, fault = r0_and_fault(problem, schedule)
        raise_for(fault)
    except InputError as error:
        raise NotDerivable(error.cause) from None
    state = layout.unpack(np.asarray(without_infection(problem, schedule)[1]))
    is_tally = layout.unpack(tally_entries(problem))
    names = [name for name in state if name not in model.spec.infected and not is_tally[name].any()]
    return float(value), {name: np.asarray(state[name]) for name in names}


def _is_read(name: str, rates: Iterable[Expr]) -> bool:
    return any(name in nodes.names_in(rate) for rate in rates)


def _within_group(slope: Expr, rows: Sequence[Index], columns: Sequence[Index]) -> Expr:
    """The diagonal of a derivative between two compartments, which must have nothing off it."""
    for row, column in zip(rows, columns, strict=True):
        deltas = (nodes.Delta(row, column), nodes.Delta(column, row))
        if slope.xreplace(dict.fromkeys(deltas, sympy.S.Zero)) != 0:
            raise NotDerivable("people move between the groups, so it needs a matrix's inverse")
    return moved(slope, rows, columns)


def _simplified(expression: Expr) -> Expr:
    """The expression without the operations that its numbers settle."""
    values = nodes.operands(expression)
    if not values:
        return nodes.number(float(number_text(expression))) if expression.is_Float else expression
    if isinstance(expression, nodes.SumOver):
        body, index = expression.opened()
        return nodes.summed(_simplified(body), index)
    expression = expression.func(*(_simplified(x) if x in values else x for x in expression.args))
    if expression.has(sympy.nan, sympy.zoo):
        raise NotDerivable("a rate has no value at the disease-free state, but only a limit")
    if nodes.operands(expression) and not nodes.names_in(expression) | nodes.free_indices(
        expression
    ):
        return expression if expression.is_number else nodes.number(constant_value(expression))
    return expression
