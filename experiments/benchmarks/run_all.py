"""Run every benchmark, each in a process of its own. Use an otherwise idle machine."""

import os
import subprocess
import sys
from pathlib import Path

NAMES = (
    *("solve", "generated_c", "startup", "sweep", "simulate_sweep", "sweep_scale", "within_jax"),
    *("middle", "policies", "rules", "replan", "chance", "tradeoff", "analyze_large", "national"),
    *("scaling", "age_groups", "fit", "posterior", "places", "optima", "robustness"),
)

if __name__ == "__main__":
    # A first call must include its compilation.
    os.environ["JAXFLU_CACHE"] = ""
    for name in NAMES:
        subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], check=True)
