"""jaxflu simulate"""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from ..errors import located
from ..model.problem import spec_of, value_of
from . import options, output
from . import runs as by_chance
from .schedule import ControlOption, ScheduleOption, given_controls
from .terminal import print_table, say

if TYPE_CHECKING:
    from ..integrate.simulation import Simulation
    from ..integrate.stochastic.result import StochasticSimulation

# With fewer intervals, their ends are too far apart to draw a curve through.
_FEWEST_INTERVALS = 100
_MOST_ENTRIES = 24


def command(
    source: options.ProblemArgument,
    settings: options.SetOption = None,
    control: ControlOption = None,
    schedule: ScheduleOption = None,
    intervals: options.IntervalsOption = None,
    backend: options.BackendOption = "auto",
    runs: by_chance.RunsOption = None,
    seed: by_chance.SeedOption = None,
    leap: by_chance.LeapOption = None,
    series: output.SeriesOption = None,
    per: output.PerOption = None,
    out: options.OutOption = None,
    formats: options.FormatOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Run the model under given controls; the rest follow their rules, or are off."""
    from ..integrate.simulate import simulate

    output.check_folder(out)
    problem = options.load_problem(source, settings, intervals)
    output.check_series(problem, series, per, out)
    controls = given_controls(problem, control, schedule)
    by_chance.refuse_series(runs, series, per)
    if runs is not None:
        run = functools.partial(simulate, problem, controls, backend=backend, seed=seed, leap=leap)
        with located(source):
            sample = cast("StochasticSimulation", run(runs=runs, ts=[]))
        return by_chance.finish(sample, lambda count: run(runs=count), out, formats, as_json)
    with located(source):
        result = simulate(problem, controls, backend=backend, seed=seed, leap=leap)
    notes = by_chance.fade_out_notes(result, is_solution=False)

    def write(folder: Path) -> None:
        from ..integrate.figures import curve_times

        drawn = result
        if result.converged and problem.intervals < _FEWEST_INTERVALS:
            drawn = simulate(problem, controls, ts=curve_times(problem))
        output.write_trajectory(folder, result, drawn.plot, formats)
        output.write_series(folder, result, series, per, formats)

    summary: dict[str, object] = {
        "title": problem.title,
        "objective": result.objective,
        "outcomes": result.outcomes,
        "execution": result.execution,
    }
    decisions = {name: value_of(problem, name) for name in spec_of(problem).decisions}
    summary |= {"decisions": decisions} if decisions else {}
    summary |= {"notes": notes} if notes else {}
    summary |= {"switches": result.switches} if result.switches else {}
    output.finish(
        summary | {"converged": result.converged, "status": result.status},
        converged=bool(result.converged),
        out=out,
        as_json=as_json,
        write=write,
        show=lambda: _show(result, notes),
    )


def _show(result: "Simulation", notes: list[str]) -> None:
    problem = result.problem
    spec = spec_of(result.problem)
    print_table(("", "value"), output.result_rows(result) or _final_rows(result), problem.title)
    decisions = {name: np.asarray(value_of(problem, name)) for name in spec.decisions}
    rows = [
        row
        for name, value in decisions.items()
        for row in zip(spec.entry_names(name, value.shape), value.flat, strict=True)
    ]
    if rows:
        print_table(("decision", "value used"), rows)
    output.show_switches(result)
    for note in notes:
        say(note)


def _final_rows(result: "Simulation") -> list[tuple[str, float]]:
    rows = []
    for name, series in result.states.items():
        final = np.asarray(series[-1])
        if final.size > _MOST_ENTRIES:
            rows.append((f"final {name}, all groups", final.sum()))
        else:
            names = spec_of(result.problem).entry_names(name, final.shape)
            rows += zip((f"final {each}" for each in names), final.flat, strict=True)
    return rows
