"""The page itself. The template escapes every value, apart from the typeset mathematics."""

import platform
import re
from importlib import metadata
from typing import NamedTuple

import jinja2

from .. import __version__
from ..integrate.fade_out import fade_out_note
from ..model.file import MAX_BYTES
from ..model.problem import spec_of
from ..model.writing import file_text
from ..symbolic.derivation import derive
from ..symbolic.document import as_html
from . import findings, pictures
from .policy import decisions_in_words, policy_in_words
from .study import Study
from .wording import constraint_in_words, named

# Tells a later run that this page is worth keeping.
CONVERGED = '<meta name="jaxflu-converged" content="true">'
_LIBRARIES = ("jax", "jaxlib", "diffrax", "numpy", "scipy", "sympy", "matplotlib")
_MOST_LINES = 200
_MOST_CHARACTERS = 8000


class _File(NamedTuple):
    """A file to show and to download. A long one is folded away."""

    name: str
    text: str
    url: str
    is_long: bool


def page_of(study: Study, command: str, tolerance: float) -> str:
    """`command` reproduces the report from `problem.toml` and `scenarios.csv`."""
    problem = study.problem
    spec = spec_of(problem)
    solution = study.solution
    chosen = study.chosen
    runs = study.runs
    policy = decisions_in_words(problem, chosen.decisions) if chosen else []
    derivation = derive(problem)
    files = {"problem.toml": _compact(file_text(problem))}
    if study.scenarios:
        files["scenarios.csv"] = study.scenario_table()
    versions = {"jaxflu": __version__, "Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in _LIBRARIES}
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxflu", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html").render(
        title=problem.title or "Report",
        source=spec.source,
        study=study,
        question=findings.question(study),
        objective=spec.objective.source if (solution or chosen) and spec.objective else None,
        limits=[(named(problem, n), constraint_in_words(problem, n)) for n in spec.constraints],
        answer=findings.answer(study) + findings.price_of_rules(study),
        policy=policy_in_words(solution) if solution else policy,
        by_chance=runs and not chosen and findings.by_chance(runs),
        chance_panels=pictures.chance_figures(runs) if runs else [],
        fade_out=None if study.robust else fade_out_note(study.result),
        results=findings.results(study),
        baseline=findings.baseline_name(problem),
        panels=pictures.policy_panels(study) + pictures.course_panels(study),
        wide=pictures.wide_figures(study),
        costs=findings.limit_costs(solution) if solution and solution.constraints else None,
        scenarios=findings.by_scenario(study) if study.scenarios else None,
        front=study.front and findings.along_the_front(study.front),
        front_picture=study.front and pictures.picture(study.front.plot(), "The trade-off"),
        diagram=pictures.diagram(study),
        symbols=as_html([derivation._symbols]),
        checks=findings.checks(solution, tolerance) if solution else None,
        method=findings.method(study.result),
        mathematics=as_html(derivation._sections),
        command=command,
        versions=versions,
        machine=f"{platform.system()} on {platform.machine()}",
        files=[_file(name, text) for name, text in files.items()],
    )


def _file(name: str, text: str) -> _File:
    url = pictures.data_url("text/plain;charset=utf-8", text.encode("utf-8"))
    is_long = text.count("\n") > _MOST_LINES or len(text) > _MOST_CHARACTERS
    return _File(name=name, text=text, url=url, is_long=is_long)


def _compact(toml: str) -> str:
    """Each array on one line. Only arrays are indented, since no string holds a line break."""
    if len(toml) > MAX_BYTES / 2:
        # Beyond its limit, the reader takes only files that have one number a line.
        return toml
    closed = re.sub(r",\n *\]", "]", toml)
    return re.sub(r"\n +", " ", re.sub(r"\[\n +", "[", closed))
