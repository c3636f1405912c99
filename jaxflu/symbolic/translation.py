"""From the parser's trees to expressions in index notation. No text is evaluated as code."""

import functools
import graphlib
from collections.abc import Callable, Sequence

import numpy as np
import sympy
from sympy import Expr

from ..errors import InputError
from ..model.axes import PERIOD
from ..model.evaluation import evaluate, placed
from ..model.formula import Formula
from ..model.parser import REDUCTIONS, Node, is_internal, walk
from ..model.problem import Problem, spec_of
from ..model.reproduction.structure import names_read
from ..model.spec import Constraint
from . import expressions as nodes
from . import tensors
from .expressions import Deadline, Index, NotDerivable, Range, bounded, moved, summed
from .probe import Probe, agree
from .quantities import TIME, Quantities, Quantity, Role
from .quoting import number_text, quoted
from .spelling import as_name, spellings, stage_numbers
from .tensors import Tensor, new_indices

_FUNCTIONS: dict[str, Callable[..., Expr]] = {
    **{name: getattr(sympy, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
    "abs": nodes.Absolute,
    "floor": nodes.Floor,
    "where": nodes.Where,
    "min": lambda *values: functools.reduce(nodes.Minimum, values),
    "max": lambda *values: functools.reduce(nodes.Maximum, values),
}
_CONSTANTS = {"pi": sympy.pi, "inf": sympy.oo}
# SymPy works out powers of whole numbers exactly, however many digits that takes.
_LARGEST_EXACT = 10**30
_LARGEST_EXPONENT = 100


class SymbolicModel:
    """A problem's quantities, and the translation of its formulas."""

    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        self.problem = problem
        self.spec = spec = spec_of(problem)
        self.deadline = deadline
        self.probe = Probe(problem)
        self.quantities = Quantities()
        # Flows, and most of the definitions that lowerings have made, are written out where used.
        self.inlined: dict[str, Tensor] = {}
        self._spellings = spellings(spec)
        self.stages = stage_numbers(spec)
        self.quantities.add(Quantity("t", Role.TIME))
        for role, names in (
            (Role.PARAMETER, spec.parameters),
            (Role.CONTROL, spec.controls),
            (Role.COMPARTMENT, spec.initial),
        ):
            for name in names:
                self.quantities.add(Quantity(name, role, self._indices_of(name)))
        for name in spec.movements:
            self.quantities.add(Quantity(name, Role.TOTAL, self._indices_of(name), subject="event"))
        needs = {
            name: [each for each in formula.names if each in spec.formulas]
            for name, formula in spec.formulas.items()
        }
        for name in graphlib.TopologicalSorter(needs).static_order():
            self._define(name)
        for name in spec.readings:
            self._add_reading(name)
        for name, spelling in self._spellings.items():
            if name in self.quantities:
                indices = self.quantities[name].indices
                self.probe.add(spelling, self.probe.of_text(name), indices)

    def spelled(self, name: str) -> str:
        """The name by which users know a quantity."""
        return self._spellings.get(name, name)

    def unused_name(self, prefix: str, subject: str) -> str:
        """A name such as `costate_S`, with more underscores if the problem has that one."""
        stem = as_name(self.spelled(subject))
        prefix += "_"
        while prefix + stem in self.quantities or prefix + stem in self.inlined:
            prefix += "_"
        return prefix + stem

    def translated(self, formula: Formula, place: str) -> Tensor:
        """The formula, checked against the model's own value of it."""
        if formula.tree is None:
            raise NotDerivable(f"{place} is a Python function")
        try:
            tensor = self._translate(formula.tree)
            found = self.probe.of_expression(*tensor)
        except RecursionError:
            raise NotDerivable(f"{place} is nested too deeply") from None
        if not agree(found, self._value(formula.tree)):
            raise NotDerivable(f"jaxflu has no symbolic form of {place}")
        return tensor

    def entry_or_unknown(self, formula: Formula, place: str, indices: Sequence[Index] = ()) -> Expr:
        """The formula at these indices, or else a stand-in that knows what the formula reads."""
        try:
            return self.translated(formula, place).at(indices)
        except NotDerivable as obstacle:
            unknown = Quantity(
                f"<{place}>", Role.UNKNOWN, reads=self._reads(formula), obstacle=str(obstacle)
            )
            return self.quantities.add(unknown).leaf

    def sides(self, constraint: Constraint, place: str) -> tuple[Expr, Expr, tuple[Index, ...]]:
        """A constraint's value and its limit, and the indices of both."""
        indices = self.translated(constraint.formula, place).indices
        assert constraint.formula.tree is not None
        written = (Formula(place, side) for side in constraint.formula.tree.args)
        left, right = (self.translated(side, place).at(indices) for side in written)
        return (right, left, indices) if constraint.swapped else (left, right, indices)

    def bound(self, formula: Formula, of: Quantity) -> Expr:
        """A bound on a control or a decision. One that is the same for all groups is one number."""
        if formula.tree and not set(formula.names) - {"inf"}:
            distinct = np.unique(self._value(formula.tree))
            if len(distinct) == 1:
                return nodes.number(distinct[0])
        return self.translated(formula, f"a bound of {of.name}").at(of.indices)

    def _define(self, name: str) -> None:
        formula = self.spec.formulas[name]
        is_inlined = name in self.spec.flows or (is_internal(name) and name not in self.stages)
        try:
            tensor = self.translated(formula, f"'{name}'")
        except NotDerivable as obstacle:
            reads = self._reads(formula)
            quantity = Quantity(
                name, Role.DEFINITION, self._indices_of(name), reads=reads, obstacle=str(obstacle)
            )
            tensor = Tensor(self.quantities.add(quantity).leaf, quantity.indices)
        else:
            if not is_inlined:
                reads = self._reads(formula)
                self.quantities.add(
                    Quantity(name, Role.DEFINITION, tensor.indices, tensor.entry, reads)
                )
        if is_inlined:
            self.inlined[name] = tensor

    def _add_reading(self, name: str) -> None:
        """The total `at(x, time)`."""
        event = self.spec.readings[name]
        indices = self._indices_of(name)
        moment = self.entry_or_unknown(event.at, "the time of at(...)")
        body = self.inlined[event.compartment].at(indices)
        self.quantities.add(Quantity(name, Role.TOTAL, indices, body, subject="at", moment=moment))

    def _reads(self, formula: Formula) -> frozenset[str]:
        if formula.tree is not None:
            return self._reads_in(formula.tree)
        try:
            return frozenset(names_read(self.problem, [formula]))
        except InputError:
            return frozenset(["t", *self.spec.initial, *self.spec.controls])

    def _reads_in(self, node: Node) -> frozenset[str]:
        """Without the definitions on the way, of which a long chain would take much memory."""
        names = (each.value for each in walk(node) if each.kind == "name")
        found = frozenset().union(*(self.quantities.reads(self._named(n).entry) for n in names))
        return frozenset(name for name in found if name not in self.spec.formulas)

    def _value(self, node: Node) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(evaluate(node, self.probe.scope))

    def _indices_of(self, name: str) -> tuple[Index, ...]:
        if self.spec.parameters.get(name) is not None:
            return ()
        with np.errstate(all="ignore"):
            shape = np.shape(self.probe.scope[name])
        return new_indices(self.probe.scope.dims(name), shape)

    def _indices_like(self, node: Node) -> tuple[Index, ...]:
        with np.errstate(all="ignore"):
            value, dims = placed(node, self.probe.scope)
        return new_indices(dims, value.shape)

    def _translate(self, node: Node) -> Tensor:
        self.deadline.check()
        tensor = self._operation(node)
        bounded(tensor.entry)
        is_in_doubt = self.spec.grouping.ambiguous or node.kind in ("list", "index")
        if tensor.indices and node.kind != "name" and (is_in_doubt or len(tensor.indices) > 1):
            # The model knows best which axes the value runs over, and in which order.
            return tensor.over(self._indices_like(node))
        return tensor

    def _operation(self, node: Node) -> Tensor:
        kind = node.kind
        if kind == "number":
            return Tensor(nodes.number(node.value))
        if kind == "name":
            return self._named(node.value)
        if kind == "call" and node.value in REDUCTIONS:
            return self._total(node)
        is_numbers = kind == "list" and all(each.kind in ("list", "number") for each in walk(node))
        is_known = node.value in (*_FUNCTIONS, "sum", "transpose") if kind == "call" else False
        if kind == "array" or is_numbers or (kind == "call" and not is_known):
            return self._quoted(node)
        args = list(map(self._translate, node.args))
        if kind == "call":
            return self._call(node.value, args)
        if kind == "negate":
            return args[0]._replace(entry=-args[0].entry)
        if kind == "chain":
            return self._chain(node.value, args)
        if kind == "power":
            return self._entrywise(_power, args)
        if kind == "compare":
            return self._entrywise(
                lambda *sides: sympy.Mul(*map(nodes.compared, sides, node.value, sides[1:])), args
            )
        if kind == "lag":
            return args[0]._replace(entry=self.quantities.shifted(args[0].entry, args[1].entry))
        if kind == "list":
            return tensors.stacked(args, self.spec.axes)
        if kind == "index":
            pick = functools.partial(tensors.picked, axes=self.spec.axes)
            return functools.reduce(pick, node.value, args[0])
        if kind == "periods":
            return self._by_period(node.value, args[0], args[1])
        if kind == "sum":
            return self._sum_over_axis(args[0], node.value)
        return self._quoted(node)

    def _named(self, name: str) -> Tensor:
        if name in self.inlined:
            tensor = self.inlined[name]
        elif name in self.quantities:
            tensor = Tensor(self.quantities[name].leaf, self.quantities[name].indices)
        else:
            return Tensor(_CONSTANTS[name])
        indices = tuple(index.fresh() for index in tensor.indices)
        return Tensor(moved(tensor.entry, tensor.indices, indices), indices)

    def _quoted(self, node: Node) -> Tensor:
        text = quoted(node)
        reads = self._reads_in(node)
        obstacle = f"jaxflu has no derivative of {text.partition('(')[0]}(...)"
        indices = self._indices_like(node)
        self.quantities.add(Quantity(text, Role.QUOTED, indices, reads=reads, obstacle=obstacle))
        return self._named(text)

    def _total(self, node: Node) -> Tensor:
        text = quoted(node)
        if text not in self.quantities:
            operand = self._translate(node.args[0])
            self.quantities.add(
                Quantity(text, Role.TOTAL, operand.indices, operand.entry, subject=node.value)
            )
            self.probe.add(text, self._value(node), operand.indices)
        return self._named(text)

    def _entrywise(self, operation: Callable[..., Expr], args: Sequence[Tensor]) -> Tensor:
        return tensors.entrywise(operation, args, self.spec.axes)

    def _chain(self, signs: Sequence[str], args: Sequence[Tensor]) -> Tensor:
        if signs[0] in "+-":
            factors = [1, *(1 if sign == "+" else -1 for sign in signs)]
            return self._entrywise(lambda *terms: sympy.Add(*map(sympy.Mul, factors, terms)), args)
        result = args[0]
        for sign, operand in zip(signs, args[1:], strict=True):
            self.deadline.check()
            if sign == "@":
                result = tensors.matrix_product(result, operand)
            else:
                operation = {"*": sympy.Mul, "/": self._quotient, "%": nodes.Remainder}[sign]
                result = self._entrywise(operation, [result, operand])
            bounded(result.entry)
        return result

    def _quotient(self, dividend: Expr, divisor: Expr) -> Expr:
        if divisor.is_Number and divisor.is_zero:
            raise NotDerivable("it divides by zero")
        if divisor.is_Float and divisor > 0:
            divisor = self.quantities.add(Quantity(number_text(divisor), Role.NUMBER)).leaf
        return dividend / divisor

    def _call(self, name: str, args: Sequence[Tensor]) -> Tensor:
        body, indices = args[0]
        if name == "transpose":
            return Tensor(body, (*indices[:-2], *indices[-2:][::-1]))
        if name == "sum":
            return Tensor(summed(body, *indices))
        if name in ("min", "max") and len(args) == 1:
            kind = nodes.MinOver if name == "min" else nodes.MaxOver
            for index in nodes.free_indices(body):
                body = nodes.reduced(kind, body, index)
            return Tensor(body)
        return self._entrywise(_FUNCTIONS[name], args)

    def _sum_over_axis(self, tensor: Tensor, axis: str) -> Tensor:
        dims = tuple(index.range.axis or None for index in tensor.indices)
        shape = tuple(index.range.length for index in tensor.indices)
        index = tensor.indices[self.spec.grouping.position(axis, dims, shape)]
        others = tuple(each for each in tensor.indices if each != index)
        return Tensor(summed(tensor.entry, index), others)

    def _by_period(self, count: int, length: Tensor, value: Tensor) -> Tensor:
        """The value in the row of the present period, and zero in the others."""
        period = Index.of(Range(PERIOD, count))
        counter = Quantity(number_text(np.arange(count)), Role.POSITION, (period,))
        is_now = nodes.compared(nodes.Floor(TIME / length.entry), "==", counter.leaf)
        self.quantities.add(counter)
        return Tensor(is_now * value.entry, (period, *value.indices))


def _power(base: Expr, exponent: Expr) -> Expr:
    if exponent.is_Rational and max(abs(exponent.p), exponent.q) > _LARGEST_EXPONENT:
        exponent = sympy.Float(exponent)
    if exponent.is_Number and abs(exponent) > _LARGEST_EXACT:
        raise NotDerivable("it holds a number that is too large")
    power = base**exponent
    if any(max(abs(each.p), each.q) > _LARGEST_EXACT for each in power.atoms(sympy.Rational)):
        return power.evalf()
    return power
