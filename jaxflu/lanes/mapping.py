"""Run a traced program for many inputs at once, with their axis last in every array.

`jax.vmap` puts that axis first. The innermost loop is then over a few compartments, and is too
short for vector instructions. With the axis last, each operation on one number becomes one
instruction on a row of lanes.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array, PyTree

from .._compat import apply_equation, scan_counts
from . import operations
from .operations import Operand

# For each input or output, whether it varies between the lanes.
Varying: TypeAlias = tuple[bool, ...]

# The operations that call a program, and the parameter that holds it.
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


def lanewise(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """As `jax.vmap(function)`, for a result that is not differentiated: custom rules are lost."""
    if jax.default_backend() != "cpu":
        return jax.vmap(function)

    def mapped(*arguments: PyTree) -> PyTree:
        rows = jax.tree.leaves(arguments)
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), arguments)
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
        lanes = len(rows[0])
        outputs = _Lanes(lanes).run(program, [Operand(jnp.moveaxis(x, 0, -1), True) for x in rows])
        results = [jnp.moveaxis(each.in_lanes(lanes), -1, 0) for each in outputs]
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return mapped


class _Lanes:
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        # A program that is called in several places is worked through once.
        self.varying = functools.cache(self._varying)
        self.jitted = functools.cache(self._jitted)

    def run(self, program: ClosedJaxpr, inputs: Sequence[Operand]) -> list[Operand]:
        jaxpr = program.jaxpr
        known = {v: Operand(c, False) for v, c in zip(jaxpr.constvars, program.consts, strict=True)}
        known |= zip(jaxpr.invars, inputs, strict=True)

        def read(variables: Sequence[PyTree]) -> list[Operand]:
            return [
                Operand(v.val, False) if isinstance(v, Literal) else known[v] for v in variables
            ]

        for equation in jaxpr.eqns:
            operands = read(equation.invars)
            varying = self._of_outputs(equation, _flags(operands))
            outputs = self._apply(equation, operands, varying)
            known |= zip(equation.outvars, map(Operand, outputs, varying), strict=True)
        return read(jaxpr.outvars)

    def _apply(self, equation: JaxprEqn, operands: list[Operand], varying: Varying) -> list[Array]:
        name, arrays = equation.primitive.name, [each.array for each in operands]
        if not any(_flags(operands)):
            return apply_equation(equation, arrays)
        if name in _CALLS:
            return self.jitted(equation.params[_CALLS[name]], _flags(operands))(*arrays)
        control_flow = {"scan": self._scan, "while": self._while, "cond": self._cond}
        if name in control_flow:
            return control_flow[name](equation.params, operands, varying)
        return operations.apply(equation, operands, self.lanes)

    def _varying(self, program: ClosedJaxpr, inputs: Varying) -> Varying:
        varies = {v for v, flag in zip(program.jaxpr.invars, inputs, strict=True) if flag}

        def read(variables: Sequence[PyTree]) -> Varying:
            return tuple(not isinstance(v, Literal) and v in varies for v in variables)

        for equation in program.jaxpr.eqns:
            flags = self._of_outputs(equation, read(equation.invars))
            varies.update(v for v, flag in zip(equation.outvars, flags, strict=True) if flag)
        return read(program.jaxpr.outvars)

    def _of_outputs(self, equation: JaxprEqn, inputs: Varying) -> Varying:
        name, params = equation.primitive.name, equation.params
        if any(inputs) and name in _CALLS:
            return self.varying(params[_CALLS[name]], inputs)
        if any(inputs) and name == "scan":
            first, last = itertools.accumulate(scan_counts(params))
            return self._settled(params["jaxpr"], inputs[:first], inputs[first:last], inputs[last:])
        if any(inputs) and name == "while":
            first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            carried = self._settled(params["body_jaxpr"], inputs[first:last], inputs[last:], ())
            if not self.varying(params["cond_jaxpr"], inputs[:first] + carried)[0]:
                return carried
        return (any(inputs),) * len(equation.outvars)

    def _settled(
        self, body: ClosedJaxpr, fixed: Varying, carried: Varying, rows: Varying
    ) -> Varying:
        """A loop's outputs, once all that comes to vary in it does so from the start."""
        outputs = self.varying(body, fixed + carried + rows)
        grown = tuple(a or b for a, b in zip(carried, outputs, strict=False))
        if grown != carried:
            return self._settled(body, fixed, grown, rows)
        return carried + outputs[len(carried) :]

    def _jitted(self, program: ClosedJaxpr, inputs: Varying) -> Callable[..., list[Array]]:
        def in_lanes(*arrays: Array) -> list[Array]:
            return [each.array for each in self.run(program, list(map(Operand, arrays, inputs)))]

        return jax.jit(in_lanes)

    def _arrays(self, operands: Sequence[Operand], varying: Varying) -> list[Array]:
        pairs = zip(operands, varying, strict=False)
        return [each.in_lanes(self.lanes) if flag else each.array for each, flag in pairs]

    def _scan(self, params: PyTree, operands: list[Operand], varying: Varying) -> list[Array]:
        first, count = scan_counts(params)
        fixed, start, rows = operands[:first], operands[first:][:count], operands[first + count :]

        def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            inputs = [*fixed, *map(Operand, carry, varying), *map(Operand, row, _flags(rows))]
            outputs = self._arrays(self.run(params["jaxpr"], inputs), varying)
            return outputs[:count], outputs[count:]

        end, stacked = jax.lax.scan(
            step,
            self._arrays(start, varying),
            [each.array for each in rows],
            length=params["length"],
            reverse=params["reverse"],
        )
        return [*end, *stacked]

    def _while(self, params: PyTree, operands: list[Operand], varying: Varying) -> list[Array]:
        first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def going(carry: list[Array]) -> Operand:
            inputs = [*operands[:first], *map(Operand, carry, varying)]
            return self.run(params["cond_jaxpr"], inputs)[0]

        def step(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            active, carry = state
            inputs = [*operands[first:last], *map(Operand, carry, varying)]
            moved = self._arrays(self.run(params["body_jaxpr"], inputs), varying)
            if active.ndim:
                moved = [_chosen(active, old, new) for old, new in zip(carry, moved, strict=True)]
            return going(moved).array, moved

        start = self._arrays(operands[last:], varying)
        return jax.lax.while_loop(lambda s: s[0].any(), step, (going(start).array, start))[1]

    def _cond(self, params: PyTree, operands: list[Operand], varying: Varying) -> list[Array]:
        index, branches = operands[0], params["branches"]

        def taken(branch: ClosedJaxpr) -> list[Array]:
            return self._arrays(self.run(branch, operands[1:]), varying)

        if not index.varies:
            return jax.lax.switch(index.array, [functools.partial(taken, b) for b in branches])
        return [_chosen(index.array, *cases) for cases in zip(*map(taken, branches), strict=True)]


def _flags(operands: Sequence[Operand]) -> Varying:
    return tuple(each.varies for each in operands)


def _chosen(which: Array, *cases: Array) -> Array:
    return jax.lax.select_n(jnp.broadcast_to(which, cases[0].shape), *cases)
