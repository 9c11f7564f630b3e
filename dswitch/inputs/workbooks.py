"""Excel workbooks, through openpyxl."""

import contextlib
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from itertools import islice
from typing import TYPE_CHECKING

from dswitch.errors import InputError, suggestion
from dswitch.inputs.layout import TITLE_ROWS, Header, Row, data_rows, no_header
from dswitch.inputs.numerals import StoredNumber
from dswitch.inputs.table import Cells, Limit, Options, Table, Wanted, matches

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_FORMULAS = " If it holds a formula, open the workbook in a spreadsheet and save it, which stores the result."
_DAY_ONE = date(1900, 1, 1)  # A workbook keeps the time 24:00 as this day's midnight.
_LITERAL = re.compile(r'\[[^]]*\]|"[^"]*"|\\.|;.*')  # the parts of a number format that show no field


def read_workbook(source: str, data: bytes, wanted: Wanted, options: Options, limit: Limit) -> Table:
    """The table on `options.sheet`, or else on the only sheet that has the wanted columns."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f'{source}: reading a workbook needs openpyxl. Run pip install "dswitch[excel]", '
            "or save the sheet as CSV."
        ) from None
    with _library_errors(source):
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
        limit.check(f"{source}, unpacked", size=unpacked)
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        title, header = _choose_sheet(source, sheets, wanted, options.sheet)
        rows = list(_rows(sheets[title]))
    source = f"{source}, sheet '{title}'"
    width = max(len(row.cells) for row in rows)
    rows = [Row(number, cells + ("",) * (width - len(cells))) for number, cells in rows]
    header = Row(header.number, header.cells + ("",) * (width - len(header.cells)))
    numbers, cells = data_rows(source, header, rows, wanted)
    cells = _without_midnights(cells, matches(header.cells, wanted.time[0])[0])
    return Table(source, header.cells, cells, numbers, options, empty_advice=_FORMULAS)


@contextlib.contextmanager
def _library_errors(source: str) -> Iterator[None]:
    """A damaged workbook fails in many ways, and a sound one draws warnings about its styles."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{source}: this is no .xlsx workbook, or it is damaged ({error}). Save it as CSV, or as .xlsx."
        ) from error


def _choose_sheet(
    source: str, sheets: "dict[str, ReadOnlyWorksheet]", wanted: Wanted, name: str | None
) -> tuple[str, Row]:
    """The title of the sheet to read, and its header."""
    titles = list(sheets)
    if name is not None:
        if not matches(titles, name):
            raise InputError(f"{source}: no sheet '{name}'. {suggestion(name, titles)}")
        titles = [titles[matches(titles, name)[0]]]
    headers = {}
    for title in titles:
        top = [Header.of(row, wanted) for row in islice(_rows(sheets[title]), TITLE_ROWS)]
        complete = [header for header in top if not header.missing]
        sufficient = [header for header in top if header.suffices(wanted)]
        if top:
            headers[title] = (complete or sufficient or [max(top, key=lambda header: header.fit)])[0]
    fitting = [title for title, header in headers.items() if header.suffices(wanted)]
    if len(fitting) > 1:
        raise InputError(
            f"{source}: several sheets have these columns: {', '.join(fitting)}. "
            f'Choose one, as in sheet = "{fitting[0]}".'
        )
    if not fitting:
        nearest = max(headers, key=lambda title: headers[title].fit, default=titles[0])
        raise InputError(no_header(f"{source}, sheet '{nearest}'", headers.get(nearest), wanted))
    return fitting[0], headers[fitting[0]].row


def _rows(sheet: "ReadOnlyWorksheet") -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs record too small a range, and rows beyond it would be lost.
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells = tuple(map(_text, row))
        if any(cells):
            yield Row(number, cells)


def _text(cell: "ReadOnlyCell") -> str:
    """A cell's value, in a spelling that cannot be misread."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber.of(value)
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.min
    elif isinstance(value, datetime) and value.date() == _DAY_ONE:
        value -= datetime.combine(_DAY_ONE, time()) - timedelta(days=1)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime):
        shown = _LITERAL.sub("", cell.number_format).lower()
        if "y" in shown and "m" in shown and not re.search("[dh]", shown):
            return f"{value:%Y-%m}"  # The user sees a month, such as Feb-27.
        # Times are kept as fractions of a day, so a filled-down hour may be 00:59:59.997.
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    return str(value).strip()


def _without_midnights(cells: list[Cells], column: int) -> list[Cells]:
    """A workbook keeps a date as its midnight. Where no row has another time of day, they are dates."""
    midnight = " 00:00:00"
    if any(":" in row[column].removesuffix(midnight) for row in cells):
        return cells
    return [
        (*row[:column], row[column].removesuffix(midnight), *row[column + 1 :])
        if row[column].endswith(midnight)
        else row
        for row in cells
    ]
