"""jaxflu sweep"""

from pathlib import Path
from typing import Annotated

import typer
from typer.models import OptionInfo

from ..errors import InputError, located
from .options import (
    BackendOption,
    FormatOption,
    IntervalsOption,
    JsonOption,
    MethodOption,
    ProblemArgument,
    SetOption,
    assignments,
    load_problem,
    names,
)
from .output import NOT_CONVERGED, check_folder, finish
from .runs import LeapOption, RunsOption
from .search_options import GuessOption, StartsOption, ToleranceOption, given_guess
from .terminal import INTERRUPTED, note


def _option(flag: str, metavar: str, text: str) -> OptionInfo:
    return typer.Option(flag, metavar=metavar, help=text)


_VARY = (
    "An axis of a grid: beta=1:2:32, beta=1:100:9:log or beta=1,1.5,2. With --samples a range: "
    "beta=1:2 or beta=1:100:log."
)


def command(
    source: ProblemArgument,
    vary: Annotated[list[str] | None, _option("--vary", "NAME=VALUES", _VARY)] = None,
    samples: Annotated[int | None, _option("--samples", "N", "Sample the ranges.")] = None,
    design: Annotated[
        str | None,
        _option("--design", "KIND", "latin (default), sobol, or saltelli for Sobol indices."),
    ] = None,
    seed: Annotated[
        int | None, _option("--seed", "N", "Seed of the sample and of the runs; 0 by default.")
    ] = None,
    runs: RunsOption = None,
    leap: LeapOption = None,
    scenarios: Annotated[
        Path | None, _option("--scenarios", "FILE", "A table with one row for each scenario.")
    ] = None,
    sheet: Annotated[str | None, _option("--sheet", "NAME", "The sheet of a workbook.")] = None,
    mode: Annotated[str, _option("--mode", "MODE", "auto, solve, simulate or r0.")] = "auto",
    method: MethodOption = "auto",
    backend: BackendOption = "auto",
    only: Annotated[str | None, _option("--only", "U1,U3", "Use only these controls.")] = None,
    starts: StartsOption = None,
    guess: GuessOption = None,
    tolerance: ToleranceOption = None,
    control: Annotated[
        list[str] | None, _option("--control", "NAME=VALUE", "Hold a control at this value.")
    ] = None,
    intervals: IntervalsOption = None,
    settings: SetOption = None,
    trajectories: Annotated[
        bool, typer.Option("--trajectories", help="Keep states and controls over time.")
    ] = False,
    outcome: Annotated[
        list[str] | None,
        _option("--outcome", "NAME", "Draw and analyse this outcome; the objective by default."),
    ] = None,
    scheduler: Annotated[
        str | None, _option("--scheduler", "ADDRESS", "Run on this Dask scheduler's workers.")
    ] = None,
    workers: Annotated[
        int | None, _option("--workers", "N", "Local threads; one a core by default.")
    ] = None,
    chunk_size: Annotated[
        int | None, _option("--chunk-size", "N", "Scenarios to a task and to a stored file.")
    ] = None,
    out: Annotated[
        Path | None,
        _option("--out", "DIR", "Store chunks, tables and figures here. The same command resumes."),
    ] = None,
    as_json: JsonOption = False,
    formats: FormatOption = None,
) -> None:
    """Solve, simulate or find R0 for many scenarios."""
    from ..batch.sweep import sweep
    from ..designs.scenarios import read_scenarios
    from . import sweep_report
    from .vary import parse_design

    if bool(vary) == (scenarios is not None):
        raise InputError(
            "give either --vary or --scenarios",
            "Write --vary beta=1:2:32, --vary beta=1:2 --samples 500, or --scenarios FILE.",
        )
    for flag, value, needed, present in (
        ("--samples", samples, "--vary", vary or None),
        ("--design", design, "--samples", samples),
        ("--seed", seed, "--samples or --runs", samples if runs is None else runs),
        ("--sheet", sheet, "--scenarios", scenarios),
    ):
        if value is not None and present is None:
            raise InputError(f"it has no use without {needed}", "Add that, or leave it out.", flag)
    check_folder(out, for_sweep=True)
    problem = load_problem(source, settings, intervals)
    if scenarios is None:
        plan = parse_design(assignments("--vary", vary), samples, design or "latin", seed or 0)
    else:
        plan = read_scenarios(problem, scenarios, sheet)
    for name in assignments("--set", settings).keys() & plan.values.keys():
        raise InputError(f"'{name}' is both set and varied", "Keep one.", "--set")
    with located("--outcome"):
        sweep_report.check_outcomes(problem, mode, outcome or [])
    try:
        result = sweep(
            problem,
            plan,
            mode=mode,
            method=method,
            only=None if only is None else names(only),
            starts=starts,
            guess=given_guess(problem, guess),
            tolerance=tolerance,
            controls=assignments("--control", control),
            trajectories=trajectories,
            out=out,
            client=scheduler,
            workers=workers,
            chunk_size=chunk_size,
            progress=True,
            backend=backend,
            runs=runs,
            seed=None if runs is None else seed,
            leap=leap,
        )
    except KeyboardInterrupt:
        note(f"Interrupted. {'The same command resumes.' if out else 'Nothing was stored.'}")
        raise typer.Exit(INTERRUPTED) from None
    report = sweep_report.Report(result, outcome or [])
    summary = report.summary()
    # The tables belong beside the chunks even if some scenarios failed, so the status is set here.
    finish(
        summary,
        converged=True,
        out=out,
        as_json=as_json,
        write=lambda folder: report.write(folder, formats),
        show=lambda: report.show(summary),
    )
    if summary["converged"] < summary["scenarios"]:
        raise typer.Exit(NOT_CONVERGED)
