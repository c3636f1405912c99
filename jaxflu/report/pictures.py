"""The figures of a report, as images that the page holds itself."""

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import matplotlib
from matplotlib.figure import Figure

from ..control.figures import smooth
from ..errors import InputError
from ..integrate import figures
from ..model.problem import spec_of
from ..plots.diagram import plot_diagram
from ..plots.style import styled
from ..plots.trajectory import Bars, Curves, plot_panels
from ..symbolic.diagram import diagram_of
from . import findings
from .by_chance import Runs
from .study import Study

_MOST_PANELS = 12
_PANEL_INCHES = (4.3, 2.7)


class Picture(NamedTuple):
    """A data URL, a description for those who cannot see it, and its natural width."""

    source: str
    description: str
    inches: float


def picture(figure: Figure, description: str) -> Picture:
    image = io.BytesIO()
    # With these the same figure gives the same bytes, and its text needs no font.
    with matplotlib.rc_context({"svg.hashsalt": "jaxflu", "svg.fonttype": "path"}):
        figure.savefig(image, format="svg", dpi=150, metadata={"Date": None})
    return Picture(data_url("image/svg+xml", image.getvalue()), description, figure.get_figwidth())


def data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode('ascii')}"


def diagram(study: Study) -> Picture | None:
    try:
        content = diagram_of(study.problem)
    except InputError:
        return None
    return picture(plot_diagram(replace(content, title="")), "The compartments and their flows")


def policy_panels(study: Study) -> list[Picture]:
    """Each panel is a picture of its own, so that a narrow screen can stack them."""
    result = study.result
    if study.robust or study.solution is None:
        return []
    watched = [panel for panel in figures.rule_panels(result) if panel.thresholds]
    controls = [*figures.control_panels(result), *figures.timetable_panels(result)]
    return _pictures(study, [*controls, *watched])


def course_panels(study: Study) -> list[Picture]:
    if study.robust:
        return []
    run = smooth(study.solution) if study.solution else study.result
    main = figures.main_compartments(study.problem)
    names = [*main, *(name for name in run.states if name not in main)]
    return _pictures(study, figures.compartment_panels(run, study.course_without, names))


def wide_figures(study: Study) -> list[Picture]:
    """Those that do not come apart: the scenarios' courses, or heat maps of many groups."""
    if study.robust:
        return [
            picture(study.robust.plot("overview"), "The policy and its course in each scenario")
        ]
    if study.solution and spec_of(study.problem).controls and figures.is_crowded(study.problem):
        return [picture(study.solution.plot("controls"), "The controls for each group over time")]
    return []


def chance_figures(runs: Runs) -> list[Picture]:
    """The fan of each main compartment and each rule, and the distribution of each result."""
    problem = runs.policy.problem
    spec = spec_of(problem)
    timed = [*figures.main_compartments(problem), *spec.rules][:_MOST_PANELS]
    drawn = [(runs.courses, name, "over time") for name in timed]
    drawn += [
        (runs.policy, name, "over the runs") for name in [*runs.policy._results()][:_MOST_PANELS]
    ]
    pictures = []
    for result, name, what in drawn if runs.policy.converged else ():
        figure = result.plot(name)
        figure.suptitle("")
        if len(figure.axes) == 1:
            _narrow(figure, "")
        pictures.append(picture(figure, f"{name} {what}"))
    return pictures


def _pictures(study: Study, panels: Sequence[Curves | Bars]) -> list[Picture]:
    page = replace(figures.page_of(study.result), title="", note="")
    pictures = []
    for panel in panels[:_MOST_PANELS]:
        figure = plot_panels(page, [panel])
        _narrow(figure, findings.baseline_name(study.problem))
        pictures.append(picture(figure, f"{panel.title} over time"))
    return pictures


@styled
def _narrow(figure: Figure, baseline: str) -> None:
    """Give a panel the width of a column, and a legend that fits it, in the report's words."""
    width, height = _PANEL_INCHES
    if figure.legends:
        legend = figure.legends.pop()
        names = {"With control": "With the policy", "Without control": baseline}
        labels = [names.get(text.get_text(), text.get_text()) for text in legend.get_texts()]
        columns = 3 if max(map(len, labels)) <= len("With the policy") else 2
        figure.legend(
            filter(None, legend.legend_handles),
            labels,
            loc="outside lower center",
            ncols=columns,
            fontsize=8,
        )
        height += 0.2 * math.ceil(len(labels) / columns)
    figure.set_size_inches(width, height)
