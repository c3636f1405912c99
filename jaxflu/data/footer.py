"""Where the table ends, above its totals and footnotes."""

import re
from collections.abc import Mapping, Sequence

from .cells import cells_at, filled, is_remark, is_time, is_value, is_word
from .delimited import Row
from .numbers import is_code, is_missing
from .words import TOTAL, words

_NOTE = re.compile(
    r"(sources?|(foot)?notes?|notas?|(last )?updated?|quelle|stand|hinweis|anmerkung|fuente|fonte"
    r"|bron|remarques?)\b|[*†‡©]|.*:$",
    re.I,
)
_LONGEST_FOOTER = 200


def footer_start(body: Sequence[Row], typed: Sequence[int], *, totals: bool) -> int:
    """The position of the first row below the table; with `totals`, a row of totals is one."""
    timed = _columns_of_values(body, typed)
    start = len(body)
    for position in range(len(body) - 1, max(0, len(body) - _LONGEST_FOOTER), -1):
        row = body[position]
        if totals and _is_total(body, position):
            start = position
        elif _is_data(body, position, timed):
            break
        elif (
            _is_note(row, timed)
            or _is_set_apart(body, position)
            or (is_remark(row, typed) and not _may_be_label(row, timed))
        ):
            start = position
    return start


def _columns_of_values(body: Sequence[Row], typed: Sequence[int]) -> dict[int, bool]:
    """For each column of values, whether they are times. The top rows are clear of footnotes."""
    timed: dict[int, bool] = {}
    for row in body[:5]:
        for index, cell in enumerate(row.cells):
            if (index in typed or row is body[0]) and is_value(cell):
                timed.setdefault(index, is_time(cell))
    return timed


def _fits(row: Row, timed: Mapping[int, bool]) -> dict[int, bool]:
    """For each filled column of values, whether the row has a value of the right kind there."""
    return {
        index: is_value(cell) and is_time(cell) == timed[index]
        for index, cell in enumerate(row.cells)
        if index in timed and not is_missing(cell)
    }


def _label_recurs(body: Sequence[Row], position: int) -> bool:
    first = filled(body[position])[0]
    index = body[position].cells.index(first)
    return any(cells_at(row, [index]) == [first] for row in body[:position])


def _is_total(body: Sequence[Row], position: int) -> bool:
    # "All" is not enough here, since a scenario may be called so.
    said = [word for word in words(filled(body[position])[0]) if word != "grand"]
    # A region called Total comes back on every date, a row of totals only once.
    return len(said) == 1 and said[0] in TOTAL and not _label_recurs(body, position)


def _is_data(body: Sequence[Row], position: int, timed: Mapping[int, bool]) -> bool:
    row = body[position]
    fits = _fits(row, timed)
    if not fits or not all(fits.values()):
        return False
    # Beside a new label, one value in a row of several is like "Updated, 2024-02-01".
    lone = len(filled(row)) == 2 and len(fits) == 1 < len(timed) and is_word(filled(row)[0])
    return not lone or _label_recurs(body, position)


def _is_note(row: Row, timed: Mapping[int, bool]) -> bool:
    """Whether a row that is not data is a note, as opposed to data with a mistake in it."""
    first = filled(row)[0]
    fits = _fits(row, timed)
    if not any(map(is_word, row.cells)):
        return False
    wrong = {index: row.cells[index] for index, fit in fits.items() if not fit}
    if _NOTE.match(first) or (is_code(first) and not any(fits.values())):
        return True
    if any(len(re.findall(r"[^\W\d]{2,}", c)) > 2 for c in wrong.values()):
        return True
    index = row.cells.index(first)
    if timed.get(index) and index in wrong:
        return len(re.findall(r"\d+", first)) < 2 and not re.match(r"\d{3}", first)
    return len(timed) > 1 and index in timed and not any(fits.values())


def _may_be_label(row: Row, timed: Mapping[int, bool]) -> bool:
    """Whether a lone word stands among the labels, so that its values are missing."""
    return 0 not in timed and bool(re.fullmatch(r"\S*[\w+]", row.cells[0]))


def _is_set_apart(body: Sequence[Row], position: int) -> bool:
    """Whether a row that begins with a word follows the first empty line of the table."""
    unbroken = body[position - 1].line - body[0].line == position - 1
    first = filled(body[position])[0]
    follows_gap = body[position].line > body[position - 1].line + 1
    return unbroken and follows_gap and position > 1 and is_word(first) and not first[0].isdigit()
