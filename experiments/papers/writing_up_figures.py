"""Draw the figures of docs/writing-up.md again, from the examples on that page."""

import re
from pathlib import Path

import jaxflu as jf
from jaxflu.model.file import loads

DOCS = Path(__file__).resolve().parents[2] / "docs"

if __name__ == "__main__":
    jf.load("swine-quarantine").plot().savefig(DOCS / "figures" / "diagram.png", dpi=100)
    (text,) = re.findall(r"```toml\n(.*?)```", (DOCS / "writing-up.md").read_text("utf-8"), re.S)
    front = jf.tradeoff(loads(text), ["infections", "days"])
    front.plot().savefig(DOCS / "figures" / "front.png", dpi=90)
