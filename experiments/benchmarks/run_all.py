"""Run every benchmark, each in a process of its own. Use an otherwise idle machine."""

import subprocess
import sys
from pathlib import Path

NAMES = ("solve", "startup", "sweep", "sweep_scale", "fit", "age_groups", "robustness")

if __name__ == "__main__":
    for name in NAMES:
        subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], check=True)
