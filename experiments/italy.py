"""Where to send COVID-19 vaccine among Italy's 107 provinces: 963 compartments, 9,523 doses.

    python experiments/italy.py ITALY.npz [SCENARIO ...]

The model is that of Lemaitre, Pasetto, Zanon, Bertuzzo, Mari, Miccoli, Casagrandi, Gatto and
Rinaldo (2022), "Optimal control of the spatial allocation of COVID-19 vaccines: Italy as a case
study", PLoS Computational Biology. Its inputs are in the authors' repository,
jcblemai/COVID-19_italy-vaccination-oc at cb727f6. They have no licence, so they are not included.
Gather them in one NumPy file, with these arrays for 107 provinces, 89 steps and 16 scenarios:

    population, mobile, beta_ratio   107        people; the share who commute; relative transmission
    x0                               9, 107     S, E, P, I, A, Q, H, R and V at the start
    destinations                     107, 107   the shares of each row's commuters
    activity                         89, 107    mobility, relative to normal
    course                           2, 89      a factor on transmission: pessimistic, optimistic
    scenario_course                  16         the row of `course`
    scenario_weekly                  16         doses delivered each week
    scenario_monthly                 16         doses that can be given in 30 days
    betaP0, r, and those in RATES               single numbers

jaxflu solves the model with doses given evenly through each step. The authors give them all as the
step starts, so the doses that are found are also run in that scheme, to compare with their optimum.
"""

import argparse
import time
from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

import jaxflu as jf

STEPS = 89
DAYS_A_STEP = 90 / 89
COMPARTMENTS = "SEPIAQHRV"
OFFERED_VACCINE = "SEPAR"
RATES = (
    *("epsilonA", "epsilonI", "deltaE", "deltaP", "sigma", "eta", "zeta"),
    *("gammaI", "gammaA", "gammaQ", "gammaH", "alphaH"),
)
# From, to, and the rate a day for each person.
PROGRESSION = {
    "incubation": ("E", "P", "deltaE"),
    "onset": ("P", "I", "sigma*deltaP"),
    "silent_onset": ("P", "A", "(1 - sigma)*deltaP"),
    "quarantine": ("I", "Q", "zeta*eta"),
    "admission": ("I", "H", "(1 - zeta)*eta"),
    "death": ("H", None, "alphaH"),
    **{f"recovery_{name}": (name, "R", f"gamma{name}") for name in "IAQH"},
}
# Infections in the authors' own scheme, and the seconds that their logs show, on their cluster.
PUBLISHED = {6: (3_817_448, 29_340), 7: (978_319, 13_183)}


def forces(v: SimpleNamespace) -> tuple[jax.Array, jax.Array]:
    """The force of infection at home, and that on the province's commuters elsewhere."""
    today = jnp.clip(jnp.floor(v.t), 0, STEPS - 1).astype(int)
    beta, draw = jnp.asarray(v.beta)[today], jnp.asarray(v.draw)[today]
    staying = 1 - v.routes @ draw
    about = v.S + v.E + v.P + v.A + v.R + v.V
    unaware, ill = beta * (v.P + v.epsilonA * v.A), beta * v.epsilonI * v.I
    visited = (draw * (unaware @ v.routes) + ill) / (draw * (about @ v.routes) + v.I)
    at_home = staying * (staying * unaware + ill) / (staying * about + v.I)
    return at_home, v.routes @ (draw * visited)


def force(v: SimpleNamespace) -> jax.Array:
    return jnp.add(*forces(v))


def model(data: Mapping[str, np.ndarray], scenario: int) -> jf.Problem:
    people, course = data["population"], data["course"][data["scenario_course"][scenario]]
    capacity = data["scenario_monthly"][scenario] / 30 * people / people.sum()
    flows = {"infection": jf.Flow("S", "E", "h*force*S", infection=True)}
    for name, (source, to, rate) in PROGRESSION.items():
        flows[name] = jf.Flow(source, to, f"h*{rate}*{source}")
    for name in OFFERED_VACCINE:
        flows[f"vaccination_{name}"] = jf.Flow(name, "V", f"doses*{name}/offered")
    return jf.Problem(
        title="COVID-19 vaccine for 107 Italian provinces",
        source="Lemaitre et al. (2022), PLoS Computational Biology",
        horizon=STEPS,
        intervals=STEPS,
        initial=dict(zip(COMPARTMENTS, data["x0"], strict=True)),
        parameters={name: float(data[name]) for name in RATES}
        | {
            "h": DAYS_A_STEP,
            "beta": data["betaP0"] * data["beta_ratio"] * data["activity"] * course[:, None],
            "draw": data["r"] * data["mobile"] * data["activity"],
            "routes": data["destinations"] * (1 - np.eye(len(people))),
            "weekly": float(data["scenario_weekly"][scenario]),
            "capacity": capacity,
        },
        controls={"doses": [np.zeros(len(people)), "capacity"]},
        definitions={"offered": " + ".join(OFFERED_VACCINE), "force": force},
        flows=flows,
        minimize="integral(sum(infection))",
        constraints={"stock": "sum(V) <= weekly*(floor(t/7) + 1)"},
    )


