"""`kernel.solve_once` as three programs, which `stepwise` calls."""

from typing import NamedTuple

from jaxtyping import Array

from ...model.problem import Problem
from ..methods import driver
from ..options import Inputs, Plan
from ..solution import Solved
from .kernel import concluded, prepared


class Status(NamedTuple):
    over: Array
    iteration: Array
    cost: Array
    residual: Array
    tolerance: Array


def begin(plan: Plan, problem: Problem, inputs: Inputs) -> driver.Run:
    return driver.begin(*prepared(plan, problem, inputs))


def proceed(
    plan: Plan, problem: Problem, inputs: Inputs, run: driver.Run, count: Array
) -> tuple[driver.Run, Status]:
    """At most `count` more iterations."""
    method, model, _, settings = prepared(plan, problem, inputs)
    last = run.steps + count
    run = driver.proceed(method, model, run, settings, lambda run: run.steps >= last)
    found = method.postprocess(model, run.state)
    over = method.terminate(run.state) | (run.steps < last)
    return run, Status(over, found.iterations, found.point.cost, found.residual, settings.tolerance)


def conclude(plan: Plan, problem: Problem, inputs: Inputs, run: driver.Run) -> Solved:
    method, model, _, settings = prepared(plan, problem, inputs)
    return concluded(method, model, run, settings, inputs)
