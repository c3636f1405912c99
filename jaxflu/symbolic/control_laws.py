"""The value of a control that makes the Hamiltonian best."""

from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from . import expressions as nodes
from .calculus import Differentiator
from .expressions import Maximum, Minimum, NotDerivable, Where, compared
from .pontryagin import Principle
from .quantities import Quantity, Role
from .tidying import count_terms, factored, multiplied_out, tidy

_MOST_TERMS = 200
_SAMPLES = 9


class Law(NamedTuple):
    """The best value, within the control's bounds."""

    value: Expr
    # If H is linear in the control: its slope, and the values where that is negative and positive.
    switching: tuple[Expr, Expr, Expr] | None = None
    # The second derivative of H, if the law holds only where that has the right sign.
    curvature: Expr | None = None


def stationarity(principle: Principle, name: str) -> Expr:
    """The derivative of H by the control, which shows the control wherever it depends on it."""
    return principle.quantities.written_out(principle.derivative(name), [name])


def control_law(principle: Principle, name: str) -> Law:
    model = principle.model
    control = model.spec.controls[name]
    quantity = model.quantities[name]
    if control.rate or control.hold:
        key = "rate" if control.rate else "hold"
        raise NotDerivable(f"its {key} ties each value to those before it")
    gradient = stationarity(principle, name)
    _require_smooth(principle, name)
    lower, upper = _bounds(principle, name)
    # From here on, H is to be made least.
    slope = -gradient if model.spec.maximize else gradient
    if name not in model.quantities.reads(slope):
        ends = (lower, upper) if model.spec.maximize else (upper, lower)
        switching = factored(gradient)
        value = Where(compared(switching, "<", sympy.S.Zero), *ends)
        return Law(value, switching=(switching, *ends))
    if control.levels:
        raise NotDerivable("its best level is found only by trying each in the Hamiltonian")
    _require_alone(principle, slope, quantity)
    root = _root(slope, quantity.leaf)
    curvature = tidy(Differentiator(model.quantities, quantity, model.deadline)(slope))
    value = root if lower == -sympy.oo else Maximum(root, lower)
    value = value if upper == sympy.oo else Minimum(value, upper)
    if Role.COSTATE in model.quantities.roles_read(curvature):
        if name in model.quantities.reads(curvature):
            raise NotDerivable("the Hamiltonian may have several optima in it")
        return Law(value, curvature=-curvature if model.spec.maximize else curvature)
    _require_optimal(principle, quantity, slope, curvature, value)
    return Law(value)


def _bounds(principle: Principle, name: str) -> tuple[Expr, Expr]:
    model = principle.model
    control = model.spec.controls[name]
    if control.levels:
        lower, upper = (nodes.number(np.max(each)) for each in model.problem.controls[name])
    else:
        lower, upper = (model.bound(x, model.quantities[name]) for x in control[:2])
    return lower, upper


def _require_smooth(principle: Principle, name: str) -> None:
    """A derivative does not see a jump, and is zero at no kink."""
    quantities = principle.quantities
    for term in principle.terms_reading(name):
        for part in nodes.parts(quantities.written_out(term, [name])):
            condition = part.args[0] if isinstance(part, Where) else None
            if isinstance(part, nodes.KINKS + nodes.JUMPS):
                condition = part
            if condition is not None and name in quantities.reads(condition):
                raise NotDerivable("the Hamiltonian has a kink or a jump in it")


def _require_alone(principle: Principle, slope: Expr, control: Quantity) -> None:
    for part in nodes.parts(slope):
        if control.name not in principle.quantities.reads(part):
            continue
        if isinstance(part, nodes.Lagged):
            raise NotDerivable("its best value depends on its values at other times")
        if nodes.is_leaf(part) and part != control.leaf:
            raise NotDerivable("the best value for one group depends on those for the others")


def _root(slope: Expr, control: Expr) -> Expr:
    """The value at which the slope is zero, if the control can be brought to one place."""
    left = slope
    right = sympy.S.Zero
    while left != control:
        constant, left = left.as_independent(control, as_Add=True)
        right -= constant
        if left.is_Add:
            left = _with_one_occurrence(left, control)
            continue
        factor, left = left.as_independent(control, as_Add=False)
        right = factored(right) / factor
        # A root or a logarithm of a negative number stands for a slope that is nowhere zero.
        positive = Maximum(right, sympy.S.Zero)
        if left.is_Pow and not left.exp.has(control):
            right = positive ** (1 / left.exp)
            left = left.base
        elif isinstance(left, sympy.exp):
            right = sympy.log(positive)
            left = left.exp
        elif isinstance(left, sympy.log):
            right = sympy.exp(right)
            left = left.args[0]
        elif left != control and not left.is_Add:
            raise NotDerivable("its stationarity condition has no solution in closed form")
    return right


def _with_one_occurrence(terms: Expr, control: Expr) -> Expr:
    """A sum whose terms all hold the control, as a + b*control or as one product."""
    if (product := factored(terms)).is_Mul and product.count(control) == 1:
        return product
    constant = coefficient = sympy.S.Zero
    for term in terms.args:
        factor, rest = term.as_independent(control, as_Add=False)
        if count_terms(rest) > _MOST_TERMS:
            raise NotDerivable("its formula grows too large")
        own, moving = multiplied_out(rest).as_independent(control, as_Add=True)
        constant += factor * own
        coefficient += factor * sympy.Add(*(x / control for x in sympy.Add.make_args(moving)))
    if coefficient.has(control) or coefficient == 0:
        raise NotDerivable("its stationarity condition has no solution in closed form")
    return constant + tidy(coefficient) * control


def _require_optimal(
    principle: Principle, control: Quantity, slope: Expr, curvature: Expr, law: Expr
) -> None:
    """Check that H is convex across the control's range, and that the law finds its least value."""
    model = principle.model
    probe = model.probe
    indices = control.indices
    lower, upper = map(np.asarray, model.problem.controls[control.name])
    centre = np.asarray(probe.values[control.name])
    least = np.where(np.isfinite(lower), lower, centre - 10)
    width = np.where(np.isfinite(upper), upper, centre + 10) - least
    for share in (np.arange(_SAMPLES) + 0.5) / _SAMPLES:
        t = share * float(model.problem.horizon)
        moment = probe.at(t, **{control.name: least + share * width})
        if not (moment.of_expression(curvature, indices) >= 0).all():
            shape = "concave" if model.spec.maximize else "convex"
            raise NotDerivable(f"the Hamiltonian is not {shape} in it")
        prices = {
            each.name: probe.random.normal(size=np.shape(probe.values[each.name]))
            * 10 ** (8 * share - 6)
            for each in principle.costates.values()
        }
        moment = moment.at(**prices)
        best = moment.of_expression(law, indices)
        step = 1e-6 * width
        below, above = (
            moment.at(**{control.name: best + change}).of_expression(slope, indices)
            for change in (-step, step)
        )
        falls = (best - step > lower) & (below > 0)
        rises = (best + step < upper) & (above < 0)
        if (falls | rises | np.isnan(best)).any():
            raise NotDerivable("its stationarity condition has no single solution in closed form")
