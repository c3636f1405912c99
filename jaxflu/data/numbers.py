"""Numbers as people write them: decimal commas, thousands marks and signs for a missing value."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache

_MISSING = frozenset(
    ["", "x", "na", "n/a", "n.a.", "nan", "null", "none", "missing", "<na>", "nat", "#n/a"]
    + ["#nv", "-", "--", "–", "—", ".", "..", "...", "…", "?", "*", "**", "***", ":"]
    + ["n.a", "n.d.", "n/d", "n.c.", "n.r.", "k.a.", "k. a.", "s/d", "unknown", "suppressed"]
    + ["not available", "not reported", "no data"]
)
# #REF!, #DIV/0! and #N/A in any language, and the #### of a column that is too narrow.
SPREADSHEET_ERROR = (
    r"#[¡¿]?[^\W\d][\w/.]{1,15}[!?]|#[NnНн]/[^\W\d]\b|#NV\b|#GETTING_DATA|#{3,}(?=$|[,;\t|])"
)
_LETTERS = r"[^\W\d_]"
_CODE = re.compile(
    rf"\[ ?{_LETTERS}(?:{_LETTERS}|[ ./]){{0,24}}\]"
    rf"|[(<{{]{_LETTERS}(?:[./]?{_LETTERS}){{0,3}}\.?[)>}}]"
    rf"|{SPREADSHEET_ERROR}|Err:\d{{3}}"
)
_SIGNS = str.maketrans({"−": "-", "，": ",", "．": ".", "％": "%"})
_SPACING = " \u00a0\u202f\u2009'’"


def _spelling(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"(?!0)\d{{1,3}}(?:[{thousands}{_SPACING}]\d{{3}})+"
    return re.compile(
        rf"[+-]?(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
        r"|[+-]?(?ai:inf|infinity)"
    )


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("", "", "," + _SPACING),
    ",": str.maketrans(",", ".", "." + _SPACING),
}
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING or is_code(cell)


def is_code(cell: str) -> bool:
    """Whether the cell holds letters in brackets, such as [x], or a spreadsheet's error value."""
    return cell.startswith(("[", "(", "<", "{", "#", "Err:")) and bool(_CODE.fullmatch(cell))


def parse_number(cell: str, decimal: str = ".") -> float | None:
    """The cell's value with this decimal mark: NaN if it is missing, None if it is no number."""
    if is_missing(cell):
        return math.nan
    text = cell.translate(_SIGNS).removesuffix("%").rstrip()
    if not _SPELLINGS[decimal].fullmatch(text):
        return None
    return float(text.translate(_TO_PYTHON[decimal]))


@lru_cache(maxsize=2**12)
def is_number(cell: str) -> bool:
    return not is_missing(cell) and any(parse_number(cell, mark) is not None for mark in ".,")


def is_percentage(cell: str) -> bool:
    return cell.endswith(("%", "％"))


def is_ambiguous(cell: str) -> bool:
    """Whether the one mark in the cell could be a decimal or a thousands mark, as in 1,234."""
    return bool(_AMBIGUOUS.fullmatch(cell.translate(_SIGNS).removesuffix("%").rstrip()))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks proved by cells that are numbers with one mark and not with the other."""
    proved = set()
    for cell in set(cells):
        if not cell.isdigit():
            marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(marks) == 1:
                proved.add(marks[0])
    return proved


def spell(number: float) -> str:
    """A stored number as text that reads back exactly, and never as thousands."""
    if math.isnan(number):
        return ""
    if number.is_integer() and abs(number) < 1e15:
        return str(int(number))
    text = repr(float(number))
    return text + "0" if is_ambiguous(text) else text
