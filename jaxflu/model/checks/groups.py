"""The axes of `[groups]`: that they are used, and which values run over which."""

from ...errors import InputError, warn
from .. import axes, dynamics
from ..arrays import Shape
from ..axes import Dims
from ..base import ProblemData
from ..formula import Formula
from ..scope import Scope
from ..spec import Spec
from .common import at_once, evaluating, objective_place


def check_axes(problem: ProblemData) -> None:
    spec = problem._spec
    shapes = [*spec.state_layout.shapes, *spec.control_layout.shapes]
    if len(spec.axes) > 1:
        shapes += [getattr(value, "shape", ()) for value in problem._parameters.values()]
    for axis, labels in spec.axes.items():
        if all(len(labels) not in shape for shape in shapes):
            raise InputError(
                f"mismatched shapes: there are {len(labels)} labels, and no compartment has "
                "that many entries",
                "Give one label for each entry.",
                "groups" if axis == axes.GROUP else f"groups.{axis}",
            )


def check_told_apart(spec: Spec, *scopes: Scope) -> None:
    """Where values over different axes make products, no value's axis may be a guess."""
    if not any(scope.meetings.guessed for scope in scopes):
        return
    if any(scope.meetings.crossed for scope in scopes):
        raise axes.not_told_apart()
    used = {axis for dims in (spec.declared | spec.inferred).values() for axis in dims}
    for axis, labels in spec.axes.items():
        if axis not in used and len(spec.grouping.of_length(len(labels))) > 1:
            # Earlier releases ran such a model, which may well mean what it says.
            warn(
                f"No value is known to run over {axis}, so its vectors were joined entry by entry "
                f"with all others of their length. {axes.not_told_apart().remedy}"
            )
            return


def moving_dims(problem: ProblemData) -> dict[str, Dims]:
    """The axes of the compartments and controls, where two axes are equally long.

    A matrix whose formula does not show them follows the order of `[groups]`.
    """
    spec = problem._spec
    found = {}
    start = dynamics.initial_scope(problem)
    fixed = dynamics.parameter_scope(problem)

    def settled(name: str, dims: Dims, shape: Shape) -> Dims:
        dims = dims if any(dims) else spec.grouping.assumed(name, shape)
        return axes.certain(spec.grouping.refined(dims, shape), assume=True)

    for name in spec.initial:
        with evaluating(f"initial.{name}", spec, start):
            shape = start[name].shape
            found[name] = settled(name, start.dims(name), shape)
    for name, control in spec.controls.items():
        with evaluating(f"controls.{name}", spec, fixed):
            shape = max((each.shape for each in dynamics.control_values(control, fixed)), key=len)
            shown = axes.merged([_dims(bound, fixed) for bound in (control.lower, control.upper)])
            found[name] = settled(name, control.axes or shown, shape)
    return {name: dims for name, dims in found.items() if any(dims)}


def formula_dims(spec: Spec, scope: Scope) -> dict[str, Dims]:
    """The axes of every formula, where lengths do not tell them. They must fit together."""
    scope = scope.with_totals().reducing(at_once)
    moved = [(f"flows.{n}", flow.rate, flow.from_, flow.to) for n, flow in spec.flows.items()]
    moved += [(f"events.{n}", e.amount, e.from_, e.to) for n, e in spec.events.items()]
    moved += [(f"equations.{n}", formula, n, None) for n, formula in spec.equations.items()]
    found = {name: scope.dims(name) for name in spec.definitions}
    for place, formula, *ends in moved:
        with evaluating(place, spec, scope):
            own = _dims(formula, scope)
            dims = axes.merged([own, *(scope.dims(end) for end in ends if end)])
            found.setdefault(place.partition(".")[2], dims)
    results = {f"outcomes.{name}": formula for name, formula in spec.outcomes.items()}
    results |= {f"constraints.{name}": each.formula for name, each in spec.constraints.items()}
    results |= {f"observe.{name}": each.mean for name, each in spec.observe.items()}
    for place, formula in results.items():
        with evaluating(place, spec, scope):
            found.setdefault(place.partition(".")[2], _dims(formula, scope))
    if spec.objective:
        with evaluating(objective_place(spec), spec, scope):
            _dims(spec.objective, scope)
    others = found.keys() - {*spec.initial, *spec.controls, *spec.parameters}
    return {n: axes.certain(d) for n, d in found.items() if n in others and any(axes.certain(d))}


def _dims(formula: Formula, scope: Scope) -> Dims:
    value, dims = formula.placed(scope)
    # A function's text does not show that its rows are the periods of `per`.
    is_periodic = dims and len(value) in getattr(formula.source, "stand_ins", ())
    return (axes.PERIOD, *dims[1:]) if is_periodic else dims
