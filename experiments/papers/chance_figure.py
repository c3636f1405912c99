"""Draw the figure of docs/chance.md again."""

import io
from pathlib import Path

import matplotlib.image
import numpy as np

import jaxflu as jf

FIGURES = Path(__file__).resolve().parents[2] / "docs" / "figures"

if __name__ == "__main__":
    runs = jf.simulate(jf.load("care-home"), {"antivirals": 0.2}, runs=2000, seed=1)
    images = []
    for name in ("I", "infections"):
        image = io.BytesIO()
        runs.plot(name).savefig(image, dpi=80)
        image.seek(0)
        images.append(matplotlib.image.imread(image))
    matplotlib.image.imsave(FIGURES / "chance.png", np.hstack(images))
