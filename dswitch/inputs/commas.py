"""Numbers that an unquoted comma has split in two, as 1,250 is in a comma-separated file.

The second half lands in the next column. If the row's last column was empty, no cell is left over to
show it, so the evidence has to come from the other rows.
"""

import re
import statistics
import warnings

from dswitch.errors import InputError, SolverWarning
from dswitch.inputs.numerals import is_number, readings
from dswitch.inputs.table import Cells, Table, Wanted, matches

_SPLIT = re.compile(r"\W{0,2}\d+,\d+(\.\d+)?\)?")  # at a decimal comma, or between thousands
_THOUSANDS = re.compile(r"[-+$€£]{0,2}[1-9]\d{0,2},\d{3}(\.\d+)?")
_REMARKS = re.compile(r"(?i)(notes?|comments?|remarks?|)")
_FIX = "Quote numbers that contain commas, or write them without."


def check_split_numbers(table: Table, wanted: Wanted) -> None:
    """Refuse a table in which a number that is read was split, and warn where that cannot be ruled out."""
    values = [column for name in wanted.values for column in matches(table.header, name)]
    if not values or max(values) + 1 == len(table.header):
        return  # The half would be a cell too many, which is refused as such.
    last = max(values)
    _check_long_rows(table, last)
    doubts = [_check_spill(table, last, spill) for spill in range(last + 1, len(table.header))]
    # Every row may have been split, or every row may end in a spare comma.
    if all(len(row) > len(table.header) and _SPLIT.fullmatch(_joined(row, last)) for row in table.cells):
        doubts.append(f"{_doubt(table, 0, last)} If it is two, remove the comma that ends each row.")
    if any(doubts):
        warnings.warn(next(filter(None, doubts)), SolverWarning, stacklevel=2)


def _joined(row: Cells, column: int) -> str:
    return f"{row[column]},{row[column + 1]}"


def _doubt(table: Table, index: int, column: int) -> str:
    return (
        f"{table.locate(index)}: '{_joined(table.cells[index], column)}' looks like one number, "
        f"but its comma ends column '{table.header[column]}'. {_FIX}"
    )


def _check_long_rows(table: Table, last: int) -> None:
    """A split at or before the column `last` makes its row longer than the header, by an empty cell."""
    shortest = min(map(len, table.cells))
    for index, row in enumerate(table.cells):
        if len(row) > shortest and row[last + 1]:
            split = [column for column in range(last + 1) if _SPLIT.fullmatch(_joined(row, column))]
            if split:
                raise InputError(_doubt(table, index, split[-1]))


def _check_spill(table: Table, column: int, spill: int) -> str | None:
    """Where rows omit their empty cells, a split pushes a number into a later column that has no others.

    Refuses what is surely a split in `column`, and returns a warning about what may be one.
    """
    remarks = _REMARKS.fullmatch(table.header[spill])
    pattern = _SPLIT if remarks else _THOUSANDS
    suspects: list[int] = []
    for index, row in enumerate(table.cells):
        if row[spill][:1].isdigit() and is_number(row[spill]):
            if not pattern.fullmatch(_joined(row, column)):
                return None  # It is a column of numbers.
            suspects.append(index)
    if not suspects:
        return None
    suspected, first = set(suspects), table.cells[suspects[0]]
    others = [abs(readings(row[column])[0]) for i, row in enumerate(table.cells) if i not in suspected]
    sizes = [size for size in others if size > 0]
    apart, whole = abs(readings(first[column])[0]), abs(readings(_joined(first, column))[0])
    # Nearer by ratio: the other rows' median lies above the geometric mean of the two readings.
    whole_is_nearer = bool(sizes) and statistics.median(sizes) ** 2 > apart * whole
    if whole_is_nearer or (remarks and _THOUSANDS.fullmatch(_joined(first, column))):
        raise InputError(_doubt(table, suspects[0], column))
    zero_padded = any(re.match(r"0\d", table.cells[index][column + 1]) for index in suspects)
    return _doubt(table, suspects[0], column) if others or remarks or zero_padded else None
