"""From a traced program to its graph, with every loop and branch taken by each lane for itself.

A lane that has left a loop keeps its values while the others go on: Pharr and Mark (2012), "ispc:
a SPMD compiler for high-performance CPU programming", Innovative Parallel Computing.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxpr_as_fun

from ..compat import scan_counts, solving_program
from . import carrying, compound, scan_rows
from .chains import shortened
from .forms import Forms, Shape
from .graph import BOOL, INT, Node, Place, Unsupported, value_of
from .hoisting import ahead_of_scan, all_ahead_of_scan, as_reductions
from .indexing import is_long_sort
from .operations import RULES
from .ops import Op
from .tensors import Tensor, Tensors

# The operations that call a program, and the parameter that holds it.
_CALLS = {
    **dict.fromkeys(("jit", "remat2", "checkpoint"), "jaxpr"),
    **dict.fromkeys(("custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
    # JAX 0.11 gave the first of these the second name.
    **dict.fromkeys(("closed_call", "eval_jaxpr"), "call_jaxpr"),
}
_TYPES = {
    np.dtype(name) for name in ("bool", "uint8", "int32", "uint32", "int64", "float32", "float64")
}
# These are worth computing ahead of a scan.
_DEAR = {"exp", "log", "logistic", "sin", "cos", "tanh", "pow", "rem"}
# A scan as short as the stages of a step is written out, so that its zeros fold away, if that takes
# no more than so many of JAX's operations. A recurrence that is a little longer may take
# as many cells.
_STAGES = 4
_MOST_UNROLLED_ROUNDS = 8
_MOST_UNROLLED = 5000
# A choice between two shorter columns is made row by row, within whatever pass reads it.
_FEWEST_UNCOPIED = 256


def checked_type(dtype: Any) -> np.dtype:
    """The type that stands for JAX's. The tangents of whole numbers have no values to hold."""
    if dtype == jax.dtypes.float0:
        return BOOL
    if dtype not in _TYPES:
        raise Unsupported(f"numbers of the type {dtype}")
    return dtype


