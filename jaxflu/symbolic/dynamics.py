"""The rates of change of a model, in index notation."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import sympy
from sympy import Expr

from .expressions import Index, Reduction, bounded
from .quantities import Role
from .tidying import collected
from .translation import SymbolicModel


class Rates:
    """The terms of each compartment's rate of change, at that compartment's own indices."""

    def __init__(self, model: SymbolicModel) -> None:
        self._model = model
        spec = model.spec
        self.equations = {
            name: model.entry_or_unknown(formula, f"the equation of {name}", self._indices(name))
            for name, formula in spec.equations.items()
        }
        self._flows = defaultdict(list)
        for name, flow in spec.flows.items():
            for end, sign in ((flow.to, 1), (flow.from_, -1)):
                if end:
                    self._flows[end].append((sign, name))

    def of(self, name: str, *, infections: bool | None = None) -> Expr:
        """dX/dt; or with `infections` only the arrivals by infection, or all but those."""
        model = self._model
        terms = [] if infections else [self.equations.get(name, sympy.S.Zero)]
        for sign, flow in self._flows[name]:
            is_arrival = sign > 0 and model.spec.flows[flow].infection
            if infections is None or is_arrival == infections:
                terms.append(sign * model.inlined[flow].at(self._indices(name)))
        return bounded(sympy.Add(*terms))

    def collected(self, name: str) -> Expr:
        """dX/dt with like terms joined, as in -(mu + gamma)*I."""
        quantities = self._model.quantities

        def is_variable(factor: Expr) -> bool:
            return Role.COMPARTMENT in quantities.roles_read(factor) or isinstance(
                factor, Reduction
            )

        return collected(self.of(name), is_variable)

    def by_route(self) -> Iterator[tuple[str | None, str | None, Sequence[Index], Expr]]:
        """The source, target, indices and whole rate of the flows that join the same two ends."""
        model = self._model
        routes = defaultdict(list)
        for name, flow in model.spec.flows.items():
            routes[flow.from_, flow.to].append(model.inlined[name])
        for (source, target), rates in routes.items():
            indices = self._indices(source or target or "")
            yield source, target, indices, sympy.Add(*(x.at(indices) for x in rates))

    def _indices(self, name: str) -> tuple[Index, ...]:
        return self._model.quantities[name].indices
