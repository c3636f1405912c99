"""Time `jaxflu analyze` on 224 compartments, with an empty cache: until R0, and until the end.

The model has two viruses, four places and four ages, in seven compartments and stages. Its numbers
are invented. Run it as `python experiments/benchmarks/analyze_large.py`.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxflu as jf


def model(waning: float) -> jf.Problem:
    def over(values: object, *axes: str) -> dict[str, object]:
        return {"values": values, "axes": list(axes)}

    return jf.Problem(
        horizon=200,
        infected=["E", "I"],
        groups={"virus": ["H1", "H3"], "age": list("abcd"), "place": list("wxyz")},
        initial={"S": "people*living - I", "E": "0*I", "I": "seeded*people*living", "R": "0*I"},
        parameters={
            "seeded": [1e-5, 2e-5],
            "fitness": [1, 0.9],
            "people": over([4e6, 1e7, 3e7, 1e7], "age"),
            "living": over([0.1, 0.2, 0.3, 0.4], "place"),
            "C": over(np.random.default_rng(0).uniform(0.5, 4, (4, 4)), "age", "age"),
            "M": over(0.9 * np.eye(4) + 0.025, "place", "place"),
            "R0": 1.5,
            "q": {"r0": "R0"},
            "waning": waning,
        },
        definitions={"force": "q*fitness*(M @ (C @ (I/(people*living))))"},
        flows={
            "infection": jf.Flow("S", "E", "force*S", infection=True),
            "onset": jf.Flow("E", "I", "E/1.5", stages=2),
            "recovery": jf.Flow("I", "R", "I/2.5", stages=3),
            "loss": jf.Flow("R", "S", "waning*R"),
        },
    )


def main() -> None:
    for waning in (0.0, 0.005):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "model.toml"
            model(waning).save(path)
            command = [sys.executable, "-m", "jaxflu", "analyze", str(path)]
            settings = os.environ | {"JAXFLU_CACHE": str(Path(folder) / "cache")}
            began = time.monotonic()
            before = os.times()
            with subprocess.Popen(command, env=settings, stdout=subprocess.PIPE, text=True) as run:
                for line in run.stdout or ():
                    if line.startswith("R0 ="):
                        print(f"waning {waning}: R0 after {time.monotonic() - began:.1f} s")
            used = sum(os.times()[2:4]) - sum(before[2:4])
            print(f"  ended after {time.monotonic() - began:.1f} s, and {used:.1f} CPU seconds")


if __name__ == "__main__":
    main()
