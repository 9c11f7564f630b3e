"""CSV files as spreadsheets and exchanges write them: encoding, delimiter, header and numbers."""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from pathlib import Path

import numpy as np

from dswitch.errors import InputError, suggestion
from dswitch.inputs import dates

DECIMAL_MARKS = (".", ",")

_DELIMITERS = ",;\t| "
_TITLE_ROWS = 200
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
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1", b"%PDF")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_CURRENCY = re.compile(r"[$€£¥]|\b(?:EUR|USD|GBP|CHF)\b")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '\u2019][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    )
    for mark, group in (".,", ",.")
}
_PLAIN_NUMBER = str.maketrans("", "", "0123456789.+-eE")


@dataclass(frozen=True)
class Table:
    """The cells below a file's header. `rows[i]` is the line of the file that holds `cells[i]`."""

    path: Path
    header: list[str]
    cells: list[list[str]]
    rows: list[int]
    delimiter: str
    decimal: str | None = None
    date_order: str | None = None
    timezone: str | None = None

    def __contains__(self, column: str) -> bool:
        return bool(_matches(self.header, column))

    def __len__(self) -> int:
        return len(self.rows)

    def locate(self, index: int) -> str:
        """The file and row of an entry, to start a message with."""
        return f"{self.path}, row {self.rows[index]}"

    def text(self, column: str) -> list[str]:
        """A column's cells, none of them empty."""
        found = _matches(self.header, column)
        if not found:
            raise InputError(f"{self.path}: no column '{column}'. {suggestion(column, self.header)}")
        if len(found) > 1:
            raise InputError(f"{self.path}: {len(found)} columns are named '{column}'. Rename all but one.")
        cells = [row[found[0]] for row in self.cells]
        if "" in cells:
            raise InputError(f"{self.locate(cells.index(''))}: column '{column}' is empty. Fill it in.")
        return cells

    def numbers(self, column: str) -> np.ndarray:
        """A column as finite floats, all read with one decimal mark."""
        cells = self.text(column)
        if self.delimiter == "," and self.decimal != "," and not "".join(cells).translate(_PLAIN_NUMBER):
            try:
                values = np.array(cells, dtype=float)
            except ValueError:
                pass  # The slow way finds the row.
            else:
                if np.isfinite(values).all():
                    return values
        readings = {mark: np.array([_number(cell, mark) for cell in cells]) for mark in self._marks()}
        valid = [mark for mark, values in readings.items() if np.isfinite(values).all()]
        if not valid:
            mark = max(readings, key=lambda mark: int(np.isfinite(readings[mark]).sum()))
            index = int(np.argmin(np.isfinite(readings[mark])))
            other_mark = any(math.isfinite(_number(cells[index], other)) for other in DECIMAL_MARKS)
            raise InputError(
                f"{self.locate(index)}: '{cells[index]}' in column '{column}' is not a number"
                + (f" with the column's decimal mark, '{mark}'" if other_mark else "")
                + f". Write a plain number, such as -12{mark}5."
            )
        if len(valid) == 1 or np.array_equal(readings["."], readings[","]):
            return readings[valid[0]]
        if shown := self._mark_shown():
            return readings[shown]
        index = int(np.argmax(readings["."] != readings[","]))
        raise InputError(
            f"{self.locate(index)}: '{cells[index]}' in column '{column}' is ambiguous: "
            f'{readings["."][index]:g} with decimal = ".", {readings[","][index]:g} with decimal = ",". '
            "Set one of them."
        )

    def times(
        self, column: str, start: datetime | None, series: Sequence[Hashable] | None = None
    ) -> np.ndarray:
        """A column of numbers or dates, in model time. `series` labels the rows of each path."""
        dated = self.moments(column, start, series)
        if dated is None:
            return self.numbers(column)
        return np.array([dates.model_time(moment, dated[1]) for moment in dated[0]])

    def moments(
        self, column: str, start: datetime | None, series: Sequence[Hashable] | None = None
    ) -> tuple[list[datetime], datetime] | None:
        """A column's dates and the moment of t = 0, or None if the column holds no dates."""
        cells = self.text(column)
        sample = cells[:9]
        if start is None or not all(map(dates.is_compact_date, sample)):
            # 0.2027 is a number and 01.2027 a month.
            numeric = [
                not re.fullmatch(r"0\d\.\d{4}", cell)
                and any(math.isfinite(_number(cell, mark)) for mark in DECIMAL_MARKS)
                for cell in sample
            ]
            if 2 * sum(numeric) > len(sample) or (start is None and not any(map(dates.is_date, sample))):
                return None
        if start is None:
            raise InputError(
                f"{self.locate(0)}: column '{column}' holds dates ('{cells[0]}'), but the problem has no "
                "start. Add the date of t = 0 at the top of the problem file, as in start = 2027-01-31."
            )
        zone = None if self.timezone is None else dates.parse_zone(self.timezone)
        written = dates.parse_dates(cells, start.year, self.date_order, self.locate)
        return dates.place(written, start, zone, series, self.locate)

    def _marks(self) -> Sequence[str]:
        return DECIMAL_MARKS if self.decimal is None else [self.decimal]

    def _mark_shown(self) -> str | None:
        """The decimal mark, if the file's unambiguous numbers all use the same."""
        shown = set()
        for cell in {cell for row in self.cells[:1000] for cell in row}:
            marks = [mark for mark in DECIMAL_MARKS if math.isfinite(_number(cell, mark))]
            if len(marks) == 1:
                shown.update(marks)
        return shown.pop() if len(shown) == 1 else None


