"""Which inputs each output of a traced function depends on, and in what way.

Working on the traced program treats formulas in text and Python functions alike.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

# The inputs besides controls and decisions. No name of a problem can be written so.
TIME = "<time>"
STATE = "<state>"

_STEPS = ("floor", "ceil", "round", "sign")
_CHOICES = ("max", "min", "clamp", "select_n", "cond")
_COPIES = ("convert_element_type", "broadcast_in_dim", "reshape", "copy")
_EQUALITIES = ("eq", "ne", "isclose", "isin", "_in1d")


class Dependence(NamedTuple):
    """How a value depends on the inputs.

    `smooth` holds those of `reads` by which it has a slope. `sloping` means that it is level on
    no stretch of time, `singular` that it divides by such a value or takes its log or root, and
    `instant` that it differs at single instants, as `t == 10` does.
    """

    reads: frozenset[str] = frozenset()
    smooth: frozenset[str] = frozenset()
    sloping: bool = False
    singular: bool = False
    instant: bool = False
    is_time: bool = False

    @classmethod
    def on(cls, name: str) -> "Dependence":
        return cls(frozenset([name]), frozenset([name]), name == TIME, is_time=name == TIME)

    @classmethod
    def union(cls, parts: Sequence["Dependence"]) -> "Dependence":
        return cls(
            frozenset().union(*(part.reads for part in parts)),
            frozenset().union(*(part.smooth for part in parts)),
            any(part.sloping for part in parts),
            any(part.singular for part in parts),
            any(part.instant for part in parts),
        )


def propagate(
    program: Jaxpr, inputs: Sequence[Dependence], timings: frozenset[str], library: bool = False
) -> list[Dependence]:
    """The dependence of each output.

    `timings` are the inputs that keep a slope through a comparison with time or the state,
    because they move the moment at which it flips. `library` marks one of JAX's own functions,
    whose tests for equality are guards and not the user's.
    """
    known: dict[Var, Dependence] = dict(zip(program.invars, inputs, strict=True))

    def read(var: Var | Literal) -> Dependence:
        return Dependence() if isinstance(var, Literal) else known.get(var, Dependence())

    for step in program.eqns:
        args = [read(var) for var in step.invars]
        if any(arg.reads for arg in args):
            known.update(zip(step.outvars, _apply(step, args, timings, library), strict=True))
    return [read(var) for var in program.outvars]


def _apply(
    step: JaxprEqn, args: list[Dependence], timings: frozenset[str], library: bool
) -> list[Dependence]:
    primitive = step.primitive.name
    name = step.params.get("name", "") if primitive in ("jit", "pjit") else primitive
    inner = step.params.get("jaxpr", step.params.get("call_jaxpr"))
    inner = getattr(inner, "jaxpr", inner)
    call = primitive != "scan" and name not in _EQUALITIES
    if call and inner is not None and len(inner.invars) == len(args):
        own = name == "custom_jvp_call" or name.startswith("_")
        own = own or hasattr(jnp, name) or hasattr(jax.nn, name)
        return propagate(inner, args, timings, library or own)
    if name in _COPIES and jnp.issubdtype(step.outvars[0].aval.dtype, jnp.floating):  # type: ignore[attr-defined]
        return args[:1]
    result = Dependence.union(args)
    if name in _EQUALITIES and not library and _is_instant(step, args):
        result = result._replace(instant=True)
    elif name in _CHOICES:
        cases = args[1:] if name in ("select_n", "cond") else args
        result = result._replace(sloping=all(case.sloping for case in cases))
        # where(t == 0, 1, sin(t)/t) fills a hole in a formula, and is no pulse.
        if name == "select_n" and any(case.singular or case.is_time for case in cases):
            result = result._replace(instant=any(case.instant for case in cases))
    elif name == "mul" and any(TIME in arg.reads and not arg.sloping for arg in args):
        result = result._replace(sloping=False)
    elif name == "sub" and all(arg.sloping for arg in args):
        # The slopes can cancel, as in t - t % 7, the first day of the week.
        result = result._replace(sloping=False)
    elif name == "div":
        result = result._replace(singular=result.singular or args[1].sloping)
    elif name in ("log", "pow", "sqrt", "rsqrt") or step.params.get("y", 0) < 0:
        result = result._replace(singular=result.singular or args[0].sloping)
    stepped = result._replace(
        smooth=result.smooth & timings if result.smooth & {TIME, STATE} else frozenset(),
        sloping=False,
    )
    if not any(arg.smooth & {TIME, STATE} for arg in args):
        # What already is a step keeps the timings that it has.
        kept = [arg.smooth & timings for arg in args if arg.reads & {TIME, STATE}]
        stepped = stepped._replace(smooth=frozenset().union(*kept))
    return [
        result
        if name not in _STEPS and jnp.issubdtype(getattr(var.aval, "dtype", float), jnp.inexact)
        else stepped
        for var in step.outvars
    ]


def _is_instant(step: JaxprEqn, args: list[Dependence]) -> bool:
    """Whether an equality holds only at single instants. x != x and x == inf test for faults."""
    left, right = step.invars[:2]
    infinite = any(isinstance(v, Literal) and np.isinf(v.val).all() for v in (left, right))
    return left is not right and not infinite and any(arg.sloping for arg in args)
