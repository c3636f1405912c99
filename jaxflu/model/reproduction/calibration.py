"""`q = { r0 = "R0" }` is lowered to a plain parameter, whose value is found as the problem is made.

`Problem.set` finds it again, also under `jit`, `vmap` and `grad`. The R0 is that with the controls
off, at t = 0 and before any event.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ...errors import InputError, located, shorten
from ...runtime.compat import is_traced
from ...runtime.jit import stored_jit
from .. import dynamics
from ..arrays import Value
from ..base import P, ProblemData, replaced
from ..checks.common import anywhere, blinded, evaluating
from ..spec import Spec
from .disease_free import disease_free_state, raise_for
from .frozen import Frozen
from .next_generation import reproduction_number, require_next_generation

# It suits a share as well as a rate.
FIRST_GUESS = 0.5
# The values to try for as long as R0 shows no slope to follow.
_PROBES = np.log([FIRST_GUESS, 0.25, *(10.0 ** np.outer(np.arange(1, 16), [-1, 1]).ravel())])
_LONGEST_STEP = 6.0
_WIDEST = np.log(1e20)
_MOST_TRIALS = 100


def depends_on(spec: Spec, changed: Iterable[str]) -> bool:
    """Whether a change of these values, or entries of them, can change the calibrated one."""
    formulas = [*spec.calibrated.values(), *spec.initial.values(), *spec.disease_free.values()]
    formulas += [*(flow.rate for flow in spec.flows.values()), *spec.equations.values()]
    formulas += [formula for control in spec.controls.values() for formula in control.formulas]
    read = set(spec.initial)
    while formulas:
        if (formula := formulas.pop()) is None:
            continue
        if formula.tree is None:
            return True
        formulas += [spec.formulas.get(name) for name in formula.names if name not in read]
        read.update(formula.names)
    return any(str(name).partition("[")[0] in read for name in changed)


def calibrated(problem: P) -> P:
    """The problem with the value that gives its R0. If none does, a traced one gets NaN."""
    spec = problem._spec
    ((name, formula),) = spec.calibrated.items()
    guessed = _with_value(problem, np.asarray(FIRST_GUESS))
    scope = dynamics.parameter_scope(guessed)
    with evaluating(f"parameters.{name}", spec, scope):
        target = formula(scope)
        if np.ndim(target) or anywhere(target, lambda v: ~((v > 0) & np.isfinite(v))):
            raise InputError(f"R0 cannot be {shorten(target)}", "Give one number over 0.")
        if anywhere(formula(blinded(scope, [name])), np.isnan):
            raise InputError(f"the R0 that sets {name} depends on {name}", "Use other parameters.")
        require_next_generation(guessed)
    plain = ProblemData(guessed._parameters, guessed._initial, guessed._horizon, spec.without_grid)
    # Some of the values that are tried have no R0.
    with jax.debug_nans(False), jax.debug_infs(False):
        value, nearest, fault = _solved(plain)
    if is_traced(value):
        return _with_value(problem, value)
    if np.isnan(value):
        with located(f"parameters.{name}"):
            if np.isnan(nearest):
                raise_for(fault)
            raise InputError(
                f"no value of {name} over 0 gives R0 = {float(target):g}; the nearest R0 found is "
                f"{np.nan_to_num(nearest):.4g}",
                f"Check that {name} acts on transmission or on recovery, or ask for another R0.",
            )
    return _with_value(problem, np.array(value))


def _with_value(problem: P, value: object) -> P:
    return replaced(
        problem, _parameters=problem._parameters | dict.fromkeys(problem._spec.calibrated, value)
    )


@stored_jit
def _solved(problem: ProblemData) -> tuple[Array, Value, Array]:
    """The value or NaN, the R0 that came nearest or NaN, and the Fault at the first guess."""
    fixed = jax.lax.stop_gradient(problem)
    found = _search(lambda logarithm: _excess(fixed, logarithm))
    near = jnp.abs(found.best.excess) < jnp.finfo(found.best.excess.dtype).eps ** 0.6
    # The search follows no derivative. The implicit function theorem gives those of the root.
    root = _root(jnp.where(near, found.best.at, jnp.nan), problem)
    return jnp.exp(root), target_r0(fixed) * jnp.exp(found.best.excess), found.fault


def target_r0(problem: ProblemData) -> Value:
    """The R0 that the calibrated parameter is to give."""
    (formula,) = problem._spec.calibrated.values()
    return formula(dynamics.parameter_scope(problem))


def _excess(problem: ProblemData, logarithm: Array) -> tuple[Array, Array]:
    """The logarithm of R0 over its target, at this logarithm of the value, and any Fault."""
    trial = _with_value(problem, jnp.exp(logarithm))
    model = Frozen(trial, jnp.asarray(dynamics.control_box(trial)[2]), jnp.zeros(()))
    value, fault = reproduction_number(model, *disease_free_state(model))
    return jnp.log(value / target_r0(problem)), fault


@jax.custom_jvp
def _root(found: Array, problem: ProblemData) -> Array:
    return found


@_root.defjvp
def _root_jvp(primals: tuple[Array, ProblemData], tangents: tuple[Array, PyTree]) -> PyTree:
    root = _root(*primals)
    slope, slopes = jax.grad(lambda x, p: _excess(p, x)[0], (0, 1))(root, primals[1])
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(tangents[1]), strict=True)
    return root, -sum(jnp.sum(each * change) for each, change in pairs) / slope


class _Trial(NamedTuple):
    at: Float[Array, ""]
    excess: Float[Array, ""]

    def unless(self, keep: Bool[Array, ""], other: "_Trial") -> "_Trial":
        """This trial, or the other where `keep` holds."""
        return jax.tree.map(lambda new, old: jnp.where(keep, old, new), self, other)


class _Search(NamedTuple):
    """A trial is NaN until there has been one."""

    upcoming: Float[Array, ""]
    last: _Trial
    best: _Trial
    # The latest trials on either side of the target.
    below: _Trial
    above: _Trial
    probes: Int[Array, ""]
    trials: Int[Array, ""]
    fault: Int[Array, ""]


def _search(excess_at: Callable[[Array], tuple[Array, Array]]) -> _Search:
    """The secant method on logarithms, kept within a bracket once there is one.

    It is exact in one step for an R0 that is a power of the value. Optimistix's root finders need
    a bracket or a derivative, and cannot step back from a value that has no R0.
    """
    eps = jnp.finfo(jnp.result_type(float)).eps

    def step(now: _Search) -> _Search:
        excess, fault = excess_at(now.upcoming)
        trial = _Trial(now.upcoming, excess)
        failed = ~jnp.isfinite(excess)
        below = trial.unless(failed | (excess > 0), now.below)
        above = trial.unless(failed | (excess < 0), now.above)
        rise = excess - now.last.excess
        move = jnp.clip(excess * (now.last.at - trial.at) / rise, -_LONGEST_STEP, _LONGEST_STEP)
        secant = jnp.where(jnp.abs(rise) > 1e3 * eps * jnp.abs(excess), trial.at + move, jnp.nan)
        # Beyond a value without an R0, go halfway back to the last one that had one.
        retreats = failed & (jnp.abs(trial.at - now.last.at) > 1e-6)
        upcoming = jnp.where(retreats, (trial.at + now.last.at) / 2, secant)
        middle = (below.at + above.at) / 2
        inside = jnp.abs(upcoming - middle) < jnp.abs(above.at - middle)
        upcoming = jnp.where(jnp.isnan(middle) | inside, upcoming, middle)
        lost = ~(jnp.abs(upcoming) < _WIDEST)
        probe = jnp.asarray(_PROBES)[jnp.minimum(now.probes, len(_PROBES) - 1)]
        is_worse = jnp.isnan(excess) | (jnp.abs(excess) > jnp.abs(now.best.excess))
        return _Search(
            upcoming=jnp.where(lost, probe, upcoming),
            last=trial.unless(failed, now.last),
            best=trial.unless(is_worse, now.best),
            below=below,
            above=above,
            probes=now.probes + lost,
            trials=now.trials + 1,
            fault=jnp.where(now.trials == 0, fault, now.fault),
        )

    def goes_on(now: _Search) -> Bool[Array, ""]:
        found = jnp.abs(now.best.excess) < 200 * eps
        return ~found & (now.trials < _MOST_TRIALS) & (now.probes <= len(_PROBES))

    none = _Trial(jnp.full((), jnp.nan, float), jnp.full((), jnp.nan, float))
    first = _Search(
        upcoming=jnp.asarray(_PROBES[0], float),
        last=none,
        best=none,
        below=none,
        above=none,
        probes=jnp.ones((), int),
        trials=jnp.zeros((), int),
        fault=jnp.zeros((), jnp.int32),
    )
    return jax.lax.while_loop(goes_on, step, first)
