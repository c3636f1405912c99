"""jaxflu simulate"""

from ..errors import located
from ..model.problem import spec_of
from . import options, output
from .schedule import ControlOption, ScheduleOption, given_controls
from .terminal import print_table


def command(
    source: options.ProblemArgument,
    settings: options.SetOption = None,
    control: ControlOption = None,
    schedule: ScheduleOption = None,
    intervals: options.IntervalsOption = None,
    out: options.OutOption = None,
    formats: options.FormatOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Run the model under given controls; the rest are off."""
    from ..integrate.simulate import simulate

    output.check_folder(out)
    problem = options.load_problem(source, settings, intervals)
    controls = given_controls(problem, control, schedule)
    with located(source):
        result = simulate(problem, controls)
    summary = {"title": problem.title, "objective": result.objective, "outcomes": result.outcomes}
    finals = [(f"final {name}", values[-1]) for name, values in result._columns().items()]
    rows = output.result_rows(result) or finals[1 : 1 + spec_of(problem).state_layout.size]
    output.finish(
        summary | {"converged": result.converged, "status": result.status},
        converged=bool(result.converged),
        out=out,
        as_json=as_json,
        write=lambda folder: output.write_trajectory(folder, result, result.plot, formats),
        show=lambda: print_table(("", "value"), rows, problem.title),
    )
