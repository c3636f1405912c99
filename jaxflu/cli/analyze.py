"""jaxflu analyze"""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from ..data.writing import write_csv
from ..errors import InputError, located, withheld_warnings
from ..model.problem import Problem, spec_of
from .options import (
    FormatOption,
    JsonOption,
    OutOption,
    ProblemArgument,
    SetOption,
    assignments,
    load_problem,
)
from .output import check_folder, finish, save_figures
from .terminal import cell, note, print_table, say

if TYPE_CHECKING:
    from ..analysis.bifurcation import Bifurcation
    from ..analysis.equilibria import Equilibria, Equilibrium
    from ..analysis.frozen import Constants
    from ..analysis.sensitivity import R0Sensitivity

_MOST_INDICES = 40
_MOST_ENTRIES = 100
_BIFURCATION = (
    "The parameter of the bifurcation diagram: beta, or with its values, beta=0.1:2:50. With --out "
    "the default is the one that most raises R0."
)


def command(
    source: ProblemArgument,
    control: Annotated[
        list[str] | None,
        typer.Option("--control", metavar="NAME=VALUE", help="Hold a control at this value."),
    ] = None,
    varied: Annotated[
        str | None, typer.Option("--bifurcation", metavar="NAME[=VALUES]", help=_BIFURCATION)
    ] = None,
    settings: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
    formats: FormatOption = None,
) -> None:
    """Find R0, its sensitivity to each parameter, and the equilibria."""
    from ..analysis.bifurcation import bifurcation
    from ..analysis.r0 import r0
    from ..analysis.search import is_large
    from ..analysis.sensitivity import r0_sensitivity

    check_folder(out)
    problem = load_problem(source, settings)
    controls = assignments("--control", control)
    name, values = ("", None) if varied is None else _parameter_and_values(varied)
    # With --json, standard output holds only the summary.
    tell = say if not as_json else note if is_large(problem) else lambda _: None
    with located(source), withheld_warnings():
        # The sensitivity gives the same warnings.
        strains = r0(problem, controls, by_strain=True)
        _show_r0(problem, float(r0(problem, controls)), strains, tell)

    def progress(doing: str) -> None:
        if is_large(problem):
            note(f"{doing} ...")

    diagram = None
    if varied is not None:
        progress(f"Seeking the equilibria at each value of {name}")
        with located("--bifurcation"):
            diagram = bifurcation(problem, name, values, controls=controls)
    with located(source):
        progress("Finding the sensitivity of R0 to each parameter")
        sensitivity = r0_sensitivity(problem, controls)
        progress("Seeking the equilibria")
        states = _equilibria(problem, controls)
    converged = diagram is None or diagram.converged
    # For a large model the diagram takes minutes, so it must be asked for.
    unasked = diagram is None and out is not None and states is not None and not is_large(problem)
    if unasked and (leading := sensitivity._leading()):
        diagram = bifurcation(problem, leading, controls=controls)

    def write(folder: Path) -> None:
        results = {"sensitivity": sensitivity, "equilibria": states, "bifurcation": diagram}
        for name, result in results.items():
            if result is not None:
                write_csv(folder / f"{name}.csv", result._columns())
                save_figures(folder, {name: result.plot()}, formats)
        if states is not None:
            save_figures(folder, {"eigenvalues": states.plot("eigenvalues")}, formats)

    summary: dict[str, object] = {
        "r0": sensitivity.r0,
        **({"r0_by_strain": strains} if len(strains) > 1 else {}),
        "sensitivity": sensitivity.indices,
        "disease_free": states and _record(states.disease_free),
        "endemic": states and list(map(_record, states.endemic)),
        "converged": converged,
    }
    if diagram is not None:
        summary["bifurcation"] = {
            "parameter": diagram.parameter,
            "values": diagram.values,
            "r0": diagram.r0,
            "endemic": [each and list(map(_record, each.endemic)) for each in diagram.equilibria],
        }
    finish(
        summary,
        converged=converged,
        out=out,
        as_json=as_json,
        write=write,
        show=lambda: _show(sensitivity, states, diagram),
    )


