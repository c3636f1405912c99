"""jaxflu compare"""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..data.writing import write_csv
from .options import (
    FormatOption,
    IntervalsOption,
    JsonOption,
    MethodOption,
    OutOption,
    ProblemArgument,
    SetOption,
    load_problem,
    names,
)
from .output import check_folder, finish, save_figures
from .runs import LeapOption, RunsOption, SeedOption
from .search_options import GuessOption, StartsOption, ToleranceOption, given_guess
from .terminal import print_table, say

if TYPE_CHECKING:
    from ..economics.comparison import Comparison, Strategy


def command(
    source: ProblemArgument,
    cost: Annotated[
        str, typer.Option("--cost", metavar="OUTCOME", help="The outcome that is paid.")
    ] = "spending",
    effect: Annotated[
        str, typer.Option("--effect", metavar="OUTCOME", help="The outcome to avert.")
    ] = "infections",
    strategy: Annotated[
        list[str] | None,
        typer.Option("--strategy", metavar="U1,U3", help="A subset to compare, in place of all."),
    ] = None,
    method: MethodOption = "auto",
    starts: StartsOption = None,
    guess: GuessOption = None,
    tolerance: ToleranceOption = None,
    intervals: IntervalsOption = None,
    runs: RunsOption = None,
    seed: SeedOption = None,
    leap: LeapOption = None,
    settings: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
    formats: FormatOption = None,
) -> None:
    """Optimise each subset of the controls, and rank them by cost-effectiveness."""
    from ..economics.compare import compare

    check_folder(out)
    problem = load_problem(source, settings, intervals)
    chosen = [names(each) for each in strategy] if strategy else None
    result = compare(
        problem,
        chosen,
        cost=cost,
        effect=effect,
        method=method,
        starts=starts,
        guess=given_guess(problem, guess),
        tolerance=tolerance,
        runs=runs,
        seed=seed,
        leap=leap,
    )

    def write(folder: Path) -> None:
        write_csv(folder / "strategies.csv", result._columns())
        save_figures(
            folder, {kind: result.plot(kind) for kind in ("frontier", "objective")}, formats
        )

    summary = {
        "cost": cost,
        "effect": effect,
        "converged": result.converged,
        "status": result.status,
        "strategies": [each._record() for each in result.strategies],
    }
    finish(
        summary,
        converged=result.converged,
        out=out,
        as_json=as_json,
        write=write,
        show=lambda: _show(result),
    )


def _show(result: "Comparison") -> None:
    from ..economics.comparison import strategy_name

    verdicts = {None: "on the frontier", "strict": "dominated", "extended": "dominated by a mix"}
    rows = []
    for each in sorted(result.strategies, key=lambda each: (not each.converged, each.cost)):
        failure = "not converged" if each.controls or not result.converged else "infeasible"
        rows.append(
            (
                strategy_name(each.controls),
                *(_figure(each, name) for name in ("objective", "cost", "averted", "acer", "icer")),
                *each._decision_entries().values(),
                verdicts[each.dominance] if each.converged else failure,
            )
        )
    headings = (
        "strategy",
        "objective",
        result.cost,
        f"{result.effect} averted",
        "ACER",
        "ICER",
        *result.strategies[0]._decision_entries(),
        "",
    )
    print_table(headings, rows, result.problem.title)
    say("ACER: the cost of each unit averted, against no control.")
    say("ICER: the same against the next cheaper strategy on the frontier.")
    if (runs := result.strategies[0].simulation) is not None:
        say(f"Each figure comes from {runs.runs:,} runs, and has its standard error.")


def _figure(strategy: "Strategy", name: str) -> float | str | None:
    value = getattr(strategy, name)
    if math.isnan(value):
        return None
    error = strategy.standard_errors.get(name)
    return value if error is None else f"{value:.5g} ± {error:.2g}"
