"""Whether "converged" can be trusted: random models against IPOPT and SciPy.

    python robustness.py                     # 31 structures with 10 sets of values each
    python robustness.py --structures 3 7    # only these
    python robustness.py --awkward           # 30 with jumps, events, delays, peaks and the like
    python robustness.py --folder DIR        # keep results there, and resume from them
    python robustness.py --patience 60       # leave a structure once a problem takes so long
    python robustness.py --ipopt-later       # leave IPOPT, which is slowest, to a resumed run
    python robustness.py --built-in          # 1,000 scenarios of each built-in problem instead

An answer is wrong if it is called converged, and its objective differs from SciPy's integration
of its policy, it breaks a limit there, or IPOPT's policy on the same intervals is 0.1% better.
So it is if a shadow price, or the objective's gradient, disagrees with differences of solves.
"""

import argparse
import hashlib
import json
import multiprocessing
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import diffrax
import jax
import numpy as np
from harness import PAPERS, ROOT, path_of, print_table, scaled_scenarios
from peer import Peer

import jaxflu as jf

sys.path.insert(0, str(ROOT / "tests"))
import random_models as models  # noqa: E402
from awkward_models import awkward_model  # noqa: E402
from collocation import Collocation  # noqa: E402

SCENARIOS, SAMPLE = 1000, 20
INTEGRATION_TOLERANCE, OPTIMUM_TOLERANCE = 1e-5, 1e-3
# Structures from this number on are the awkward ones.
FIRST_AWKWARD, AWKWARD = 100, 30
# A slope may be off by this share, or by this share of the objective for its value's whole size.
SLOPE_TOLERANCE, FLAT = 1e-2, 1e-4
# The gradient method may never reach so tight a tolerance.
CLOSELY = {"tolerance": 1e-8, "max_iterations": 3000}
Row = dict[str, Any]


def structure(seed: int) -> models.Model:
    return models.random_model(seed) if seed < FIRST_AWKWARD else awkward_model(seed)


def best_of_ipopt(peer: Collocation, values: models.Values) -> Row:
    """The best of a few starts whose policy keeps the limits under SciPy's integration."""
    model, ramp = peer.model, np.linspace(0.95, 0.05, peer.model.intervals)
    starts = (np.full_like(ramp, 0.05), np.full_like(ramp, 0.9), ramp)
    # IPOPT takes seconds on the awkward models.
    starts = starts[:2] if model.is_awkward else starts
    found = [answer for start in starts if (answer := peer.solve(values, start))]
    for _, policy in sorted(found, key=lambda answer: answer[0]):
        run = models.integrate(model, values, policy)
        if models.keeps_limits(model, run):
            return {"solved": True, "objective": run.objective, "policy": policy.tolist()}
    return {"solved": bool(found), "objective": None}


def judged(model: models.Model, problem: jf.Problem, values: models.Values) -> Row:
    """The verdict on a solve by SciPy and by differences."""
    try:
        start = time.process_time()
        solution = jf.solve(problem.set(values))
        seconds = time.process_time() - start
    except jf.InputError as error:
        return {"verdict": "refused", "why": str(error)}
    except Exception:
        return {"verdict": "raised", "why": traceback.format_exc()}
    objective = float(solution.objective)
    row = {"objective": objective, "method": solution.method, "substeps": int(solution.substeps)}
    if not solution.converged:
        return row | {"verdict": "not converged", "why": solution.status}
    run = models.integrate(model, values, models.policy_of(model, solution))
    row["error"], faults = abs(objective / run.objective - 1) if objective else run.objective, []
    if not abs(row["error"]) <= INTEGRATION_TOLERANCE:
        faults.append(f"its policy gives {run.objective:.8g}, not {objective:.8g}")
    if not models.keeps_limits(model, run):
        faults.append(f"it breaks a limit: {run.violations}")
    row["by SciPy"] = run.objective
    # IPOPT stays inside the bounds, so it misses an optimum of zero by a little.
    row["least size"] = 1e-6 * values["W"] * values["horizon"]
    row["solve seconds"] = seconds
    slopes = slopes_of(model, problem.set(values), solution)
    row["slopes"] = int(np.isfinite(list(slopes.values())).sum())
    row["undefined slopes"] = len(slopes) - row["slopes"]
    for name, slope in slopes.items():
        compared = name, slope, row["least size"]
        if fault := disagreement(problem.set(values), solution, *compared):
            # A difference also holds the change in the steps' error, which finer ones lessen.
            finer = nearby(problem.set(values), solution, substeps=2 * int(solution.substeps))
            if not finer.converged or disagreement(problem.set(values), finer, *compared):
                faults += fault
    return row | {"verdict": "wrong" if faults else "right", "why": "; ".join(faults)}


def beside_ipopt(model: models.Model, row: Row, peer: Row | None) -> Row:
    """The row with IPOPT's part in its verdict, if that is known."""
    if peer is None:
        return row
    row = row | {"ipopt": peer["solved"]}
    if (best := peer["objective"]) is None or "by SciPy" not in row:
        return row
    size = max(abs(best), row["least size"])
    row["excess"] = (-1 if model.maximize else 1) * (row["by SciPy"] - best) / size
    if row["excess"] <= OPTIMUM_TOLERANCE:
        return row
    fault = f"it is {row['excess']:.2%} worse than IPOPT's {best:.8g}"
    return row | {"verdict": "wrong", "why": "; ".join(filter(None, (row["why"], fault)))}


