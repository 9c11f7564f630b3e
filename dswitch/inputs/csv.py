"""CSV files as spreadsheets and exchanges write them: encodings, delimiters and quotes."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from dswitch.errors import InputError
from dswitch.inputs.commas import check_split_numbers
from dswitch.inputs.layout import TITLE_ROWS, Header, Row, data_rows, no_header
from dswitch.inputs.table import Cells, Limit, Options, Table, Wanted

_DELIMITERS = ",;\t| "
_HEAD = 4_000_000  # characters that are searched for the header
_SAMPLE = 4096  # bytes that are searched for the zeros of UTF-16
# UTF-32's marks come first because one of them begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Digits are the same in all of these, so the right one is whichever spells the wanted column names.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "iso8859-15", "mac-roman", "cp850")
_CODE_PAGES_ASIAN = ("cp932", "gbk", "cp949", "cp950")
_INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a"


def read_csv(source: str, data: bytes, wanted: Wanted, options: Options, limit: Limit) -> Table:
    """The table whose header is the first row to name the wanted columns."""
    limit.check(source, rows=max(data.count(b"\n"), data.count(b"\r")) - 1)
    encoding, delimiter, header = _find_header(source, data, wanted)
    width = len(header.cells)
    numbers, cells = data_rows(source, header, _rows(_decode(data, encoding), delimiter, source), wanted)
    for number, row in zip(numbers, cells, strict=True):
        if len(row) > width and any(row[width:]):
            raise InputError(
                f"{source}, row {number}: {len(row)} cells, but the header has {width}. Name every "
                "column; if numbers contain commas, quote them or separate the columns with semicolons."
            )
    table = Table(source, header.cells, cells, numbers, options, comma_separated=delimiter == ",")
    if table.comma_separated:
        check_split_numbers(table, wanted)
    return table


def _encodings(data: bytes) -> tuple[str, ...]:
    """The file's encoding if it is Unicode, and otherwise the code pages that it might be in."""
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return (name,)
    sample = data[:_SAMPLE]
    if sample.count(0) > len(sample) / 4:
        return ("utf-16-be" if sample[::2].count(0) > sample[1::2].count(0) else "utf-16-le",)
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return _CODE_PAGES + _CODE_PAGES_ASIAN
    return ("utf-8",)


def _decode(data: bytes, encoding: str) -> str:
    text = data.removeprefix(codecs.BOM_UTF8).decode(encoding, errors="replace")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return text


def _find_header(source: str, data: bytes, wanted: Wanted) -> tuple[str, str, Row]:
    """The encoding and the delimiter with which a row names the wanted columns, and that row."""
    encodings = _encodings(data)
    partial: list[tuple[str, str, Header]] = []
    for encoding in encodings:
        head = _decode(data[:_HEAD], encoding)
        for delimiter in _DELIMITERS:
            rows = [Row(*row) for row in islice(_rows(head, delimiter), TITLE_ROWS + 1)]
            for row, below in zip(rows[:TITLE_ROWS], [*rows[1:], None], strict=False):
                header = Header.of(row, wanted)
                # Words with spaces between them may just be a title that uses the columns' names.
                if delimiter == " " and (below is None or len(below.cells) != len(row.cells)):
                    continue
                if not header.missing:
                    return encoding, delimiter, header.row
                if delimiter != " " or header.suffices(wanted):
                    partial.append((encoding, delimiter, header))
    for encoding, delimiter, header in partial:
        if header.suffices(wanted):
            return encoding, delimiter, header.row
    nearest = max((header for _, _, header in partial), key=lambda header: header.fit, default=None)
    advice = " If the names look garbled, save the file as UTF-8." if len(encodings) > 1 else ""
    raise InputError(no_header(source, nearest, wanted) + advice)


def _rows(text: str, delimiter: str, source: str | None = None) -> Iterator[tuple[int, Cells]]:
    """Rows that are not blank, with their line numbers.

    Broken quoting is an error of the file `source`. While a delimiter is only being tried, it ends the rows.
    """
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(
        map(str.strip, lines) if delimiter == " " else lines, delimiter=delimiter, skipinitialspace=True
    )
    swallowed = re.compile(rf"\n[^\n]*\d[{delimiter}].*\d")
    number = 1
    try:
        for record in reader:
            if reader.line_num > number and any(map(swallowed.search, record)):
                raise csv.Error("a quoted cell has swallowed rows of data")
            cells = tuple(map(str.strip, record))
            if any(cells):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        if source is not None:
            raise InputError(f"{source}, row {number}: a quotation mark is never closed. Close it.") from None
