"""Which rows of a file or a sheet are its header and its data, among titles, units, totals and notes."""

import re
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from dswitch.errors import InputError, SolverWarning, suggestion
from dswitch.inputs.labels import is_date
from dswitch.inputs.numerals import is_number
from dswitch.inputs.table import Cells, Wanted, matches

TITLE_ROWS = 200
"""The header is among this many rows at the top."""

_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|#+$)")
_SUMMARY = re.compile(
    r"(?i)total|sum(?!mer)|average|avg|mean|min|max|source|note"
    r"|gesamt|mittel|durchschnitt|moyenne|somme\b|media|promedio|gemiddeld"
)
_PROSE = re.compile(r"[^\W\d]|--|[$€£¥%`]")


class Row(NamedTuple):
    """A row that is not blank, and its number as the user's editor shows it."""

    number: int
    cells: Cells


class Header(NamedTuple):
    """A row that might be the header, and how well it fits."""

    row: Row
    missing: list[str]  # the wanted columns that it does not name

    @classmethod
    def of(cls, row: Row, wanted: Wanted) -> "Header":
        """The row as a header, which may be written as a comment."""
        cells = (row.cells[0].removeprefix("#").strip(), *row.cells[1:])
        missing = [name for name in (*wanted.time, *wanted.values) if not matches(cells, name)]
        return cls(Row(row.number, cells), missing)

    @property
    def words(self) -> int:
        """How many of its cells start with a letter."""
        return sum(cell[:1].isalpha() for cell in self.row.cells)

    @property
    def fit(self) -> tuple[int, bool, int]:
        """Larger for a likelier header."""
        return -len(self.missing), len(self.row.cells) > 1, self.words

    def suffices(self, wanted: Wanted) -> bool:
        """Whether it names every column that the reader cannot do without."""
        if wanted.values_optional and len(self.row.cells) > 1:
            return not set(self.missing) & set(wanted.time)
        return not self.missing


def no_header(source: str, nearest: Header | None, wanted: Wanted) -> str:
    """The message for a table in which no row names the wanted columns."""
    names = (*wanted.time, *wanted.values)
    if nearest is None:
        return f"{source}: the file is empty. It needs a header row, then the data."
    if len(nearest.missing) == len(names) and not nearest.words:
        return f"{source}: there is no header row. Add one that names {', '.join(names)}."
    missing, known = nearest.missing[0], filter(None, nearest.row.cells)
    return f"{source}, row {nearest.row.number}: no column '{missing}'. {suggestion(missing, known)}"


def data_rows(
    source: str, header: Row, rows: Iterable[tuple[int, Cells]], wanted: Wanted
) -> tuple[list[int], list[Cells]]:
    """The numbers and the cells of the rows of data. Short rows are filled up with empty cells.

    Comments and repeats of the header are left out, and so are notes at either end. A row that has a
    time is never taken for a note, and anything else that looks like data goes with a warning.
    """
    names, width = header.cells, len(header.cells)
    time = matches(names, wanted.time[0])[0]
    values = [column for name in wanted.values for column in matches(names, name)]
    values = values or [column for column in range(width) if column != time]
    labelled = wanted.label is not None and 0 in matches(names, wanted.label)

    numbers: list[int] = []
    data: list[Cells] = []
    commented: list[Row] = []
    for number, cells in rows:
        if number <= header.number or cells == names:
            continue
        if len(cells) < width:
            cells += ("",) * (width - len(cells))
        if cells[0].startswith("#") and not _SPREADSHEET_ERROR.match(cells[0]):
            if not _is_time(cells[time]):
                continue
            if not labelled:
                commented.append(Row(number, cells))
                continue
        numbers.append(number)
        data.append(cells)

    for end in (-1, 0):
        while data and _is_note(data[end], time):
            number, note = numbers.pop(end), data.pop(end)
            if re.search(r"\d", note[time]) and any(re.match(r"\W*\d", note[column]) for column in values):
                _warn_skipped(source, number, f"'{note[time]}' is not a time, so the row is taken for a note")
    if commented and not data:  # The first column numbers the rows: #1, #2.
        return [row.number for row in commented], [row.cells for row in commented]
    if commented:
        cause = f"it starts with #, so it is taken for a comment ({len(commented)} such rows have a time)"
        _warn_skipped(source, commented[0].number, cause)
    if not data:
        raise InputError(f"{source}: no data follows the header in row {header.number}. Add the rows.")
    return numbers, data


def _warn_skipped(source: str, row: int, cause: str) -> None:
    warnings.warn(
        f"{source}, row {row}: {cause}, and skipped. Correct it if it is data, or else delete it.",
        SolverWarning,
        stacklevel=2,
    )


def _is_time(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def _is_note(cells: Sequence[str], time: int) -> bool:
    """Whether a row at either end of the data is a line of units, a total or a remark."""
    filled = [cell for cell in cells if cell]
    if not re.search(r"\d", "".join(filled)):
        return True
    if not any(map(_PROSE.search, filled)) or _is_time(cells[time]):
        return False
    if is_number(filled[0]):
        return False  # Such as $40 in a row that has lost its time.
    if len(filled) == 1 and not filled[0][0].isdigit():
        return True
    return bool(_SUMMARY.match(filled[0])) or not any(map(is_number, filled))
