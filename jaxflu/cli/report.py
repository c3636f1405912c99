"""jaxflu report"""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError, located
from . import options, output, search_options
from .runs import LeapOption, RunsOption, SeedOption
from .single_file import check_file, write_file
from .terminal import note, say
from .tradeoff import outcome_pair

# The mark of a converged report stands within this many bytes of its start.
_HEAD = 2000


def command(
    source: options.ProblemArgument,
    out: Annotated[
        Path, typer.Option("--out", metavar="FILE", help="The page to write, or a folder for it.")
    ] = Path("report.html"),
    settings: options.SetOption = None,
    method: options.MethodOption = "auto",
    intervals: options.IntervalsOption = None,
    starts: search_options.StartsOption = None,
    tolerance: search_options.ToleranceOption = None,
    scenarios: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Find one policy for all the rows of this table."),
    ] = None,
    risk: Annotated[
        str | None,
        typer.Option(
            "--risk", metavar="RISK", help="With scenarios or runs: mean, worst or cvar:0.9."
        ),
    ] = None,
    between: Annotated[
        str | None,
        typer.Option("--between", metavar="A,B", help="Add the trade-off of these two outcomes."),
    ] = None,
    points: Annotated[
        int, typer.Option("--points", metavar="N", help="With --between: how many policies.")
    ] = 20,
    backend: options.BackendOption = "auto",
    runs: RunsOption = None,
    seed: SeedOption = None,
    leap: LeapOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Solve the problem, and write one HTML page that explains the result."""
    from ..control.options import TOLERANCE
    from ..integrate.stochastic.options import sampling_of
    from ..report.by_chance import usual_runs
    from ..report.page import page_of
    from ..report.study import studied

    out = _page_path(out)
    problem = options.load_problem(source, settings, intervals)
    residual = TOLERANCE if tolerance is None else tolerance
    if runs is None and scenarios is None:
        runs = usual_runs(problem)
    with located(source):
        study = studied(
            problem,
            {"method": method, "starts": starts, "tolerance": residual, "backend": backend},
            scenarios=scenarios,
            risk=risk,
            between=None if between is None else outcome_pair(between),
            points=points,
            sampling=sampling_of(runs, seed, leap, backend),
        )
    # The problem file that the page holds has --set and --intervals in it.
    flags = {
        "--method": method != "auto" and method,
        "--starts": starts,
        "--tolerance": tolerance,
        "--scenarios": scenarios and "scenarios.csv",
        "--risk": risk,
        "--between": between,
        "--points": between and points,
        "--runs": runs,
        "--seed": seed,
        "--leap": None if leap is None else str(leap),
        "--backend": backend,
    }
    words = [str(word) for pair in flags.items() if pair[1] for word in pair]
    again = shlex.join(["jaxflu", "report", "problem.toml", *words, "--out", "report.html"])
    page = page_of(study, again, residual)
    if not study.converged and _is_good_report(out):
        note(f"{out} holds an earlier report that converged, and it is kept.")
        out = out.with_name(f"{out.stem}-not-converged{out.suffix}")
    write_file(out, page)
    summary = {
        "title": problem.title,
        "report": str(out),
        "objective": (study.chosen or study.result).objective,
        "converged": study.converged,
        "status": study.status,
    }
    output.finish(
        summary,
        converged=study.converged,
        out=None,
        as_json=as_json,
        write=lambda _: None,
        show=lambda: say(study.status),
    )


def _page_path(out: Path) -> Path:
    """The other commands take a folder, so this one does too."""
    if out.is_dir() or not out.suffix:
        out = out / "report.html"
    if out.suffix.lower() not in (".html", ".htm"):
        remedy = "End its name in .html. For a PDF, print the page from a browser."
        raise InputError(f"{out.name} is not the name of an HTML page", remedy, "--out")
    check_file(out)
    return out


def _is_good_report(path: Path) -> bool:
    from ..report.page import CONVERGED

    try:
        with path.open("rb") as file:
            return CONVERGED.encode() in file.read(_HEAD)
    except OSError:
        return False