def in_the_authors_scheme(problem: jf.Problem, doses: jax.Array) -> float:
    """Infections if a step's doses are given as it starts, with the force on commuters held from
    just before, and 50 RK4 steps in each."""
    p = SimpleNamespace(**problem.parameters)

    def forces_at(t: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        named = dict(zip(COMPARTMENTS, y, strict=False))
        return forces(SimpleNamespace(**problem.parameters, **named, t=t))

    def step(y: jax.Array, inputs: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        t, given = inputs
        away = forces_at(t, y)[1]
        offered = np.array([COMPARTMENTS.index(name) for name in OFFERED_VACCINE])
        y = y.at[offered].multiply(1 - given / y[offered].sum(axis=0))
        y = y.at[COMPARTMENTS.index("V")].add(given)

        def change(y: jax.Array) -> jax.Array:
            S, E, P, I, A, Q, H = y[:7]
            new = (forces_at(t, y)[0] + away) * S
            return DAYS_A_STEP * jnp.stack(
                [
                    -new,
                    new - p.deltaE * E,
                    p.deltaE * E - p.deltaP * P,
                    p.sigma * p.deltaP * P - (p.eta + p.gammaI) * I,
                    (1 - p.sigma) * p.deltaP * P - p.gammaA * A,
                    p.zeta * p.eta * I - p.gammaQ * Q,
                    (1 - p.zeta) * p.eta * I - (p.gammaH + p.alphaH) * H,
                    p.gammaI * I + p.gammaA * A + p.gammaQ * Q + p.gammaH * H,
                    0 * new,
                    new,
                ]
            )

        def rk4(_: int, y: jax.Array) -> jax.Array:
            k1 = change(y)
            k2 = change(y + k1 / 100)
            k3 = change(y + k2 / 100)
            return y + (k1 + 2 * k2 + 2 * k3 + change(y + k3 / 50)) / 300

        return jax.lax.fori_loop(0, 50, rk4, y), None

    # The last row counts the infections.
    start = jnp.stack([*problem.initial.values(), 0 * problem.initial["S"]])
    return float(jax.lax.scan(step, start, (jnp.arange(STEPS), doses[:STEPS]))[0][-1].sum())


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="the NumPy file of the authors' inputs")
    parser.add_argument("scenarios", type=int, nargs="*", help="from 0 to 15; by default all")
    arguments = parser.parse_args()
    if not arguments.data.is_file():
        parser.error(f"there is no file {arguments.data}")
    data = dict(np.load(arguments.data))
    every = range(len(data["scenario_weekly"]))
    if not set(arguments.scenarios) <= set(every):
        parser.error(f"the scenarios are numbered from 0 to {every[-1]}")

    print("Only the first scenario's time includes compilation.\n")
    print(
        "| scenario | status | iterations | s | infections | in the authors' scheme | published |"
    )
    print("|---|---|---|---|---|---|---|")
    for scenario in arguments.scenarios or every:
        began = time.perf_counter()
        problem = model(data, scenario)
        solution = jax.block_until_ready(jf.solve(problem))
        seconds = time.perf_counter() - began
        theirs = in_the_authors_scheme(problem, jnp.asarray(solution.controls["doses"]))
        published = "{:,} in {:,} s".format(*PUBLISHED[scenario]) if scenario in PUBLISHED else ""
        print(
            f"| {scenario} | {solution.status} | {solution.iterations} | {seconds:.0f} "
            f"| {solution.objective:,.0f} | {theirs:,.0f} | {published} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
