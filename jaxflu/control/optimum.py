"""The best optimum that can be found: search, finish each candidate, and keep the best."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compat import is_traced, is_transforming
from ..integrate.jumps import may_read_time
from ..integrate.mesh import fewest_substeps
from ..model.problem import Problem, spec_of
from .execution.candidates import Candidates, Scenarios, better, on_intervals, with_spread
from .execution.programs import call
from .methods.driver import blank
from .options import Inputs, Plan, no_guess
from .retries import solve_with_retries
from .solution import Code, Solved
from .transcription.program import Unknown

# Spare steps that would serve only derivatives stop here.
_MOST_OPTIONAL_STEPS = 8


def find_optimum(asked: Plan, problem: Problem, inputs: Inputs) -> tuple[Plan, Solved]:
    """The solve, and the plan that it took in the end."""
    # An attempt that fails on the way is no fault of the user's.
    with jax.debug_nans(False):
        plan = with_spare_steps(asked, problem)
        if is_traced(problem, inputs) or (is_transforming() and _captures_tracers(problem)):
            solved = _traced(plan, problem, inputs)
        else:
            plan, solved = _with_retries(asked, plan, problem, inputs)
    return plan, with_spread(solved) if (asked.starts or 1) > 1 else solved


def with_spare_steps(plan: Plan, problem: Problem) -> Plan:
    """With room in each interval for its jumps: counted if the numbers are known, else guessed."""
    spec = spec_of(problem)
    if not (spec.events or spec.lags or may_read_time(spec)):
        return plan
    demand = call("kernel.count_jumps", Plan(substeps=plan.substeps), problem)
    if is_traced(demand):
        possible = _possible_jumps(plan, problem)
        spare = max(2 + 2 * bool(spec.events), (plan.substeps or fewest_substeps(problem)) // 2)
    else:
        needed, wanted, possible = map(int, demand)
        spare = max(needed, min(wanted, _MOST_OPTIONAL_STEPS)) if plan.moving else needed
        # Decisions can bring two jumps together.
        spare = max(spare, 2 + bool(spec.events)) if spec.decisions and wanted else spare
    return plan._replace(spare=min(spare, possible), jumps=possible)


def _possible_jumps(plan: Plan, problem: Problem) -> int:
    # Traced code loads Diffrax in any case.
    from .execution.kernel import count_jumps

    found = []
    jax.eval_shape(lambda problem: found.append(count_jumps(plan, problem).possible), problem)
    return found[0]


def _captures_tracers(problem: Problem) -> bool:
    """Whether a Python function in the problem closes over a traced value."""
    from .execution.kernel import read_everything

    return is_traced(jax.make_jaxpr(read_everything)(problem).consts)


def searches(plan: Plan, problem: Problem) -> bool:
    return plan.starts != 1


def _search(plan: Plan, problem: Problem, inputs: Inputs) -> Candidates:
    found = call("search.search", plan, problem, inputs, Scenarios({}, inputs.used[None]))
    return jax.tree.map(lambda leaf: leaf[0], found if is_traced(found) else jax.device_get(found))


def _candidate(found: Candidates, index: int | Array, intervals: int) -> Unknown:
    controls, decisions = (leaf[index] for leaf in found.unknown)
    return Unknown(on_intervals(controls, intervals), decisions)


def _with_retries(asked: Plan, plan: Plan, problem: Problem, inputs: Inputs) -> tuple[Plan, Solved]:
    if not searches(plan, problem):
        return solve_with_retries(asked, plan, problem, inputs)
    sign, first = -1.0 if spec_of(problem).maximize else 1.0, plan
    best: tuple[Plan, Solved] | None = None

    def finish(guess: Unknown) -> Solved:
        nonlocal plan, best
        used, solved = solve_with_retries(asked, plan, problem, inputs._replace(guess=guess))
        if best is not None:
            solved = jax.device_get(solved)
            kept = better(jax.device_get(best[1]), solved, sign)
            best = (
                used if kept.unknown is solved.unknown else best[0],
                jax.tree.map(jnp.asarray, kept),
            )
        best = best or (used, solved)
        plan = used._replace(method=first.method) if solved.solution.converged else plan
        return best[1]

    guessed = any(np.isfinite(leaf).any() for leaf in map(np.asarray, inputs.guess))
    found = _search(plan, problem, inputs)
    if guessed or found.blind:
        # A solve finds the steps that the model needs, and those tell the search its own.
        solved = finish(inputs.guess)
        if not solved.solution.converged and int(solved.solution._code) == Code.NOT_FINITE:
            return best  # type: ignore[return-value]
    else:
        finish(_candidate(found, 0, problem.intervals))
    again = plan.substeps != first.substeps and (
        found.blind or plan.substeps > 2 * (first.substeps or fewest_substeps(problem))
    )  # type: ignore[operator]
    done = 0 if guessed or found.blind or again else 1
    found = _search(plan, problem, inputs) if again else found
    for index in range(done, int(found.count)):
        finish(_candidate(found, index, problem.intervals))
    assert best is not None
    if not best[1].solution.converged and not found.blind and inputs.max_iterations < 0:
        finish(no_guess(problem))
    return best


def _traced(plan: Plan, problem: Problem, inputs: Inputs) -> Solved:
    """Without retries, since each would be a program of its own."""

    def finish(guess: Unknown) -> Solved:
        return call(
            "kernel.solve_once", plan._replace(starts=None), problem, inputs._replace(guess=guess)
        )

    if not searches(plan, problem):
        return finish(jax.tree.map(jnp.asarray, inputs.guess))
    found, sign = _search(plan, problem, inputs), -1.0 if spec_of(problem).maximize else 1.0
    own = jax.tree.map(jnp.asarray, inputs.guess)
    first = jnp.where(jnp.isfinite(own.vector()).any(), -1, 0)

    def one(index: Array, best: Solved) -> Solved:
        guess = _candidate(found, jnp.maximum(index, 0), problem.intervals)
        solved = finish(jax.tree.map(lambda a, b: jnp.where(index < 0, a, b), own, guess))
        earlier = jax.tree.map(lambda a, b: jnp.where(index == first, a, b), solved, best)
        return better(earlier, solved, sign)

    return jax.lax.fori_loop(first, found.count, one, blank(finish, own))
