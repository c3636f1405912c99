"""Solves and simulations under `jit`, `vmap` and `grad`, and warm starts, beside the plain ways to
the same result.

python within_jax.py
"""

import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from harness import median_seconds, print_table, timed

import jaxflu as jf

NAME = "pandemic-mitigation"
VALUES = 256


def first_solve() -> float:
    problem = jf.load(NAME)
    return timed(lambda: jf.solve(problem).objective)[0]


def first_gradient() -> float:
    problem = jf.load(NAME)
    gradient = jax.jit(jax.grad(lambda beta: jf.solve(problem.set(beta=beta)).outcomes["deaths"]))
    return timed(lambda: gradient(problem.parameters["beta"]))[0]


def in_new_process(measure: Callable[[], float]) -> float:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure).result()


def in_turn(
    ours: Callable[[], object], theirs: Callable[[], object], repeats: int = 100
) -> tuple[float, float]:
    """The seconds of each after compilation."""
    rounds = [[median_seconds(each, repeats) for each in (ours, theirs)] for _ in range(10)]
    return tuple(np.median(rounds[1:], axis=0))


def many_solves() -> tuple[float, float]:
    problem = jf.load(NAME)
    betas = problem.parameters["beta"] * np.random.default_rng(0).uniform(0.75, 1.25, VALUES)
    mapped = jax.jit(jax.vmap(lambda beta: jf.solve(problem.set(beta=beta)).objective))
    return in_turn(lambda: mapped(betas), lambda: jf.sweep(problem, {"beta": betas}), repeats=3)


def warm_and_cold(name: str) -> tuple[float, float]:
    problem = jf.load(name)
    optimum = jf.solve(problem)
    return in_turn(lambda: jf.solve(problem, guess=optimum), lambda: jf.solve(problem))


def simulation_gradients() -> tuple[float, float]:
    problem = jf.Problem(
        horizon=100,
        initial={"S": 0.99, "I": 0.01},
        parameters={"beta": 0.5},
        equations={"S": "-beta*S*I", "I": "beta*S*I - 0.25*I"},
    )

    def ours(beta: float) -> jax.Array:
        return jf.simulate(problem.set(beta=beta), tolerance=1e-6).states["I"].sum()

    def plain(beta: float) -> jax.Array:
        def field(t: float, y: jax.Array, _: None) -> jax.Array:
            return jnp.array([-beta * y[0] * y[1], beta * y[0] * y[1] - 0.25 * y[1]])

        run = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            t0=0.0,
            t1=100.0,
            dt0=None,
            y0=jnp.array([0.99, 0.01]),
            saveat=diffrax.SaveAt(ts=np.linspace(0, 100, 301)),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-12),
        )
        return run.ys[:, 1].sum()

    first, second = (jax.jit(jax.grad(each)) for each in (ours, plain))
    np.testing.assert_allclose(first(0.5), second(0.5), rtol=1e-4)
    return in_turn(lambda: first(0.5), lambda: second(0.5))


def main() -> None:
    os.environ["JAXFLU_CACHE"] = ""
    firsts = tuple(map(in_new_process, (first_gradient, first_solve)))
    rows = (
        ("the first `jit(grad(...))` of an outcome", "the first solve", firsts),
        (f"`jit(vmap(solve))` for {VALUES} values", "`sweep`", many_solves()),
        ("the gradient of `simulate` at 1e-6", "plain Diffrax", simulation_gradients()),
        *(
            (f"`{name}` from its own optimum", "a cold solve", warm_and_cold(name))
            for name in (NAME, "lockdown-budget")
        ),
    )
    print_table(
        ("job", "s", "beside", "s", "share"),
        ((job, f"{a:.2g}", other, f"{b:.2g}", f"{a / b:.2g}") for job, other, (a, b) in rows),
    )


if __name__ == "__main__":
    main()
