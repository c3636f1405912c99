"""Run the examples of the README and the manual, page by page, in an empty folder."""

import re
import shlex
from pathlib import Path

import pytest

import jaxflu as jf

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:Save this as `(\S+)`.*?)?^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch, jaxflu_command):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text("utf-8"), {}
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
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
