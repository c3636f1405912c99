"""What a cell or a row holds, as far as finding the table needs to know."""

import re
from collections.abc import Sequence
from functools import lru_cache

from .dates import is_date, parse_month, split_span
from .delimited import Row
from .numbers import is_missing, is_number
from .weeks import parse_week

UNIT = re.compile(r"[(\[].*[)\]]|[%#-]|units?|(1?/|per ).*|[ymd]{2,4}([-/.][ymd]{2,4}){2}", re.I)


@lru_cache(maxsize=2**12)
def is_time(cell: str) -> bool:
    """Whether the cell is a date, a week or a month, and could not be a number."""
    if is_number(cell):
        return False
    return bool(parse_week(cell) or is_date(cell) or parse_month(cell) or split_span(cell))


def is_value(cell: str) -> bool:
    return is_number(cell) or is_time(cell)


def is_word(cell: str) -> bool:
    return not is_missing(cell) and not is_value(cell)


def filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell]


def cells_at(row: Row, columns: Sequence[int]) -> list[str]:
    return [row.cells[index] for index in columns if index < len(row.cells)]


def is_remark(row: Row, typed: Sequence[int]) -> bool:
    """Whether the row is a line of prose in a table of several columns."""
    cells = filled(row)
    if len(cells) == 1:
        return is_word(cells[0]) and (len(typed) > 1 or row.cells.index(cells[0]) not in typed)
    return False


def is_units(row: Row) -> bool:
    cells = [cell for cell in row.cells if UNIT.fullmatch(cell) or not is_missing(cell)]
    units = [cell for cell in cells if UNIT.fullmatch(cell)]
    # A short code such as [x] is a missing value, if it stands alone or after a label.
    codes = all(is_missing(cell) and len(cell) < 6 for cell in units)
    if codes and (len(row.cells) == 1 or is_word(row.cells[0])):
        return False
    return bool(units) and 2 * len(units) >= len(cells) and not any(map(is_value, cells))
