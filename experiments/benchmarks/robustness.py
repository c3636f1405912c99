"""How many of 1,000 random scenarios converge, and whether IPOPT finds anything better."""

import warnings

import numpy as np
from harness import PAPERS, path_of, scaled_scenarios
from peer import Peer

import jaxflu as jf

COUNT, SAMPLE = 1000, 20


def main() -> None:
    warnings.simplefilter("ignore", jf.JaxfluWarning)
    print(f"\n{'':22}{'converged':>10}{'refined':>9}{'by direct':>11}{'worst beside IPOPT':>20}")
    for name in (*PAPERS, "lockdown-budget", "age-vaccination"):
        problem = jf.load(name)
        values = scaled_scenarios(problem, COUNT)
        rows = [{key: column[i] for key, column in values.items()} for i in range(COUNT)]
        solutions = [jf.solve(problem.set(row)) for row in rows]
        counts = (
            sum(bool(solution.converged) for solution in solutions),
            sum(int(solution.substeps) > 1 for solution in solutions),
            sum(solution.method == "direct" for solution in solutions),
        )
        # The peer varies single numbers only.
        peer = Peer(path_of(name), "ipopt")
        sample = [{key: float(row[key]) for key in peer.defaults} for row in rows[:SAMPLE]]
        excess = [
            float(jf.solve(problem.set(row)).objective) / peer.solve(row) - 1 for row in sample
        ]
        print(
            f"{name:22}{counts[0]:10}{counts[1]:9}{counts[2]:11}{np.nanmax(excess):+20.1e}"
            f"  (IPOPT solved {np.isfinite(excess).sum()} of {SAMPLE})"
        )


if __name__ == "__main__":
    main()
