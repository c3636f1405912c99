"""`abs`, `min` and `max` in a cost or a constraint are rounded off, less and less.

max(a, b) is the least s with s >= a and s >= b. Under a logarithmic barrier that slack has a closed
form, (a + b + sqrt((a - b)^2 + width^2))/2, so it needs no unknown of its own and can follow the
state within an interval. See Chen and Mangasarian (1996), "A class of smoothing functions for
nonlinear and mixed complementarity problems", Comput. Optim. Appl. 5.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...integrate.programs import Dependence, rerun
from ...integrate.system import Moment, Operands
from ...model.parser import REDUCTIONS, walk
from ...model.problem import spec_of
from ...model.spec import Spec
from .form import LOOSENESS, Form, Measure, flattened, previous

# The last width, as a share of the distance from the kink that the trajectory reaches.
_NARROWEST = 1e-5
_KINKS = ("abs", "min", "max")


def lower(form: Form, example: Moment) -> Form:
    """The form with its kinks rounded off, if it has any."""
    if not _may_have_kinks(spec_of(example.problem), form):
        return form
    integrands, path, end = (
        _Rounded(f"the kinks of {name}", getattr(form, name))
        for name in ("integrands", "path", "end")
    )

    def distances() -> list[Array]:
        extras = {previous(name): example.values[name] for name in form.remembered}
        extras |= {name: each.along(example) for name, each in form.added.items() if each.along}
        extras |= {name: jnp.ones_like(value) for name, value in _decisions(example).items()}
        moment = dataclasses.replace(example, extras=extras)
        totals = {kind: Operands(form.formulas, kind)(moment) for kind in REDUCTIONS}
        return [integrands.distances(moment), path.distances(moment), end.distances(moment, totals)]

    example = dataclasses.replace(example)
    running, limited, final = (each.size > 0 for each in jax.eval_shape(distances))
    sizes = dict(form.sizes)
    if running:
        sizes[integrands.name] = Measure(integrands.distances)
        form = dataclasses.replace(form, integrands=integrands)
    if limited:
        sizes[path.name] = Measure(path.distances)
        form = dataclasses.replace(form, path=path)
    if final:
        sizes[end.name] = Measure(at_end=end.distances)
        form = dataclasses.replace(form, end=end)
    return dataclasses.replace(form, sizes=sizes)


def _may_have_kinks(spec: Spec, form: Form) -> bool:
    formulas = [*form.formulas, *spec.definitions.values()]
    formulas += [each.formula for each in spec.constraints.values()]
    return any(
        f.tree is None or any(n.kind == "call" and n.value in _KINKS for n in walk(f.tree))
        for f in formulas
    )


def _decisions(moment: Moment) -> dict[str, Array]:
    problem = moment.problem
    return {
        name: (problem.parameters | problem.initial)[name] for name in spec_of(problem).decisions
    }


@dataclasses.dataclass(frozen=True, eq=False)
class _Rounded:
    """A function of a Moment, with its kinks rounded once their sizes have been measured."""

    name: str
    function: Callable[..., PyTree]

    def __call__(self, moment: Moment, *more: PyTree) -> PyTree:
        if self.name not in moment.extras:
            return self.function(moment, *more)
        sizes = moment.extras[self.name]
        widths = jnp.maximum(moment.extras[LOOSENESS], _NARROWEST) * jnp.where(
            sizes > 0, sizes, 1.0
        )
        return self._run(moment, more, widths)[0]

    def distances(self, moment: Moment, *more: PyTree) -> Array:
        """From each kink; or the size of what meets there, if that is larger."""
        return self._run(moment, more, None)[1]

    def _run(self, moment: Moment, more: PyTree, widths: Array | None) -> tuple[PyTree, Array]:
        spec = spec_of(moment.problem)
        found: list[Array] = []

        def rule(name: str, inputs: Sequence[Array], kind: Dependence) -> Array | None:
            if name not in _KINKS or kind != Dependence.MOVING:
                return None
            a, b = (inputs[0], -inputs[0]) if name == "abs" else inputs
            finite = jnp.isfinite(a) & jnp.isfinite(b)
            a = jnp.where(finite, a, 0.0)
            b = jnp.where(finite, b, 0.0)
            first = sum(each.size for each in found)
            found.append(jnp.maximum(jnp.abs(a - b), jnp.minimum(jnp.abs(a), jnp.abs(b))))
            if widths is None:
                return None
            root = jnp.sqrt((a - b) ** 2 + widths[first : first + a.size].reshape(a.shape) ** 2)
            rounded = (a + b + (-root if name == "min" else root)) / 2
            return (
                rounded
                if name == "abs"
                else jnp.where(finite, rounded, getattr(jax.lax, name)(*inputs))
            )

        def again(t: Array, moving: PyTree) -> PyTree:
            values, past, extras, more = moving
            problem = moment.problem.set({name: extras[name] for name in spec.decisions})
            return self.function(Moment(problem, t, values, past, extras), *more)

        # Flows enter ready made: a kink in the dynamics is part of the model, and stays.
        flows = {name: jnp.asarray(moment.scope[name]) for name in spec.flows}
        moving = ({**moment.values, **flows}, moment.past, dict(moment.extras), more)
        return rerun(again, moment.t, moving, rule), flattened(found)
