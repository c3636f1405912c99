"""The report's words, figures and files, as a reader would get them."""

import base64
import json
import re
from html.parser import HTMLParser
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import jaxflu as jf
from jaxflu.model.file import loads
from jaxflu.report import wording
from jaxflu.report.policy import policy_in_words

HOSTILE = (
    """</title></pre><script>alert(1)</script><img src="//x" onerror='y'> {{ 7*7 }} $x$ &lt;"""
)
UNCERTAIN = Path(__file__).parents[1] / "problems" / "uncertain"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.elements = []
        self.sections = {"": ""}
        self.feed(path.read_text("utf-8"))
        self.close()

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))
        if tag == "section":
            self.sections[dict(attributes)["id"]] = ""

    def handle_data(self, text):
        self.sections[list(self.sections)[-1]] += text

    def file(self, name):
        (url,) = (each["href"] for _, each in self.elements if each.get("download") == name)
        return base64.b64decode(url.partition(",")[2]).decode()

    def assert_self_contained(self):
        assert not {"script", "link", "iframe", "object"} & {tag for tag, _ in self.elements}
        for _, attributes in self.elements:
            assert not any(key.startswith("on") for key in attributes)
            assert attributes.get("src", attributes.get("href", "#")).startswith(("data:", "#"))
        assert "url(" not in self.sections[""] and "@import" not in self.sections[""]


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0, "0"),
        (0.25, "0.25"),
        (-1234.56, "−1,235"),
        (108_312_345, "108,300,000"),
        (3e-7, "3×10⁻⁷"),
    ],
)
def test_numbers(value, text):
    assert wording.number(value) == text


def test_a_change_that_is_nearly_complete_is_not_rounded_to_all():
    assert wording.change(17_516, 1.083e8) == "99.984% lower"
    assert wording.change(3, 2) == "50% higher" and wording.change(1, 0) == ""


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (np.zeros(100), "off throughout"),
        (
            np.repeat([0, 0.2, 0.5, 0], [14, 1, 19, 66]),
            "off until day 15, then at its greatest (0.5) until day 34, and then off to the end",
        ),
        (np.linspace(0.4, 0.1, 100), "falling from 0.4 to 0.1 throughout"),
    ],
)
def test_a_policy_in_words(values, words):
    solution = SimpleNamespace(
        problem=jf.load("lockdown-budget"),
        decisions={},
        ts=np.arange(101.0),
        controls={"u": np.append(values, values[-1])},
    )
    assert policy_in_words(solution) == [f"“Share of contacts avoided” (u) is {words}."]


@pytest.mark.slow
def test_the_report_of_a_solve(jaxflu_command, known, tmp_path):
    quoted = json.dumps(HOSTILE)
    replace = {
        '"Lockdown with a budget"': quoted,
        '"Infectious"': quoted,
        "budget =": f"{quoted} =",
    }
    replace |= {"<= 10": "<= allowed", "gamma = 0.25": "gamma = 0.25\nallowed = 5"}
    known("lockdown-budget", replace).save(tmp_path / "p.toml")
    out = tmp_path / "report.html"
    assert (
        jaxflu_command("report", tmp_path / "p.toml", "--set", "allowed=10", "--out", out)[0] == 0
    )
    page = Page(out)
    page.assert_self_contained()
    assert list(page.sections)[1:] == [
        *("question", "answer", "policy", "limits", "model", "checks", "mathematics", "reproduce")
    ]
    assert all(HOSTILE in page.sections[name] for name in ("", "question", "limits", "model"))
    assert "must be at most 10 (allowed)" in page.sections["question"]
    # EpiPolicies: 20 days of the strongest lockdown from about day 14.3.
    assert re.search(r"off until day 14.*\(0\.5\) until day 34", page.sections["answer"])
    assert "it would be 0.7902, so the policy makes it 25% lower" in page.sections["answer"]
    assert any(tag == "mfrac" for tag, _ in page.elements)
    assert f"jaxflu {jf.__version__}" in page.sections["reproduce"]

    again = loads(page.file("problem.toml"))
    assert page.file("problem.toml") in page.sections["reproduce"]
    objective = float(jf.solve(again).objective)
    assert f"objective to {objective:.4g}." in page.sections["answer"]
    gain = objective - float(jf.solve(again.set(allowed=10.1)).objective)
    said = re.search(r"by 1% would lower the objective by about ([\d.]+),", page.sections["limits"])
    assert float(said[1]) == pytest.approx(gain, rel=0.02)

    good = out.read_bytes()
    assert (
        jaxflu_command("report", tmp_path / "p.toml", "--set", "allowed=-1", "--out", out)[0] == 3
    )
    failed = Page(tmp_path / "report-not-converged.html")
    assert out.read_bytes() == good and "Do not act on this report" in failed.sections[""]
    assert "is not met" in failed.sections["limits"] and "FAILED" in failed.sections["checks"]


@pytest.mark.slow
def test_the_report_of_scenarios(jaxflu_command, tmp_path):
    table = UNCERTAIN / "beds.csv"
    words = ("report", UNCERTAIN / "beds.toml", "--scenarios", table, "--starts", 1)
    assert jaxflu_command(*words, "--intervals", 14, "--out", tmp_path)[0] == 0
    page = Page(tmp_path / "report.html")
    page.assert_self_contained()
    assert "5 scenarios, which differ in beta and gamma" in page.sections["question"]
    assert re.search(r"would break beds in \d of the 5", page.sections["policy"])
    assert "--starts 1 --scenarios scenarios.csv" in page.sections["reproduce"]
    rows = [
        np.loadtxt(x.split(), delimiter=",", skiprows=1)
        for x in (page.file("scenarios.csv"), table.read_text())
    ]
    np.testing.assert_array_equal(*rows)


def test_bad_input_writes_nothing(jaxflu_command, tmp_path):
    for words, message in (
        (("--out", tmp_path / "report.pdf"), "not the name of an HTML page"),
        (("--out", tmp_path / "r.html", "--between", "a,b"), "unknown outcome 'a'"),
        (("--out", tmp_path / "r.html", "--risk", "worst"), "no scenarios"),
    ):
        status, _, error = jaxflu_command("report", "lockdown-budget", *words)
        assert status == 2 and message in error
    assert not list(tmp_path.iterdir())
