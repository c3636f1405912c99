"""Draw the figures of the README and the manual into docs/figures/.

Run `python experiments/papers` first: the papers' figures are copied from its output.
`michigan.png` is the overview that the tutorial's commands write from the CDC's file.
"""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

from report import OUTPUT

import jaxflu as jf

ROOT = Path(__file__).resolve().parents[2]
FIGURES = ROOT / "docs" / "figures"
PAPERS = {
    "h1n1-vaccination": "course-A1e06",
    "pandemic-mitigation": "controls-together",
    "swine-quarantine": "optimum",
    "imperfect-vaccine": "compartments",
}


def example(page: str, containing: str) -> dict[str, object]:
    """The names that the page's Python example defines, without its lines that save files."""
    text = (ROOT / page).read_text("utf-8")
    blocks = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    code = next(block for block in blocks if containing in block)
    names: dict[str, object] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, content in re.findall(
            r"Save this as `(\S+)`.*?```toml\n(.*?)```", text, re.DOTALL
        ):
            Path(name).write_text(content, "utf-8")
        exec("import numpy as np, jaxflu as jf\n" + re.sub(r".*savefig.*", "", code), names)
    return names


def main() -> None:
    for paper, figure in PAPERS.items():
        shutil.copyfile(OUTPUT / paper / f"{figure}.png", FIGURES / f"{paper}.png")
    figures = {
        "policy": example("README.md", "policy.png")["solution"].plot(),
        "backward-bifurcation": example("docs/analysis.md", "backward.png")["diagram"].plot("r0"),
        "robust": example("docs/scenarios.md", "robust.png")["solution"].plot(),
        "overview": jf.solve(jf.load("pandemic-mitigation")).plot(),
        "campaigns": jf.solve(jf.load("campaigns")).plot("states"),
        "us-heatmap": jf.solve(jf.load("us-vaccination")).plot("heatmap"),
    }
    for name, figure in figures.items():
        figure.savefig(FIGURES / f"{name}.png", dpi=110)


if __name__ == "__main__":
    main()
