"""A first guess for each scenario, from how the optimum responds near the problem's own values.

It depends on the problem and on which names vary, never on the other scenarios, so a row's result
is the same in any chunk and any order.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..model.problem import Problem, value_of

Columns = Mapping[str, np.ndarray]
Policies = Float[np.ndarray, "scenarios intervals m"]

# The probes change each value by up to this share, and no guess extrapolates further.
_REACH = 0.25


class Response(NamedTuple):
    own: dict[str, np.ndarray]
    # For 1, then for each entry's relative change, then for its square; or for 1 alone.
    coefficients: Float[np.ndarray, "terms intervals m"]

    def guess(self, values: Columns, count: int) -> Policies:
        terms = _terms(self.own, values, count)[:, : len(self.coefficients)]
        # Unlike a matrix product, this starts no threads to compete with the other chunks.
        return np.einsum("st,tim->sim", terms, self.coefficients)


def probe(
    problem: Problem,
    values: Columns,
    count: int,
    solve: Callable[[Columns], tuple[Policies, Bool[np.ndarray, " scenarios"]]],
) -> Response | None:
    """Solve `count` scenarios around the problem's own values, which are the first of them."""
    own = {n: np.broadcast_to(value_of(problem, n), c.shape[1:]) for n, c in values.items()}
    random, probes = np.random.default_rng(0), {}
    for name, value in own.items():
        changes = random.uniform(-_REACH, _REACH, (count, *value.shape))
        changes[0] = 0
        probes[name] = value * (1 + changes)
    controls, converged = solve(probes)
    if not converged[0]:
        return None
    terms = _terms(own, probes, count)[converged]
    if len(terms) < 1.5 * terms.shape[1]:
        return Response(own, controls[:1])
    return Response(own, np.einsum("ts,sim->tim", np.linalg.pinv(terms), controls[converged]))


def _terms(own: Columns, values: Columns, count: int) -> Float[np.ndarray, "scenarios terms"]:
    with np.errstate(all="ignore"):
        changes = [
            (values[name] / value[None] - 1).reshape(count, -1) for name, value in own.items()
        ]
    linear = np.clip(np.nan_to_num(np.hstack([np.zeros((count, 0)), *changes])), -_REACH, _REACH)
    return np.hstack([np.ones((count, 1)), linear, linear**2])
