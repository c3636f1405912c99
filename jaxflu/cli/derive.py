"""jaxflu derive"""

from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError
from ..runtime.effort import single_use
from . import options, output
from .single_file import check_file, write_file
from .terminal import note, say


@single_use()
def command(
    source: options.ProblemArgument,
    settings: options.SetOption = None,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            metavar="PATH",
            help="A folder for derivation.tex, the diagram and summary.json; or one .tex file.",
        ),
    ] = None,
    formats: options.FormatOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Derive the equations, the Hamiltonian, the costates, the control laws and R0."""
    from ..symbolic.derivation import derive

    is_file = out is not None and out.suffix.lower() == ".tex"
    if out is not None:
        (check_file if is_file else output.check_folder)(out)
    problem = options.load_problem(source, settings)
    derivation = derive(problem)
    if out is not None and is_file:
        write_file(out, derivation.latex)

    def write(folder: Path) -> None:
        (folder / "derivation.tex").write_text(derivation.latex, encoding="utf-8")
        try:
            output.save_figures(folder, {"diagram": problem.plot()}, formats)
        except InputError as error:
            note(f"There is no diagram: {error}")

    output.finish(
        derivation._summary(),
        converged=True,
        out=None if is_file else out,
        as_json=as_json,
        write=write,
        show=lambda: say(str(derivation)),
    )
