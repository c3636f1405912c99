"""Twenty points of a front: the time after compilation, and the agreement with IPOPT.

IPOPT minimises the first outcome, with the second limited to its value at each point.

    python tradeoff.py [PROBLEM ...]
"""

import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import tomli_w
from harness import median_seconds, path_of, print_table
from peer import Peer

import jaxflu as jf

# For each problem, the formulas of its two outcomes.
OUTCOMES = {
    "lockdown-budget": ("integral(infection)", "integral(u)"),
    "suppress-or-mitigate": ("integral(infection)", "integral(u^2)"),
    "swine-quarantine": ("integral(infection)", "integral((c1*u1^2 + c2*u2^2)/2)"),
    "imperfect-vaccine": (
        "integral(flu_death_I + flu_death_T)",
        "integral((C1*u1^2 + C2*u2^2 + C3*u3^2 + C4*u4^2)/2)",
    ),
}


def measured(name: str, folder: Path) -> list[str]:
    harm, cost = OUTCOMES[name]
    keys = tomllib.loads(path_of(name).read_text("utf-8"))
    # The peer takes numbers as initial values.
    initial = {key: float(value) for key, value in jf.load(path_of(name)).initial.items()}
    keys |= {"initial": initial, "constraints": {}, "outcomes": {"harm": harm, "cost": cost}}
    problem = jf.Problem(**keys)
    result = jf.tradeoff(problem, ["harm", "cost"])
    seconds = median_seconds(lambda: jf.tradeoff(problem, ["harm", "cost"]).converged, 5)

    keys |= {"minimize": harm, "constraints": {"budget": f"{cost} <= allowed"}}
    keys["parameters"] |= {"allowed": 1.0}
    (folder / "peer.toml").write_text(tomli_w.dumps(keys), "utf-8")
    peer = Peer(folder / "peer.toml", "ipopt")
    errors = []
    for point in result.front[1:]:
        found = [peer.solve({"allowed": point["cost"]}, share) for share in (0.1, 0.6)]
        least = min(filter(np.isfinite, found), default=np.nan)
        errors.append(point["harm"] / least - 1)
        print(f"{point['cost']:.6g}: {point['harm']:.6g}, IPOPT {least:.6g}", file=sys.stderr)
    worst = f"{np.nanmin(errors):+.1e} to {np.nanmax(errors):+.1e}"
    return [name, result.status, f"{seconds:.2f}", worst, str(np.isnan(errors).sum())]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        header = ["problem", "status", "seconds", "difference from IPOPT", "IPOPT failed"]
        print_table(header, (measured(name, Path(scratch)) for name in sys.argv[1:] or OUTCOMES))
