"""One vaccination problem with 10 to 10,000 compartments, by jaxflu and by CasADi with IPOPT.

    python scaling.py [--sizes 10 100 1000 10000] [--limit SECONDS]

Places lie on a ring, each with five compartments, and share a daily supply. Only neighbours mix,
so one evaluation of the model costs in proportion to its size, and IPOPT's matrices are sparse.
Each solve has a process of its own, which is ended at the limit. Times include compilation, or
building the solver. Once IPOPT has failed at one size it is not given the larger ones.
"""

import argparse
import json
import resource
import subprocess
import sys
import time

import numpy as np

HORIZON, INTERVALS = 182, 26
BETA, AWAY, EFFICACY, FASTEST = 0.5, 0.1, 0.5, 0.02
# Doses a day for each person.
SUPPLY = 0.003
# A third of the RK4 steps that jaxflu takes, which changes the optimum by less than 1e-3.
PEER_SUBSTEPS = 4


def places(compartments: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each place's people, first cases, and risk of admission."""
    random, count = np.random.default_rng(0), compartments // 5
    people = 10 ** random.uniform(5, 7, count)
    return people, people * 10 ** random.uniform(-6, -4, count), random.uniform(0.002, 0.02, count)


def by_jaxflu(compartments: int) -> dict[str, float]:
    import jax.numpy as jnp
    from harness import median_seconds, timed

    import jaxflu as jf

    people, cases, risk = places(compartments)
    none = np.zeros(len(people))
    problem = jf.Problem(
        horizon=HORIZON,
        intervals=INTERVALS,
        initial={"S": people - cases, "V": none, "E": none, "I": cases, "H": none},
        parameters={"N": people, "risk": risk, "supply": SUPPLY * people.sum()},
        controls={"u": [none, none + FASTEST]},
        definitions={
            "here": "I/N",
            "near": lambda v: (jnp.roll(v.here, 1) + jnp.roll(v.here, -1)) / 2,
            "force": f"{BETA}*({1 - AWAY}*here + {AWAY}*near)",
        },
        flows={
            "infection": jf.Flow("S", "E", "force*S", infection=True),
            "breakthrough": jf.Flow("V", "E", f"{1 - EFFICACY}*force*V", infection=True),
            "vaccination": jf.Flow("S", "V", "u*S"),
            "onset": jf.Flow("E", "I", "E/2"),
            "recovery": jf.Flow("I", rate="I/3"),
        },
        equations={"H": "risk*recovery"},
        minimize="final(sum(H))",
        constraints={"doses": "sum(vaccination) <= supply"},
    )
    seconds, solution = timed(lambda: jf.solve(problem, method="gradient"))
    memory = peak_gigabytes()
    again = timed(lambda: jf.solve(problem, method="gradient"))[0]
    timed(lambda: jf.simulate(problem))
    return {
        "objective": float(solution.objective) if solution.converged else np.nan,
        "seconds": seconds,
        "gigabytes": memory,
        "again": again,
        "iterations": int(solution.iterations),
        "simulation": median_seconds(lambda: jf.simulate(problem), 5),
    }


def by_ipopt(compartments: int) -> dict[str, float]:
    """Multiple shooting at every step, in shares of each place's people, from a rollout."""
    import casadi as ca

    began = time.perf_counter()
    people, cases, risk = places(compartments)
    count, steps = len(people), INTERVALS * PEER_SUBSTEPS
    x, u, h = ca.SX.sym("x", 5 * count), ca.SX.sym("u", count), HORIZON / steps
    S, V, E, I, _ = ca.vertsplit(x, count)
    left, right = (np.roll(np.arange(count), way).tolist() for way in (1, -1))
    force = BETA * ((1 - AWAY) * I + AWAY * (I[left] + I[right]) / 2)
    escaped = (1 - EFFICACY) * force * V
    rates = (-force * S - u * S, u * S - escaped, force * S + escaped - E / 2, E / 2 - I / 3)
    field = ca.Function("field", [x, u], [ca.vertcat(*rates, risk * I / 3)])
    k1 = field(x, u)
    k2 = field(x + h / 2 * k1, u)
    k3 = field(x + h / 2 * k2, u)
    step = ca.Function("step", [x, u], [x + h / 6 * (k1 + 2 * k2 + 2 * k3 + field(x + h * k3, u))])

    none = np.zeros(count)
    x0 = np.concatenate([1 - cases / people, none, none, cases / people, none])
    start = np.full((count, INTERVALS), FASTEST / 10)
    course = step.mapaccum(steps)(x0, np.repeat(start, PEER_SUBSTEPS, axis=1)).full()
    scale = course.max(axis=1, keepdims=True)
    first_cost = people @ course[4 * count :, -1]

    scaled, controls = ca.MX.sym("x", 5 * count, steps), ca.MX.sym("u", count, INTERVALS)
    after = scaled * ca.repmat(scale, 1, steps)
    before = ca.horzcat(x0, after[:, :-1])
    held = FASTEST * controls[:, np.repeat(np.arange(INTERVALS), PEER_SUBSTEPS).tolist()]
    defects = ca.vec(step.map(steps)(before, held) / ca.repmat(scale, 1, steps) - scaled)
    # The susceptible only dwindle, so the supply is tightest as each interval opens.
    opening = (held * before[:count, :])[:, ::PEER_SUBSTEPS]
    doses = opening.T @ (people / (SUPPLY * people.sum()))
    programme = {
        "x": ca.veccat(scaled, controls),
        "f": 100 * ca.dot(people, after[4 * count :, -1]) / first_cost,
        "g": ca.vertcat(defects, doses - 1),
    }
    options = {"print_level": 0, "sb": "yes", "tol": 1e-6, "mu_strategy": "adaptive"}
    solver = ca.nlpsol("peer", "ipopt", programme, {"print_time": False, "ipopt": options})
    found = solver(
        x0=ca.veccat(course / scale, start / FASTEST),
        lbx=np.r_[np.full(scaled.numel(), -np.inf), np.zeros(controls.numel())],
        ubx=np.r_[np.full(scaled.numel(), np.inf), np.ones(controls.numel())],
        lbg=np.r_[np.zeros(defects.numel()), np.full(INTERVALS, -np.inf)],
        ubg=0,
    )
    return {
        "objective": float(found["f"]) * first_cost / 100 if solver.stats()["success"] else np.nan,
        "seconds": time.perf_counter() - began,
        "gigabytes": peak_gigabytes(),
    }


def peak_gigabytes() -> float:
    """Of this process. It is not in the harness, which would load JAX into the peer's."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 2 ** (30 if sys.platform == "darwin" else 20)


SOLVERS = {"jaxflu": by_jaxflu, "ipopt": by_ipopt}


def measured(solver: str, compartments: int, limit: float) -> dict[str, float] | str:
    """The figures, or why there are none."""
    command = [sys.executable, __file__, "--only", solver, "--sizes", str(compartments)]
    try:
        ended = subprocess.run(command, stdout=subprocess.PIPE, timeout=limit, check=True)
    except subprocess.TimeoutExpired:
        return f"no answer in {limit:g} s"
    except subprocess.CalledProcessError as error:
        return f"ended with code {error.returncode}"
    figures = json.loads(ended.stdout.splitlines()[-1])
    return figures if np.isfinite(figures["objective"]) else "did not converge"


def cells(found: dict[str, float] | str) -> str:
    if isinstance(found, str):
        return f"{found} | |"
    return f"{found['objective']:,.6g} | {found['seconds']:.1f} | {found['gigabytes']:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 100, 1000, 10_000])
    parser.add_argument("--limit", type=float, default=600, help="seconds for each process")
    parser.add_argument("--only", choices=SOLVERS, help="solve in this process, and print JSON")
    arguments = parser.parse_args()
    if any(size < 5 or size % 5 for size in arguments.sizes):
        parser.error("each size must be a multiple of 5")
    if arguments.only:
        for size in arguments.sizes:
            print(json.dumps(SOLVERS[arguments.only](size)))
        return

    print("\n| compartments | jaxflu: optimum | s | GB | IPOPT: optimum | s | GB |")
    print("|---|---|---|---|---|---|---|")
    ours, peer_goes_on = {}, True
    for size in sorted(arguments.sizes):
        ours[size] = measured("jaxflu", size, arguments.limit)
        theirs = measured("ipopt", size, arguments.limit) if peer_goes_on else "not tried"
        peer_goes_on = not isinstance(theirs, str)
        print(f"| {size:,} | {cells(ours[size])} | {cells(theirs)} |", flush=True)

    print("\n| compartments | compiled solve, s | iterations | ms each | ms to simulate | ratio |")
    print("|---|---|---|---|---|---|")
    for size, found in ours.items():
        if not isinstance(found, str):
            each, simulation = found["again"] / found["iterations"], found["simulation"]
            print(
                f"| {size:,} | {found['again']:.2f} | {found['iterations']} | {1e3 * each:.2f} "
                f"| {1e3 * simulation:.2f} | {each / simulation:.1f} |"
            )


if __name__ == "__main__":
    main()
