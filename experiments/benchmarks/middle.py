"""Models of middle size: the first answer in a new process with no cache, and a repeat.

python middle.py                    the four files, and both families at some sizes
python middle.py ages=7 named=33    those sizes only

The smaller files are also solved by the faster of IPOPT and fatrop, after it has been built.
"""

import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

from harness import path_of, print_table, timed, tuned_peer
from middle_models import by_age, written_out

import jaxflu as jf
from jaxflu.model.file import loads

FAMILIES = {"ages": by_age, "named": written_out}
SOLVERS = ("ipopt", "fatrop")
FILES = ("viruses-4", "ages-4", "stages-29", "ages-16")
# The peer takes minutes on the largest.
WITH_PEER = FILES[:3]
# On each side of every size at which the plan changes.
SIZES = (
    *(f"ages={count}" for count in (2, 3, 11, 12, 18, 19, 39, 40)),
    *(f"named={count}" for count in (2, 13, 14, 60)),
)


def measure(name: str) -> tuple[object, ...]:
    family, _, size = name.partition("=")
    problem = loads(FAMILIES[family](int(size))) if size else jf.load(path_of(f"middle/{name}"))
    first, solution = timed(lambda: jf.solve(problem))
    again = timed(lambda: jf.solve(problem))[0]
    peer = ("", "")
    if name in WITH_PEER:
        optimum = float(solution.objective)
        seconds = min(tuned_peer(f"middle/{name}", each, optimum)[0] for each in SOLVERS)
        peer = f"{seconds:.2g}", f"{seconds / again:.2g}"
    how = f"{solution.method}, {solution.execution['backend']}"
    objective = f"{solution.objective:.7g}" if solution.converged else "not converged"
    return f"`{name}`", how, objective, f"{first:.1f}", f"{again:.2g}", *peer


def main() -> None:
    os.environ["JAXFLU_CACHE"] = ""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        header = (
            "problem",
            "method and backend",
            "objective",
            "first, s",
            "again, s",
            "peer, s",
            "ratio",
        )
        print_table(header, pool.map(measure, sys.argv[1:] or (*FILES, *SIZES)))


if __name__ == "__main__":
    main()