def read_table(
    path: Path,
    columns: Sequence[str],
    *,
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
) -> Table:
    """Read the table whose header is the first row to name all of `columns`; give the time column first.

    Blank rows, comments, repeats of the header, and notes above and below the data are left out.
    """
    text, delimiter, header, header_row = _find_header(path, columns)
    cells, rows = [], []
    for row, record in _records(text, delimiter, path):
        comment = record[0].startswith("#") and not re.match(r"#(N/A|[A-Z/0]+[!?]|#+$)", record[0])
        if row > header_row and not comment and record != header:
            cells.append(record + [""] * (len(header) - len(record)))
            rows.append(row)
    key = _matches(header, columns[0])[0]
    for end in (-1, 0):
        while cells and _is_note(cells[end], key):
            del cells[end], rows[end]
    if not cells:
        raise InputError(f"{path}: no data follows the header in row {header_row}. Add the rows.")
    for row, record in zip(rows, cells, strict=True):
        if any(record[len(header) :]):
            raise InputError(
                f"{path}, row {row}: {len(record)} cells, but the header has {len(header)}. Name every "
                "column; if numbers contain commas, quote them or separate the columns with semicolons."
            )
    return Table(path, header, cells, rows, delimiter, decimal, date_order, timezone)


def _decodings(path: Path) -> Iterator[str]:
    """The file's text: one reading if it is Unicode, else one for each code page that fits."""
    try:
        data = path.read_bytes()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot read the file ({cause}). Check its name and folder.") from None
    if data.startswith(_NOT_TEXT):
        raise InputError(f"{path}: this is a workbook or another binary file, not text. Save it as CSV.")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:4096].count(0) > len(data[:4096]) / 4:
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    if encoding is not None:
        yield data.decode(encoding, errors="replace")
        return
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        text = data.decode("utf-8")
    except UnicodeDecodeError:
        yield from (data.decode(page, errors="replace") for page in _CODE_PAGES + _CODE_PAGES_ASIAN)
    else:
        yield text