class Translation(Tensors):
    def __init__(self, forms: Forms, lanes: int, optimise: bool) -> None:
        super().__init__(forms, lanes)
        self._optimise = optimise
        # The lanes whose results count, in the loop or the branch at hand.
        self._active = self.constant(True, BOOL)

    def run(self, program: Any, inputs: Sequence[Tensor]) -> list[Tensor]:
        """`program` is a jaxpr, closed or not."""
        jaxpr = getattr(program, "jaxpr", program)
        constants = getattr(program, "consts", ())
        known: dict[Any, Tensor] = dict(zip(jaxpr.invars, inputs, strict=True))
        for own, value in zip(jaxpr.constvars, constants, strict=True):
            known[own] = self._constant(value, own.aval)

        def read(each: Any) -> Tensor:
            if isinstance(each, Literal):
                return self._constant(each.val, each.aval)
            return known[each]

        for equation in jaxpr.eqns:
            results = self._results(equation, list(map(read, equation.invars)))
            for variable, result in zip(equation.outvars, results, strict=True):
                aval = variable.aval
                if (result.shape, result.dtype) != (aval.shape, checked_type(aval.dtype)):
                    raise Unsupported(f"this form of {equation.primitive.name}")
                known[variable] = result
        return list(map(read, jaxpr.outvars))

    def _constant(self, value: Any, aval: Any) -> Tensor:
        is_empty = aval.dtype == jax.dtypes.float0
        return self.array(np.zeros(aval.shape) if is_empty else value, checked_type(aval.dtype))

    def _results(self, equation: Any, operands: list[Tensor]) -> Sequence[Tensor]:
        name = equation.primitive.name
        params = equation.params
        if name in _CALLS:
            return self.run(params[_CALLS[name]], operands)
        if name in _FLOW:
            return _FLOW[name](self, params, operands)
        if name in compound.OPERATIONS:
            return self._as_written_in(compound.OPERATIONS[name], params, operands)
        if name == "sort" and is_long_sort(operands, **params):
            return self._as_written_in(compound.long_sort, params, operands)
        if name not in RULES:
            raise Unsupported(f"the operation {name}")
        first = equation.outvars[0].aval
        form = {"shape": first.shape, "dtype": checked_type(first.dtype)}
        result = RULES[name](self, *operands, **params | form)
        if not isinstance(result, Tensor):
            return result
        if name in _DEAR:
            result = self.each(functools.partial(ahead_of_scan, self), result.dtype, result)
        return [result]

    def _as_written_in(
        self, function: Callable[..., Any], params: Any, operands: list[Tensor]
    ) -> list[Tensor]:
        types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands]
        return self.run(jax.make_jaxpr(functools.partial(function, **params))(*types), operands)

    def _linear_solve(self, params: Any, operands: list[Tensor]) -> list[Tensor]:
        program, captured, right = solving_program(params)
        return self.run(program, [*operands[captured], *operands[right]])

    def _scan(self, params: Any, operands: list[Tensor]) -> list[Tensor]:
        body = params["jaxpr"]
        length = params["length"]
        reverse = params["reverse"]
        first, last = itertools.accumulate(scan_counts(params))
        fixed = operands[:first]
        start = operands[first:last]
        xs = operands[last:]
        if not length:
            raise Unsupported("a scan of no steps")
        if length == 1 or self._is_worth_writing_out(body, length, bool(start)):
            ys: list[Any] = [None] * length
            for i in reversed(range(length)) if reverse else range(length):
                rows = [self.moved(lambda a, i=i: a[i], x) for x in xs]
                results = self.run(body, [*fixed, *start, *rows])
                start, ys[i] = results[: len(start)], results[len(start) :]
            stacked = (self.moved(lambda *a: np.stack(a), *y) for y in zip(*ys, strict=True))
            return [*start, *stacked]

        def in_turn(place: Place, step: int) -> Place:
            offset = place.offset + reverse * (length - 1) * step
            return place._replace(offset=offset, step=-step if reverse else step)

        readers = [scan_rows.reader(self, x, in_turn) for x in xs]
        firsts = [carrying.parts(self, x) for x in start]
        region = self.open(length)
        region.reverse = reverse
        region.spares_registers = self._optimise
        counter = region.counter = self.new(Op.COUNTER, INT)
        carried = [carrying.carried(self, x) for x in start]
        results = self.run(body, [*fixed, *carried, *(read(counter) for read in readers)])
        if len(results) > len(start) and self._optimise:
            new = shortened(self, _nodes(results))
            results = [self.each(lambda node: new.get(node) or node, x.dtype, x) for x in results]
        ends = carrying.pass_on(self, carried, firsts, results)
        ends += [scan_rows.collector(self, y, length, in_turn) for y in results[len(start) :]]
        if 0 < len(start) == len(results) and (totals := as_reductions(self, start, carried)):
            return totals
        if self.lanes == 1:
            all_ahead_of_scan(self, _nodes(results))
        after = self.close()
        return [end(after) for end in ends]

    def _is_worth_writing_out(self, body: Any, length: int, is_recurrence: bool) -> bool:
        if length <= _STAGES:
            return length * _size(body, lambda shape: 1) <= _MOST_UNROLLED
        if length > _MOST_UNROLLED_ROUNDS or not is_recurrence:
            return False
        cells = _size(body, lambda shape: math.prod(self.forms.cell_shape(shape)))
        return length * cells <= _MOST_UNROLLED

    def _while(self, params: Any, operands: list[Tensor]) -> list[Tensor]:
        if params["cond_jaxpr"].out_avals[0].shape:
            return self.run(_as_one_loop(params, operands), operands)
        first, last = itertools.accumulate((params["cond_nconsts"], params["body_nconsts"]))

        def going(active: Node, values: list[Tensor]) -> Tensor:
            (wanted,) = self.run(params["cond_jaxpr"], [*operands[:first], *values])
            return self.filled((), BOOL, [self.apply(Op.AND, active, wanted.cells.item())])

        outer = self._active
        start = operands[last:]
        start = [going(outer, start), *start]
        firsts = [carrying.parts(self, x) for x in start]
        body = self.open()
        active, *carried = (carrying.carried(self, x) for x in start)
        body.active = self._active = active.cells.item()
        body.entering = outer
        moved = self.run(params["body_jaxpr"], [*operands[first:last], *carried])
        kept = [
            new if new.rows else self.elementwise(Op.SELECT, active, new, old)
            for new, old in zip(moved, carried, strict=True)
        ]
        results = [going(self._active, moved), *kept]
        ends = carrying.pass_on(self, [active, *carried], firsts, results)
        self._active, after = outer, self.close()
        return [end(after) for end in ends[1:]]

    def _cond(self, params: Any, operands: list[Tensor]) -> list[Tensor]:
        index, *operands = operands
        branches = params["branches"]
        results = None
        for number, branch in enumerate(branches):
            chosen = self.compared(Op.EQ, index, number)
            if value_of(chosen.cells.item()):
                return self.run(branch, operands)
        for number, branch in enumerate(branches):
            chosen = self.compared(Op.EQ, index, number)
            own = self._branch(chosen.cells.item(), branch, operands)
            choose = functools.partial(self._either, chosen.cells.item())
            results = own if results is None else list(map(choose, own, results))
        return results or []

    def _either(self, condition: Node, first: Tensor, second: Tensor) -> Tensor:
        """The first if the condition holds. One lane need not copy what lies in memory."""

        def of_cells(*both: Node) -> Node:
            rows = first.rows
            memories = [self.memory_of(node, rows) for node in both]
            if self.lanes > 1 or rows < _FEWEST_UNCOPIED or not all(memories) or len(set(both)) < 2:
                return self.apply(Op.SELECT, condition, *both)
            either = self.node(Op.EITHER, first.dtype, (condition, *filter(None, memories)), rows)
            return self.load(either, Place(rows=rows))

        return self.each(of_cells, first.dtype, first, second)

    def _branch(self, chosen: Node, program: Any, operands: list[Tensor]) -> list[Tensor]:
        """A loop of one round, or of none. Then its results hold no meaning."""
        outer = self._active
        self._active = self.apply(Op.AND, outer, chosen)
        body = self.open(1, is_branch=True)
        body.active = self._active
        results = self.run(program, operands)
        carried = {}
        for node in dict.fromkeys(_nodes(results)):
            if node.region is body:
                own = carried[node] = self.new(Op.CARRIED, node.dtype, (), node.rows)
                if node.rows:
                    blank = self.node(Op.BLANK, node.dtype, (), node.rows)
                    body.carried[own] = blank, self.column(node, node.rows)
                else:
                    body.carried[own] = self.constant(0, node.dtype), node
        self._active, after = outer, self.close()

        def outside(node: Node) -> Node:
            if node not in carried:
                return node
            found = after(carried[node])
            return self.load(found, Place(rows=node.rows)) if node.rows else found

        return [self.each(outside, x.dtype, x) for x in results]