def nearby(problem: jf.Problem, solution: jf.Solution, **options: Any) -> jf.Solution:
    """The optimum in the solution's own valley, by the same steps."""
    solver = diffrax.Kvaerno3() if "Kvaerno3" in solution.execution["integrator"] else None
    steps = {"method": solution.method, "solver": solver, "substeps": int(solution.substeps)}
    return jf.solve(problem, guess=solution, starts=1, **steps | options)


def slopes_of(model: models.Model, problem: jf.Problem, solution: jf.Solution) -> dict[str, float]:
    """The objective's derivatives: by each limit from its price, and by beta from `jax.grad`."""
    slopes = {
        limit.name: solution.constraints[f"limit_{limit.name}"]["shadow_price"]
        for limit in model.limits
    }
    gradient = jax.grad(lambda beta: nearby(problem.set(beta=beta), solution).objective)
    slopes["beta"] = gradient(problem.parameters["beta"])
    return {name: float(slope) for name, slope in slopes.items()}


def disagreement(
    problem: jf.Problem, solution: jf.Solution, name: str, slope: float, least_size: float
) -> list[str]:
    """A sentence if the slope lies outside the one-sided differences, for each of two steps. An
    objective of zero counts as one of the `least_size`."""
    value, objective = float(problem.parameters[name]), float(solution.objective)
    found = []
    for share in (3e-3, 3e-4) if np.isfinite(slope) else ():
        sides = []
        for step in (-share * value, share * value):
            moved = nearby(problem.set({name: value + step}), solution, **CLOSELY)
            if not moved.converged:
                moved = nearby(problem.set({name: value + step}), solution)
            sides += [(float(moved.objective) - objective) / step] * bool(moved.converged)
        room = SLOPE_TOLERANCE * abs(slope) + FLAT * max(abs(objective), least_size) / abs(value)
        if not sides or min(sides) - room <= slope <= max(sides) + room:
            return []
        found += sides
    return [f"its slope by {name} is {slope:.6g}, and differences give {found}"] * bool(found)


def read(path: Path) -> dict[str, Row]:
    return json.loads(path.read_text()) if path.exists() else {}


def write(path: Path, rows: dict[str, Row]) -> None:
    """In one move, so that a run may be interrupted at any time."""
    path.with_suffix(".part").write_text(json.dumps(rows))
    path.with_suffix(".part").replace(path)


def run_structure(seed: int, draws: int, folder: Path, patience: float) -> None:
    """Judge each draw that has no stored result. Save the problem of each that is not right."""
    warnings.simplefilter("ignore", jf.JaxfluWarning)
    model = structure(seed)
    results = folder / f"results-{seed}.json"
    rows = read(results)
    problem = jf.Problem(**model.keys(models.random_values(model, 0)))
    for draw in (draw for draw in range(draws) if str(draw) not in rows):
        values = models.random_values(model, draw)
        start = time.process_time()
        # The signal ends the process, even within compiled code.
        signal.setitimer(signal.ITIMER_PROF, patience)
        row = judged(model, problem, values)
        signal.setitimer(signal.ITIMER_PROF, 0)
        key = hashlib.sha256(repr(model.keys(values)).encode()).hexdigest()
        rows[str(draw)] = row | {"key": key, "seconds": time.process_time() - start}
        write(results, rows)
        if row["verdict"] != "right":
            problem.set(values).save(folder / f"model-{seed}-{draw}.toml")


def judged_draws(seed: int, draws: int, folder: Path, patience: float) -> dict[str, Row]:
    """The stored rows and as many more as can be had. A `patience` of 0 has no end."""
    path = folder / f"results-{seed}.json"
    while set(map(str, range(draws))) - set(read(path)):
        # A process of its own survives a crash, and frees the compiled code.
        context = multiprocessing.get_context("spawn")
        process = context.Process(target=run_structure, args=(seed, draws, folder, patience))
        process.start()
        process.join()
        if process.exitcode == -signal.SIGPROF:
            break
        if process.exitcode:
            rows = read(path)
            draw = next(draw for draw in map(str, range(draws)) if draw not in rows)
            write(path, rows | {draw: {"verdict": "raised", "why": "the process died"}})
    return {draw: row for draw, row in read(path).items() if int(draw) < draws}


def ask_ipopt(seed: int, rows: dict[str, Row], folder: Path) -> None:
    """Store IPOPT's answer to each of these problems that has none."""
    model = structure(seed)
    answers = folder / f"ipopt-{seed}.json"
    known = read(answers)
    peer = None
    for draw, row in rows.items():
        if "key" in row and row["key"] not in known:
            values = models.random_values(model, int(draw))
            peer = peer or Collocation(model, values)
            known[row["key"]] = best_of_ipopt(peer, values)
            write(answers, known)


