"""How a command ends: the files in `--out`, the summary, and the exit status."""

import json
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import typer

from ..data.writing import strict_json, write_csv
from ..errors import InputError
from ..model.problem import spec_of
from .options import FigureFormat
from .terminal import note

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..integrate.simulation import AbstractTrajectory

NOT_CONVERGED = 3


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
    """A scratch folder whose files move into `out` only once all of them are written."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=out) as scratch:
            yield Path(scratch)
            files = sorted(Path(scratch).iterdir(), key=lambda file: file.name == "summary.json")
            for file in files:
                if (out / file.name).is_dir():
                    raise IsADirectoryError(0, f"{file.name} is a folder")
            for file in files:
                file.replace(out / file.name)
    except OSError as error:
        raise InputError(
            f"cannot write to {out}: {error.strerror or error}",
            "Free some space, or choose another folder.",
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
    from ..control.figures import figure_kinds

    write_csv(folder / "trajectory.csv", result._columns())
    for kind in figure_kinds(result):
        save_figures(folder, {kind: plot(kind)}, formats)


def result_rows(result: "AbstractTrajectory") -> list[tuple[str, float]]:
    """The objective and each entry of each outcome, under their labels."""
    from ..model.spec import entry_names

    spec = spec_of(result.problem)
    rows = [] if result.objective is None else [("objective", float(result.objective))]
    for name, value in result.outcomes.items():
        names = entry_names(spec.labels.get(name, name), value.shape, spec.groups)
        rows += zip(names, np.ravel(np.asarray(value)), strict=True)
    return rows


def finish(
    summary: Mapping[str, Any],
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
