"""An `--out` that names one file, not a folder."""

from pathlib import Path

from ..errors import InputError
from .output import check_folder, staged
from .terminal import note


def check_file(out: Path) -> None:
    """Refuse a file that cannot be written before any work is done."""
    if out.is_dir():
        raise InputError(f"{out} is a folder", "Give the name of a file.", "--out")
    check_folder(out.parent, for_sweep=True)


def write_file(out: Path, text: str) -> None:
    """Write the whole text, or leave an earlier file as it was."""
    with staged(out.parent) as folder:
        (folder / out.name).write_text(text, encoding="utf-8")
    note(f"Wrote {out}")
