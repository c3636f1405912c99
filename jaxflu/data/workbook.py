"""Rows of cells from an Excel or OpenDocument workbook."""

import datetime
import io
import numbers
import re
import unicodedata
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import InputError, unknown
from .delimited import Row, check_size
from .numbers import is_number, spell

MAX_UNPACKED_BYTES = 256 * 2**20
_ZIP = b"PK\x03\x04"
_LEGACY_EXCEL = b"\xd0\xcf\x11\xe0"


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _LEGACY_EXCEL))


def cell_text(value: object) -> str:
    """A typed cell, of a sheet or a DataFrame, as it would stand in a CSV file."""
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return spell(float(value))
    return "" if value is None else unicodedata.normalize("NFC", str(value)).strip()


def split_workbook(content: bytes, sheet: str | int | None, notes: list[str]) -> list[Row]:
    """The rows of the sheet with this name or number, by default the first that holds numbers."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with _damage_reported():
        if content.startswith(_ZIP):
            _check_unpacked_size(content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = [entry for entry in book.sheets_metadata if entry.typ == SheetTypeEnum.WorkSheet]
        names = [entry.name for entry in sheets]
        visible = [entry.name for entry in sheets if entry.visible == SheetVisibleEnum.Visible]

        fallback: tuple[str, list[Row]] = ("", [])
        for name in visible if sheet is None else [_match_sheet(names, str(sheet))]:
            page = book.get_sheet_by_name(name)
            check_size(page.total_height + 1, page.total_width + 1)
            table = enumerate(page.to_python(skip_empty_area=False), start=1)
            rows = [Row(line, [cell_text(value) for value in row]) for line, row in table]
            rows = [row for row in rows if any(row.cells)]
            numeric = sum(any(map(is_number, row.cells)) for row in rows[:200])
            if numeric and 2 * numeric >= len(rows[:200]):
                break
            fallback = max(fallback, (name, rows), key=lambda entry: len(entry[1]))
        else:
            name, rows = fallback
    if sheet is None and len(names) > 1:
        notes.append(f"Read the sheet '{name}' of: {', '.join(names[:20])}. --sheet picks another.")
    return rows


@contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # A panic of the Rust parser is not an Exception.
        raise InputError(
            "this is not a workbook that can be opened: it is damaged, protected or a ZIP archive",
            "Unpack it, or save it again as .xlsx or CSV.",
        ) from None


def _match_sheet(names: list[str], wanted: str) -> str:
    for name in names:
        if name.strip().casefold() == wanted.strip().casefold():
            return name
    by_number = {str(number): name for number, name in enumerate(names, start=1)}
    if wanted not in by_number:
        raise unknown("sheet", wanted, names)
    return by_number[wanted]


def _check_unpacked_size(content: bytes) -> None:
    """Refuse what would fill the memory: the parser allocates a sheet's whole rectangle."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"the workbook unpacks to more than {MAX_UNPACKED_BYTES // 2**20} MB",
                "Save the sheet that you need as CSV.",
            )
        for member in archive.infolist():
            if "worksheets/" not in member.filename:
                continue
            height = width = 0
            filled = (
                rb"""[<:]c\s[^<>]{0,200}?\br=["']([A-Za-z]{1,9})(\d{1,12})[^<>]{0,200}(?<!/)>"""
            )
            for cell in re.finditer(filled, archive.read(member)):
                column = 0
                for letter in cell[1].upper():
                    column = 26 * column + letter - ord("A") + 1
                height = max(height, int(cell[2]))
                width = max(width, column)
            check_size(height, width)
