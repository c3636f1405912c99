"""The state at which a linear compartmental system comes to rest, by Gaussian elimination.

To eliminate a compartment is to send whatever enters it straight on to where it would go next. That
keeps the formulas in the shape that people write: products of the shares that take each route.
"""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import sympy
from sympy import Expr

from .expressions import Deadline, NotDerivable
from .tidying import tidy

# Entry [a][b] is the derivative of a's rate of change by b.
Matrix: TypeAlias = Mapping[str, Mapping[str, Expr]]
Vector: TypeAlias = Mapping[str, Expr]


def at_rest(
    matrix: Matrix,
    inflow: Vector,
    initial: Vector,
    is_zero: Callable[[Expr, Expr], bool],
    deadline: Deadline,
) -> dict[str, Expr]:
    """The limit of x, where dx/dt = matrix x + inflow from x = initial.

    `is_zero(value, scale)` says whether a value vanishes for all parameters.
    """
    zero = sympy.S.Zero
    rows = {name: {key: x for key, x in row.items() if x != 0} for name, row in matrix.items()}
    inflows = {name: inflow.get(name, zero) for name in rows}
    masses = {name: initial.get(name, zero) for name in rows}
    eliminated = []
    # Compartments that end up with everything that reaches them.
    closed = []
    for name in reversed(list(matrix)):
        exit_rate = -rows[name].pop(name, zero)
        if is_zero(exit_rate, matrix[name].get(name, zero)):
            closed.append(name)
            continue
        sources = rows.pop(name)
        eliminated.append((name, sources, exit_rate))
        for target, row in rows.items():
            if name not in row:
                continue
            deadline.check()
            share = row.pop(name) / exit_rate
            inflows[target] = tidy(inflows[target] + share * inflows[name])
            masses[target] = tidy(masses[target] + share * masses[name])
            for source, rate in sources.items():
                row[source] = tidy(row.get(source, zero) + share * rate)

    def completed(known: Vector, supply: Vector) -> dict[str, Expr]:
        values = dict.fromkeys(closed, zero) | dict(known)
        for name, sources, exit_rate in reversed(eliminated):
            deadline.check()
            arriving = (rate * values[source] for source, rate in sources.items())
            values[name] = tidy(sympy.Add(supply.get(name, zero), *arriving) / exit_rate)
        return values

    levels = {}
    for name in closed:
        if inflows[name] != 0:
            raise NotDerivable(f"{name} grows without limit")
        shares = completed({name: sympy.S.One}, {})
        levels[name] = tidy(masses[name] / sympy.Add(*shares.values()))
    values = completed(levels, inflows)
    return {name: tidy(values[name]) for name in matrix}
