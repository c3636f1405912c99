"""Run the examples of the README and the manual, page by page, in an empty folder."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxflu as jf

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:Save this as `(\S+)`.*?)?^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (path, anchor)


def write_the_tutorials_files():
    """An invented season, in the layout of the CDC's file."""
    shutil.copy(ROOT / "experiments" / "calibration" / "state-season.toml", ".")
    dates = pd.date_range("2024-10-12", periods=30, freq="7D")
    means = 15 + 2500 / np.cosh((np.arange(30) - 18) / 4) ** 2
    counts = np.random.default_rng(0).negative_binomial(50, 50 / (50 + means))
    table = pd.DataFrame({"date": dates, "location": "26", "location_name": "Michigan"})
    table.assign(value=counts, weekly_rate=counts / 100)[::-1].to_csv(
        "target-hospital-admissions.csv", index=False
    )


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, jaxflu_command):
    monkeypatch.chdir(tmp_path)
    write_the_tutorials_files()
    text, names = page.read_text("utf-8"), {}
    for file_name, language, code in BLOCK.findall(text):
        if file_name:
            Path(file_name).write_text(code, "utf-8")
        elif language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "sh" and page.name == "tutorial.md":
            for line in code.splitlines():
                assert jaxflu_command(*shlex.split(line)[1:])[0] == 0, line


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert [name for name in jf.__all__ if f"`{name}" not in reference] == []
