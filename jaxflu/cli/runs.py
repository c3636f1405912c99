"""What the commands share for runs by chance: their options, summary, tables and files."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from ..data.writing import write_csv
from ..errors import InputError, withheld_warnings
from ..model.problem import spec_of
from . import output
from .options import FigureFormat
from .terminal import print_table, say

if TYPE_CHECKING:
    from ..control.chance.solution import StochasticSolution
    from ..integrate.simulation import AbstractTrajectory
    from ..integrate.stochastic.result import StochasticSimulation

RunsOption = Annotated[
    int | None,
    typer.Option("--runs", metavar="N", help="Make N runs by chance, of whole individuals."),
]
SeedOption = Annotated[
    int | None, typer.Option("--seed", metavar="S", help="The seed of the runs; 0 by default.")
]
LeapOption = Annotated[
    float | None,
    typer.Option(
        "--leap", metavar="SHARE", help="How far a rate may change in a leap: 0.1, or 0 for none."
    ),
]

_MOST_ROWS = 100
_OF_A_SOLUTION = (
    "objective",
    "standard_error",
    "risk",
    "decisions",
    "trials",
    "converged",
    "status",
)
_TRY_SIMULATION = "To see how often, add --runs 1000."
_TRY_SOLUTION = (
    "To try this policy by chance, solve with --out DIR, and then simulate with --schedule "
    "DIR/trajectory.csv --runs 1000; or in Python call simulate(solution, runs=1000)."
)


def fade_out_notes(run: "AbstractTrajectory", *, is_solution: bool) -> list[str]:
    """What the summary of a course of the differential equations should say about chance."""
    from ..integrate.fade_out import fade_out_note

    note = fade_out_note(run)
    return [f"{note} {_TRY_SOLUTION if is_solution else _TRY_SIMULATION}"] if note else []


def refuse_series(runs: int | None, series: list[str] | None, per: float | None) -> None:
    """Refuse the options that need one course of the differential equations."""
    if runs is not None and (series or per is not None):
        raise InputError(
            "--series and --per cannot be combined with --runs",
            'Add an outcome instead, such as "per(7, infection)".',
        )


def finish_solve(
    solution: "StochasticSolution",
    runs: int,
    leap: float | None,
    out: Path | None,
    formats: list[FigureFormat] | None,
    as_json: bool,
) -> None:
    """End a solve that searched on so many runs."""
    from ..integrate.simulate import simulate

    fresh = solution.simulation

    def with_courses(count: int) -> object:
        return simulate(solution.problem, runs=count, seed=int(np.asarray(fresh.seed)), leap=leap)

    def show() -> None:
        print_table(("decision", "value", "lower bound", "upper bound"), solution._decision_rows())
        if solution.risk != "mean":
            say(f"{solution.risk}: {solution.objective:.5g} ± {solution.standard_error:.2g}")
        tried = f"{solution.trials:,} choices were tried on up to {runs:,} other runs"
        say(f"{tried}: {solution.status}")

    more = {name: getattr(solution, name) for name in _OF_A_SOLUTION}
    more |= {"runs": runs, "fresh_runs": fresh.runs}
    finish(fresh, with_courses, out, formats, as_json, more, show)


def finish(
    result: "StochasticSimulation",
    with_courses: Callable[[int], Any],
    out: Path | None,
    formats: list[FigureFormat] | None,
    as_json: bool,
    more: Mapping[str, object] | None = None,
    show_more: Callable[[], None] = lambda: None,
) -> None:
    """End a command with these runs. `with_courses` makes so many again, for the figures."""

    def show() -> None:
        _show(result)
        show_more()

    summary = {**_summary(result), **(more or {})}
    output.finish(
        summary,
        converged=bool(summary["converged"]),
        out=out,
        as_json=as_json,
        write=lambda folder: _write(folder, result, with_courses, formats),
        show=show,
    )


def _summary(result: "StochasticSimulation") -> dict[str, object]:
    """The means and their spread, and how often each limit is kept."""
    means = result._means()
    return {
        "title": result.problem.title,
        "runs": result.runs,
        "seed": result.seed,
        "objective": None if result.objective is None else means["objective"],
        "outcomes": {name: np.mean(x, axis=0) for name, x in result.outcomes.items()},
        "spread": result.spread,
        "constraints": result.constraints,
        "execution": result.execution,
        "converged": result.converged,
        "status": result.status,
    }


def _show(result: "StochasticSimulation") -> None:
    """The tables of the outcomes and of the limits."""
    from ..integrate.stochastic.statistics import spread

    labels = spec_of(result.problem).labels
    rows = []
    entries = result._entries()
    for name in sorted(entries, key=lambda name: name != "objective")[:_MOST_ROWS]:
        found = spread(entries[name])
        quantiles = [found["quantiles"][level] for level in ("0.05", "0.5", "0.95")]
        errors = (_rounded(found["standard_error"], 2), _rounded(found["sd"], 3))
        rows.append((labels.get(name, name), entries[name].mean(), *errors, *quantiles))
    say(f"{result.problem.title or 'The model'}: {result.runs:,} runs, seed {result.seed}")
    if rows:
        print_table(("", "mean", "standard error", "sd", "5%", "median", "95%"), rows)
    if len(entries) > _MOST_ROWS:
        say(f"These are {_MOST_ROWS} of {len(entries):,} results. --json gives all.")
    limits = []
    for name, row in result.constraints.items():
        errors = (_rounded(row["standard_error"], 2), _rounded(row["lower_bound"], 4))
        limits.append((labels.get(name, name), row["share"], *errors, row["chance"], row["met"]))
    if limits:
        headings = ("limit", "kept in", "standard error", "at least (95% sure)", "wanted", "met")
        print_table(headings, limits)


def _write(
    folder: Path,
    result: "StochasticSimulation",
    with_courses: Callable[[int], "StochasticSimulation"],
    formats: list[FigureFormat] | None,
) -> None:
    """Each run's results, and the tables and fans of as many as `with_courses` is asked for."""
    from ..integrate.stochastic.sampling import runs_to_draw

    write_csv(folder / "runs.csv", result._columns())
    if not result.converged:
        return
    with withheld_warnings():
        drawn = with_courses(runs_to_draw(result.problem, result.runs))
    for name, table in drawn._tables().items():
        write_csv(folder / f"{name}.csv", table)
    for kind in drawn._figure_kinds():
        figure = (result if kind == "outcomes" else drawn).plot(kind)
        output.save_figures(folder, {kind: figure}, formats)


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