def random_structures(
    seeds: list[int], draws: int, folder: Path, patience: float, asks_ipopt: bool
) -> bool:
    """Print the counts, and return whether they meet the aims."""
    rows: list[Row] = []
    for seed in seeds:
        found = judged_draws(seed, draws, folder, patience)
        if asks_ipopt:
            ask_ipopt(seed, found, folder)
        known = read(folder / f"ipopt-{seed}.json")
        found = {
            draw: beside_ipopt(structure(seed), row, known.get(row.get("key")))
            for draw, row in found.items()
        }
        counts = Counter(row["verdict"] for row in found.values())
        print(f"{seed} ({structure(seed).title}): {dict(counts)}", flush=True)
        for draw, row in found.items():
            if row["verdict"] != "right":
                print(f"    draw {draw}: {row['verdict']}: {row['why']}", flush=True)
        rows += found.values()
    counts = Counter(row["verdict"] for row in rows)
    solved = [row["verdict"] in ("right", "wrong") for row in rows if row.get("ipopt")]
    excess, errors = ([row[key] for row in rows if key in row] for key in ("excess", "error"))
    print_table(
        ("random models", "count"),
        [
            ("problems", len(rows)),
            ("left for lack of patience", len(seeds) * draws - len(rows)),
            ("converged and right", counts["right"]),
            ("converged and wrong", counts["wrong"]),
            ("not converged", counts["not converged"]),
            ("refused with an InputError", counts["refused"]),
            ("raised anything else", counts["raised"]),
            ("put to IPOPT", sum("ipopt" in row for row in rows)),
            ("solved by IPOPT", len(solved)),
            ("of those, converged", f"{sum(solved)} ({np.mean(solved):.1%})"),
            ("optima compared with IPOPT's", len(excess)),
            ("more than 0.1% better than IPOPT's", sum(x < -OPTIMUM_TOLERANCE for x in excess)),
            ("slopes compared with differences", sum(row.get("slopes", 0) for row in rows)),
            ("slopes given as NaN", sum(row.get("undefined slopes", 0) for row in rows)),
            ("largest excess over IPOPT's", f"{max(excess, default=np.nan):.1e}"),
            ("largest difference from SciPy", f"{max(errors, default=np.nan):.1e}"),
        ],
    )
    is_whole = sum("ipopt" in row for row in rows) == len(seeds) * draws
    return is_whole and not counts["wrong"] and not counts["raised"] and np.mean(solved) >= 0.98


def built_in(name: str) -> tuple[object, ...]:
    problem = jf.load(name)
    values = scaled_scenarios(problem, SCENARIOS)
    rows = [{key: column[i] for key, column in values.items()} for i in range(SCENARIOS)]
    solutions = [jf.solve(problem.set(row)) for row in rows]
    # The peer varies single numbers only.
    peer = Peer(path_of(name), "ipopt")
    sample = [{key: float(row[key]) for key in peer.defaults} for row in rows[:SAMPLE]]
    excess = [float(jf.solve(problem.set(row)).objective) / peer.solve(row) - 1 for row in sample]
    return (
        f"`{name}`",
        sum(bool(solution.converged) for solution in solutions),
        sum(int(solution.substeps) > 1 for solution in solutions),
        sum(solution.method == "direct" for solution in solutions),
        f"{np.nanmax(excess):+.1e}",
        f"{np.isfinite(excess).sum()} of {SAMPLE}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--structures", type=int, nargs="+", default=range(len(models.SIZES)))
    parser.add_argument("--draws", type=int, default=10, help="sets of values for each structure")
    parser.add_argument("--folder", type=Path, help="for results, and for problems that went wrong")
    parser.add_argument("--again", action="store_true", help="keep only IPOPT's stored answers")
    parser.add_argument("--patience", type=float, default=0, help="CPU seconds for one problem")
    parser.add_argument("--ipopt-later", action="store_true", help="use only its stored answers")
    parser.add_argument("--built-in", action="store_true")
    parser.add_argument("--awkward", action="store_true")
    options = parser.parse_args()
    if options.awkward:
        options.structures = range(FIRST_AWKWARD, FIRST_AWKWARD + AWKWARD)
    if options.built_in:
        warnings.simplefilter("ignore", jf.JaxfluWarning)
        print_table(
            ("problem", "converged", "refined", "by direct", "worst beside IPOPT", "IPOPT solved"),
            map(built_in, (*PAPERS, "lockdown-budget", "age-vaccination")),
        )
        return
    folder = options.folder or Path(tempfile.mkdtemp(prefix="jaxflu-robustness-"))
    folder.mkdir(parents=True, exist_ok=True)
    print(f"Results are kept in {folder}.")
    for seed in options.structures if options.again else ():
        (folder / f"results-{seed}.json").unlink(missing_ok=True)
    seeds = list(options.structures)
    if not random_structures(
        seeds, options.draws, folder, options.patience, not options.ipopt_later
    ):
        raise SystemExit(
            "The aims were missed: all run, none wrong, none raised, and 98% converged."
        )


if __name__ == "__main__":
    main()