def _find_header(path: Path, columns: Sequence[str]) -> tuple[str, str, list[str], int]:
    """The text, the delimiter, the header and its row."""
    nearest: tuple[tuple[int, bool, int], int, list[str]] | None = None
    readings = 0
    for text in _decodings(path):
        readings += 1
        text = text.translate(_INVISIBLE)
        for delimiter in _DELIMITERS:
            for row, record in islice(_records(text, delimiter), _TITLE_ROWS):
                header = [record[0].removeprefix("#").strip(), *record[1:]]
                named = sum(bool(_matches(header, column)) for column in columns)
                if named == len(columns) and (delimiter != " " or _is_spaced_header(text, row, header)):
                    return text, delimiter, header, row
                rank = (named, len(header) > 1, sum(cell[:1].isalpha() for cell in header))
                if named < len(columns) and delimiter != " " and (nearest is None or rank > nearest[0]):
                    nearest = rank, row, header
    if nearest is None:
        raise InputError(f"{path}: the file is empty. It needs a header row, then the data.")
    (named, _, words), row, header = nearest
    if not named and not words:
        raise InputError(f"{path}: there is no header row. Add one that names {', '.join(columns)}.")
    missing = next(column for column in columns if not _matches(header, column))
    raise InputError(
        f"{path}, row {row}: no column '{missing}'. {suggestion(missing, filter(None, header))}"
        + (" If the names look garbled, save the file as UTF-8." if readings > 1 else "")
    )


def _is_spaced_header(text: str, row: int, header: list[str]) -> bool:
    """Whether words with spaces between them head columns, or are just a title that uses their names."""
    below = next((record for later, record in _records(text, " ") if later > row), [])
    return len(below) == len(header)


def _records(text: str, delimiter: str, strict: Path | None = None) -> Iterator[tuple[int, list[str]]]:
    """Rows that are not blank, with their line numbers. Broken quoting is an error of the file `strict`."""
    lines = io.StringIO(text, newline=None)
    source = (line.strip() for line in lines) if delimiter == " " else lines
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    row = 1
    try:
        for record in reader:
            if reader.line_num > row and re.search(rf"\n[^\n]*\d[{delimiter}].*\d", record[-1]):
                raise csv.Error("a quoted cell has swallowed rows of data")
            cells = [cell.strip() for cell in record]
            if any(cells):
                yield row, cells
            row = reader.line_num + 1
    except csv.Error:
        if strict:
            raise InputError(f"{strict}, row {row}: a quotation mark is never closed. Close it.") from None


def _matches(header: Sequence[str], column: str) -> list[int]:
    """Where the header has this name: exactly or, failing that, in another letter case or spacing."""
    exact = [index for index, name in enumerate(header) if name == column]
    return exact or [index for index, name in enumerate(header) if _folded(name) == _folded(column)]


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def _is_note(record: list[str], key: int) -> bool:
    """Whether a row at either end of the data is a line of units, a total or a remark."""
    filled = [cell for cell in record if cell]
    if not any(re.search(r"[^\W\d]|--|[$€£¥%`]", cell) for cell in filled) or dates.is_date(record[key]):
        return False
    if any(math.isfinite(_number(filled[0], mark)) for mark in DECIMAL_MARKS):
        return False  # Such as $40 in a row that has lost its time.
    if len(filled) == 1 and not filled[0][0].isdigit():
        return True
    if re.match(r"(?i)(total|sum|average|mean|min|max|source|note)", filled[0]):
        return True
    return not any(math.isfinite(_number(cell, mark)) for cell in filled for mark in DECIMAL_MARKS)


def _number(cell: str, mark: str) -> float:
    """The cell's value with this decimal mark, or NaN."""
    if not _NUMBER[mark].fullmatch(cell):
        cell = _CURRENCY.sub("", unicodedata.normalize("NFKC", cell)).strip().lstrip("='").strip('"')
        cell = re.sub(r"^[-\u2212\u2013]\s*", "-", cell)
        cell = re.sub(r"^\(\s*(.*?)\s*\)$|^(.*)-$", r"-\1\2", cell)  # As accountants write negatives.
        if not _NUMBER[mark].fullmatch(cell):
            return math.nan
    return float(re.sub(rf"[^0-9eE+{mark}-]", "", cell).replace(",", "."))
