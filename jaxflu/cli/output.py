"""How a command ends: the files in `--out`, the summary, and the exit status."""

import errno
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from ..data.writing import strict_json, write_csv
from ..errors import InputError, located, shorten
from ..model.problem import Problem, spec_of
from .options import FigureFormat, names
from .terminal import note, say, standard_output

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..integrate.simulation import AbstractTrajectory

NOT_CONVERGED = 3

SeriesOption = Annotated[
    list[str] | None,
    typer.Option("--series", metavar="NAMES", help="Also write these flows or definitions."),
]
PerOption = Annotated[
    float | None,
    typer.Option("--per", metavar="PERIOD", help="Write their totals for each period, such as 7."),
]


def check_folder(out: Path | None, *, for_sweep: bool = False) -> None:
    """Refuse an `--out` that cannot be written before any work is done."""
    if out is None:
        return
    if not for_sweep and os.path.exists(out / "sweep.json"):
        raise InputError(f"{out} holds a sweep", "Choose another folder.", "--out")
    nearest = next(path for path in (out, *out.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(
            f"{nearest} is not a folder that can be written", "Choose another.", "--out"
        )


@contextmanager
def staged(out: Path) -> Iterator[Path]:
    """A scratch folder whose files move into `out` once all are written: all of them, or none."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=out) as scratch:
            yield Path(scratch)
            files = sorted(Path(scratch).iterdir(), key=lambda file: file.name == "summary.json")
            _replace_all(files, out)
    except OSError as error:
        culprit = Path(error.filename2 or error.filename or out)
        raise InputError(
            f"cannot write to {out}: {error.strerror or error}"
            + (f" ({culprit.name})" if culprit.parent == out else ""),
            "Earlier results are unchanged. Close any program that has one of them open, free "
            "some space, or choose another folder.",
            "--out",
        ) from None


def _replace_all(files: list[Path], out: Path) -> None:
    earlier = Path(tempfile.mkdtemp(prefix="earlier-", dir=out))
    restored = True
    try:
        for target in (out / file.name for file in files):
            if target.is_dir():
                raise IsADirectoryError(errno.EISDIR, "a folder is in the way", str(target))
            if os.path.lexists(target):
                _duplicate(target, earlier / target.name)
        try:
            for file in files:
                file.replace(out / file.name)
        except BaseException as error:
            restored = False
            _restore([file.name for file in files if not file.exists()], earlier, error)
            restored = True
            raise
    finally:
        if restored:
            shutil.rmtree(earlier, ignore_errors=True)


def _duplicate(file: Path, copy: Path) -> None:
    try:
        os.link(file, copy, follow_symlinks=False)
    except (OSError, NotImplementedError):
        shutil.copy2(file, copy, follow_symlinks=False)


def _restore(names: list[str], earlier: Path, cause: BaseException) -> None:
    out = earlier.parent
    try:
        for name in names:
            if os.path.lexists(earlier / name):
                (earlier / name).replace(out / name)
            else:
                (out / name).unlink()
    except OSError:
        raise InputError(
            f"cannot write to {out}, nor undo what was written: {cause}",
            f"To get the earlier results back, move the files of {earlier} into it.",
            "--out",
        ) from None


def save_figures(
    folder: Path, figures: Mapping[str, "Figure"], formats: list[FigureFormat] | None
) -> None:
    for name, figure in figures.items():
        for suffix in formats or [FigureFormat.png]:
            figure.savefig(folder / f"{name}.{suffix}", dpi=200)


def write_trajectory(
    folder: Path,
    result: "AbstractTrajectory",
    plot: Callable[[str], "Figure"],
    formats: list[FigureFormat] | None,
) -> None:
    for name, table in result._tables().items():
        write_csv(folder / f"{name}.csv", table)
    for kind in result._figure_kinds():
        save_figures(folder, {kind: plot(kind)}, formats)


def check_series(
    problem: "Problem", series: list[str] | None, per: float | None, out: Path | None
) -> None:
    """Refuse a `--series` or `--per` that cannot be written before any work is done."""
    if not series and per is None:
        return
    from ..integrate.reporting import require_reportable

    if out is None:
        raise InputError("--series and --per write files", "Add --out DIR.")
    with located("--series"):
        require_reportable(problem, _listed(series), per)


def write_series(
    folder: Path,
    result: "AbstractTrajectory",
    series: list[str] | None,
    per: float | None,
    formats: list[FigureFormat] | None,
) -> None:
    """The tables and the figure of `--series`, or with `--per` of their totals."""
    if not series and per is None:
        return
    from ..integrate.reporting import plot_runs, report_of

    report = report_of(result, _listed(series), per)
    stem = "series" if per is None else "totals"
    for name, table in report.tables(stem).items():
        write_csv(folder / f"{name}.csv", table)
    save_figures(folder, {stem: plot_runs(result, list(report.quantities), per=per)}, formats)


def _listed(series: list[str] | None) -> list[str] | None:
    return names(",".join(series)) if series else None


def show_switches(result: "AbstractTrajectory") -> None:
    """Say when each rule changed its control."""
    for name, times in result.switches.items():
        listed = shorten(", ".join(f"{time:.6g}" for time in times), 400)
        say(f"{name} switches at t = {listed}." if listed else f"{name} never switches.")


def result_rows(result: "AbstractTrajectory") -> list[tuple[str, float]]:
    """The objective and each entry of each outcome, under their labels."""
    spec = spec_of(result.problem)
    rows = [] if result.objective is None else [("objective", float(result.objective))]
    for name, value in result.outcomes.items():
        label = spec.labels.get(name, name)
        entries = [label + each.removeprefix(name) for each in spec.entry_names(name, value.shape)]
        rows += zip(entries, np.ravel(np.asarray(value)), strict=True)
    return rows


def finish(
    summary: Mapping[str, object],
    *,
    converged: bool,
    out: Path | None,
    as_json: bool,
    write: Callable[[Path], None],
    show: Callable[[], None],
) -> None:
    """Call `write` for the files of `--out` and `show` for the terminal, then set the status."""
    if out is not None:
        if not converged and _holds_good_results(out):
            note(f"{out} holds earlier results that converged, and they are kept.")
            out = out / "not-converged"
        with staged(out) as folder:
            write(folder)
            (folder / "summary.json").write_text(strict_json(summary) + "\n", encoding="utf-8")
        note(f"Wrote {out}")
    if as_json:
        with standard_output():
            print(strict_json(summary))
    else:
        show()
    if not converged:
        raise typer.Exit(NOT_CONVERGED)


def _holds_good_results(out: Path) -> bool:
    try:
        return bool(json.loads((out / "summary.json").read_bytes()).get("converged", True))
    except (OSError, ValueError, AttributeError):
        return False