_FLOW = {
    "scan": Translation._scan,
    "while": Translation._while,
    "cond": Translation._cond,
    "custom_linear_solve": Translation._linear_solve,
}


def _as_one_loop(params: Any, operands: list[Tensor]) -> Any:
    """The batch of loops that `vmap` made, as one that runs until the last of them has ended."""
    first, last = itertools.accumulate((params["cond_nconsts"], params["body_nconsts"]))

    def loop(*values: jax.Array) -> list[jax.Array]:
        def going(carried: list[jax.Array]) -> jax.Array:
            return jaxpr_as_fun(params["cond_jaxpr"])(*values[:first], *carried)[0]

        def body(carried: list[jax.Array]) -> list[jax.Array]:
            wanted = going(carried)
            moved = jaxpr_as_fun(params["body_jaxpr"])(*values[first:last], *carried)
            return [
                jnp.where(jnp.expand_dims(wanted, range(wanted.ndim, new.ndim)), new, old)
                for new, old in zip(moved, carried, strict=True)
            ]

        return jax.lax.while_loop(lambda carried: going(carried).any(), body, [*values[last:]])

    return jax.make_jaxpr(loop)(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands))


def _nodes(tensors: Sequence[Tensor]) -> list[Node]:
    return [node for x in tensors for node in x.cells.flat]


def _size(program: Any, weight: Callable[[Shape], int]) -> float:
    """The operations of the program once its scans are written out, weighted by their results."""
    total = 0.0
    for equation in getattr(program, "jaxpr", program).eqns:
        name = equation.primitive.name
        params = equation.params
        if name in ("while", "cond"):
            return np.inf
        if name == "scan":
            total += params["length"] * _size(params["jaxpr"], weight)
        if name in _CALLS:
            total += _size(params[_CALLS[name]], weight)
        elif equation.outvars:
            total += weight(equation.outvars[0].aval.shape)
    return total