def _equilibria(problem: Problem, controls: "Constants") -> "Equilibria | None":
    """None, with a note, for a model that has an R0 but whose equilibria cannot be analysed."""
    from ..analysis.equilibria import equilibria
    from ..analysis.supported import require_equilibria

    try:
        require_equilibria(problem)
    except InputError as refusal:
        note(f"Left out: {refusal}")
        return None
    return equilibria(problem, controls)


def _parameter_and_values(word: str) -> tuple[str, list[float] | None]:
    if "=" not in word:
        return word.strip(), None
    # Only here, since it loads the libraries of sweeps.
    from .vary import _axis

    ((name, text),) = assignments("--bifurcation", [word]).items()
    with located("--bifurcation"):
        return name, _axis(text)


def _record(equilibrium: "Equilibrium") -> dict[str, object]:
    return {
        "state": equilibrium.state,
        "stable": equilibrium.stable,
        "isolated": equilibrium.isolated,
        "eigenvalues": [[value.real, value.imag] for value in equilibrium.eigenvalues.tolist()],
    }


def _show_r0(
    problem: Problem, value: float, strains: dict[str, float], tell: Callable[[str], None]
) -> None:
    lines = [problem.title] if problem.title else []
    lines.append(f"R0 = {cell(value)}")
    if len(strains) > 1:
        lines += [f"  {name}: {cell(each)}" for name, each in list(strains.items())[:_MOST_ENTRIES]]
    lines += [f"{name} = {cell(problem.parameters[name])}" for name in spec_of(problem).calibrated]
    tell("\n".join(lines) + "\n")


def _show_equilibria(states: "Equilibria") -> None:
    named = states._named()
    if spec_of(states.problem).state_layout.size <= _MOST_ENTRIES:
        rows = [(name, *values) for name, values in states._columns().items()][2:]
    else:
        rows = [
            (f"{name}, all groups", *(np.sum(each.state[name]) for each in named.values()))
            for name in states.disease_free.state
        ]
    rates = [each.eigenvalues.real.max(initial=-np.inf) for each in named.values()]
    rows += [("stable", *(each.stable for each in named.values())), ("largest growth rate", *rates)]
    print_table(("", *named), rows, "Equilibria")
    if not states.endemic:
        say("No endemic state was found.\n")
    if not all(each.isolated for each in states.endemic):
        say("The endemic states form a continuous family, of which one member is shown.\n")


def _show(
    sensitivity: "R0Sensitivity", states: "Equilibria | None", diagram: "Bifurcation | None"
) -> None:
    if states is not None:
        _show_equilibria(states)
    ranked = sensitivity._ranked()
    shown = [(name, f"{index:+.4f}") for name, index in ranked.items() if abs(index) >= 5e-5]
    if shown := shown[:_MOST_INDICES]:
        print_table(("parameter", "index"), shown, "Change in R0 (%) for a 1% rise in a parameter")
    if 0 < len(shown) < len(ranked):
        say(f"Not shown: {len(ranked) - len(shown)} with less effect or none.\n")
    if diagram is not None:
        print_table(
            (f"{diagram.parameter} from", "to", "disease-free state", "endemic states"),
            _regimes(diagram),
            "Bifurcations",
        )


def _regimes(diagram: "Bifurcation") -> list[list[float | str]]:
    """The runs of values over which the equilibria keep their number and stability."""
    runs: list[list[float | str]] = []
    for value, found in zip(diagram.values, diagram.equilibria, strict=True):
        kinds = ["not found", ""]
        if found:
            words = ["stable" if each.stable else "unstable" for each in found._named().values()]
            kinds = [words[0], ", ".join(words[1:]) or "none"]
        if runs and runs[-1][2:] == kinds:
            runs[-1][1] = value
        else:
            runs.append([value, value, *kinds])
    return runs
