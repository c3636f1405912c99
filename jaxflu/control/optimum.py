"""The best optimum that can be found: search, finish each candidate, and keep the best."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._compat import is_traced, is_transforming
from ..effort import while_compiling
from ..integrate.mesh import fewest_substeps
from ..model.base import replaced
from ..model.problem import Problem, spec_of
from .execution.candidates import (
    Candidates,
    Scenarios,
    attempts,
    better,
    on_intervals,
    reached,
    with_spread,
)
from .execution.memory import require_room
from .execution.programs import call, prepared, prepared_natively, prepared_solve, started_solve
from .execution.size import compiles_soon, is_instant, is_large, is_slow
from .levels.search import best_schedule
from .methods.driver import blank
from .options import Inputs, Plan, no_guess
from .retries import solve_with_retries, with_fewest_steps, with_stable_steps
from .solution import Code, Solved
from .timing import may_have_kinks
from .transcription.program import Unknown

# Spare steps that would serve only derivatives stop here.
_MOST_OPTIONAL_STEPS = 8


def find_optimum(asked: Plan, problem: Problem, inputs: Inputs) -> tuple[Plan, Solved]:
    """The solve, and the plan that it took in the end."""
    # An attempt that fails on the way is no fault of the user's.
    with jax.debug_nans(False):
        plan = with_spare_steps(asked, problem)
        if spec_of(problem).has_levels:
            plan, solved = best_schedule(
                plan,
                problem,
                inputs,
                lambda plan, inputs: _with_retries(asked, plan, problem, inputs),
                lambda plan, inputs: solve_with_retries(asked, plan, problem, inputs),
            )
        elif is_traced(problem, inputs) or (is_transforming() and _captures_tracers(problem)):
            solved = _traced(plan, problem, inputs)
        else:
            plan, solved = _with_retries(asked, plan, problem, inputs)
    return plan, with_spread(solved) if (asked.starts or 1) > 1 else solved


def with_spare_steps(plan: Plan, problem: Problem) -> Plan:
    """With room in each interval for its jumps: counted if the numbers are known, else guessed."""
    spec = spec_of(problem)
    if not (spec.events or spec.lags or spec.may_read_time):
        # Without jumps nothing moves, and a gradient can share the plain solve's program.
        return plan._replace(moving=bool(spec.decisions))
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
    # A stored solve does without the solvers' modules.
    from .execution.kernel import count_jumps

    found = []
    jax.eval_shape(lambda problem: found.append(count_jumps(plan, problem).possible), problem)
    return found[0]


def _captures_tracers(problem: Problem) -> bool:
    from .execution.kernel import captured_tracers

    return bool(captured_tracers(problem))


def searches(plan: Plan, problem: Problem) -> bool:
    return plan.starts > 1 if plan.starts else not is_large(plan, problem)


def _search(
    plan: Plan, problem: Problem, inputs: Inputs, begun: Candidates | None = None
) -> Candidates:
    """With finer steps where a start breaks down. `begun` is the first attempt of a solve's first
    search, which stops if most starts break down, and leaves the steps to the solve."""
    for index, (attempt, last) in enumerate(attempts(plan, problem)):
        found = begun if begun and not index else _search_program(attempt, problem, inputs, last)()
        if not found.broken or (found.blind and begun):
            break
    return found


def _search_program(
    plan: Plan, problem: Problem, inputs: Inputs, last: np.ndarray
) -> Callable[[], Candidates]:
    arguments = plan, problem, inputs, last, Scenarios({}, inputs.used)
    if own := prepared_natively("search.search_row", *arguments):
        return own
    program = _search_by_xla(plan, problem, inputs, last)
    return lambda: jax.tree.map(lambda leaf: np.asarray(leaf)[0], program())


def _search_by_xla(
    plan: Plan, problem: Problem, inputs: Inputs, last: np.ndarray
) -> Callable[[], Candidates]:
    alone = Scenarios({}, inputs.used[None])
    return prepared("search.search", plan, problem, inputs, alone, np.asarray(1), last)


def _begin(plan: Plan, problem: Problem, inputs: Inputs) -> tuple[Candidates, Solved | None]:
    """Search, and also solve from the guess if that is one short program: meanwhile, on another
    core, or afterwards if it takes hardly longer than waking that core would."""
    require_room(plan, problem)
    alone = is_slow(plan, problem) or may_have_kinks(plan, problem)
    arguments = plan._replace(starts=None), problem, inputs
    # The search takes the longer to compile, so it goes first.
    with while_compiling(lambda: is_slow(plan, problem) or prepared_solve(*arguments)):
        search = _search_program(plan, problem, inputs, next(attempts(plan, problem))[1])
    solving = None if alone or is_instant(plan, problem) else started_solve(*arguments)
    found = _search(plan, problem, inputs, search())
    # Where all the starts have met, the one from the guess is among them.
    if not (alone or solving) and (found.distinct > 1 or found.broken):
        solving = prepared_solve(*arguments)
    return found, solving() if solving else None


def _candidate(found: Candidates, index: int | Array, intervals: int) -> Unknown:
    controls, decisions = (leaf[index] for leaf in found.unknown)
    return Unknown(on_intervals(controls, intervals), decisions)


def _with_retries(asked: Plan, plan: Plan, problem: Problem, inputs: Inputs) -> tuple[Plan, Solved]:
    if not (plan.substeps or is_large(plan, problem) or compiles_soon(problem)):
        plan = with_stable_steps(plan, problem)
    if not searches(plan, problem):
        return solve_with_retries(asked, with_fewest_steps(plan, problem, inputs), problem, inputs)
    found, begun = _begin(plan, problem, inputs)
    best = _Best(asked, plan, problem, inputs)
    # Where the search saw nothing, a solve first finds the steps that the model needs.
    own_first = bool(found.blind) or any(np.isfinite(leaf).any() for leaf in inputs.guess)
    own_first |= begun is not None and int(begun.solution._code) == Code.CONVERGED
    if own_first:
        best.finish(inputs.guess, begun)
    else:
        best.finish(_candidate(found, 0, problem.intervals))
    first = best.solved
    if int(first.solution._code) == Code.NOT_FINITE and own_first:
        return best.used, first
    before, after = (each.substeps or fewest_substeps(problem) for each in (plan, best.plan))
    again = bool(found.blind) or after > 2 * before
    found = _search(best.plan, problem, inputs) if again else found
    waiting = np.arange(len(found.merit)) < found.distinct
    if not (own_first or again):
        waiting[0] = False
    elif first.solution.converged:
        waiting &= ~reached(found, first)
    for index in np.flatnonzero(waiting).tolist():
        best.finish(_candidate(found, index, problem.intervals))
    if not best.solved.solution.converged and not own_first and inputs.max_iterations < 0:
        best.finish(no_guess(problem))
    return best.used, best.solved


class _Best:
    """The best of the solves so far, and the plan that it `used`."""

    solved: Solved

    def __init__(self, asked: Plan, plan: Plan, problem: Problem, inputs: Inputs) -> None:
        self.asked, self.problem, self.inputs = asked, problem, inputs
        self.plan = self.used = plan

    def finish(self, guess: Unknown, begun: Solved | None = None) -> None:
        inputs = self.inputs._replace(guess=guess)
        used, solved = solve_with_retries(self.asked, self.plan, self.problem, inputs, begun)
        if solved.solution.converged:
            # The next will need as many steps.
            self.plan = used._replace(method=self.plan.method)
        if hasattr(self, "solved"):
            sign = -1.0 if spec_of(self.problem).maximize else 1.0
            kept = better(_with_rank(self.solved, np.asarray), _with_rank(solved, np.asarray), sign)
            used = used if kept.unknown is solved.unknown else self.used
            solved = _with_rank(kept, jax.device_put)
        self.used, self.solved = used, solved


def _with_rank(solved: Solved, move: Callable[[Array], PyTree]) -> Solved:
    """With what ranks it moved to the host or back. Moving all of it takes as long as a solve."""
    solution = replaced(solved.solution, _optima=move(solved.solution._optima))
    merit, cost_scale = move(solved.merit), move(solved.cost_scale)
    return solved._replace(solution=solution, merit=merit, cost_scale=cost_scale)


def _traced(plan: Plan, problem: Problem, inputs: Inputs) -> Solved:
    """Without retries, since each would be a program of its own."""

    def finish(guess: Unknown) -> Solved:
        return call(
            "kernel.solve_once", plan._replace(starts=None), problem, inputs._replace(guess=guess)
        )

    if not searches(plan, problem):
        return finish(jax.tree.map(jnp.asarray, inputs.guess))
    rows = _search_by_xla(plan, problem, inputs, np.asarray(True))()
    found = jax.tree.map(lambda leaf: leaf[0], rows)
    count = found.distinct + jnp.where(found.blind, 0, found.broken)
    sign = -1.0 if spec_of(problem).maximize else 1.0
    own = jax.tree.map(jnp.asarray, inputs.guess)
    first = jnp.where(jnp.isfinite(own.vector()).any(), -1, 0)

    def one(index: Array, best: Solved) -> Solved:
        guess = _candidate(found, jnp.maximum(index, 0), problem.intervals)
        solved = finish(jax.tree.map(lambda a, b: jnp.where(index < 0, a, b), own, guess))
        earlier = jax.tree.map(lambda a, b: jnp.where(index == first, a, b), solved, best)
        return better(earlier, solved, sign)

    return jax.lax.fori_loop(first, count, one, blank(finish, own))
