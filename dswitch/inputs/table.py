"""A table of text cells from any source, whose columns are found by name and read as numbers."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from dswitch.errors import InputError, suggestion
from dswitch.inputs import dates, numerals
from dswitch.inputs.numerals import DECIMAL_MARKS

Cells = tuple[str, ...]

# The rows that are searched for a number that shows the file's decimal mark.
_EVIDENCE_ROWS = 1000
_DOTTED_MONTH = re.compile(r"\d\d?\.(19|2[01])\d\d|1[012]\.[23]\d|(19|2[01])\d\d\.(0\d|1[012])|")


@dataclass(frozen=True)
class Options:
    """What the user says about a table that it may not show itself. None means that nothing was said."""

    decimal: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, DECIMAL_MARKS)
        check_choice("date_order", self.date_order, dates.DATE_ORDERS)
        for key, name in (("timezone", self.timezone), ("sheet", self.sheet)):
            if name is not None and not (isinstance(name, str) and name.strip()):
                raise InputError(f"{key} = {name!r} is not a name. Write the name in quotes.")
        if self.timezone is not None:
            dates.parse_zone(self.timezone)


class Wanted(NamedTuple):
    """The columns that a reader has come for, by which the header and the rows of data are recognised."""

    time: tuple[str, ...]  # one column, or the date and the time of day
    values: tuple[str, ...]
    label: str | None = None  # a column of free text that tells paths apart, if the table has it
    values_optional: bool = False  # the values may be under other names, as with a column for each path


class Limit(NamedTuple):
    """The largest table that is read, and what to do about a larger one."""

    megabytes: int
    rows: int
    advice: str

    def check(self, source: str, *, size: int = 0, rows: int = 0) -> None:
        """Refuse a table of this size in bytes, or of this many rows, if it is too large."""
        if size > self.megabytes * 10**6:
            raise InputError(f"{source}: its size is over the limit of {self.megabytes} MB. {self.advice}")
        if rows > self.rows:
            raise InputError(f"{source}: {rows:,} rows are over the limit of {self.rows:,}. {self.advice}")


@dataclass(frozen=True)
class Table:
    """The rows of data below a header. Each has a cell for every column, with no space around it."""

    source: str  # as messages name it
    header: Cells
    cells: Sequence[Cells]
    rows: Sequence[int]  # where the user finds each of `cells`: the line of a file, or the row of a sheet
    options: Options
    comma_separated: bool = False
    empty_advice: str = ""  # why a cell that looks filled to the user may be empty

    def __contains__(self, name: str) -> bool:
        return bool(matches(self.header, name))

    def __len__(self) -> int:
        return len(self.rows)

    def locate(self, index: int) -> str:
        """The source and row of an entry, to start a message with."""
        return f"{self.source}, row {self.rows[index]}"

    def column(self, name: str) -> int:
        """The position of the one column that has this name."""
        found = matches(self.header, name)
        if not found:
            raise InputError(f"{self.source}: no column '{name}'. {suggestion(name, self.header)}")
        if len(found) > 1:
            raise InputError(f"{self.source}: {len(found)} columns are named '{name}'. Rename all but one.")
        return found[0]

    def text(self, column: int) -> list[str]:
        """A column's cells, none of them empty."""
        cells = [row[column] for row in self.cells]
        if "" in cells:
            raise InputError(f"{self.not_a_number(cells.index(''), column)} Fill it in.")
        return cells

    def numbers(self, column: int, hours: Sequence[int] = ()) -> np.ndarray:
        """A column as floats, all read with one decimal mark. A cell that is no finite number gives NaN.

        If the column does not show its mark, the others may, apart from the columns of `hours`.
        """
        cells = [row[column] for row in self.cells]
        both = np.fromiter(chain.from_iterable(map(numerals.readings, cells)), float).reshape(-1, 2).T
        both[np.isinf(both)] = np.nan
        by_mark = dict(zip(DECIMAL_MARKS, both, strict=True))
        mark = self.options.decimal or self._decimal_mark(column, by_mark, hours)
        other_mark = np.isnan(by_mark[mark]) & np.isfinite(both).any(axis=0)
        if other_mark.any():
            index = int(other_mark.argmax())
            raise InputError(
                f"{self.locate(index)}: '{cells[index]}' in column '{self.header[column]}' is not a number "
                f"with the column's decimal mark, '{mark}'. Write a plain number, such as -12{mark}5."
            )
        return by_mark[mark]

    def not_a_number(self, index: int, column: int) -> str:
        """The start of a message about a cell that should have held a value."""
        cell, name = self.cells[index][column], self.header[column]
        if not cell:
            return f"{self.locate(index)}: column '{name}' is empty.{self.empty_advice}"
        return f"{self.locate(index)}: '{cell}' in column '{name}' is not a number."

    def _decimal_mark(self, column: int, by_mark: dict[str, np.ndarray], hours: Sequence[int]) -> str:
        """The mark with which most of a column's cells are numbers. A tie is settled only by evidence."""
        point, comma = by_mark["."], by_mark[","]
        lead = np.isfinite(point).sum() - np.isfinite(comma).sum()
        if lead:
            return "." if lead > 0 else ","
        differ = np.flatnonzero(np.isfinite(point) & np.isfinite(comma) & (point != comma)).tolist()
        if not differ or np.isnan(point[np.isfinite(comma)]).any():
            return "."  # It makes no difference, or the column mixes both marks and is refused.
        if self.comma_separated and not any("," in self.cells[index][column] for index in differ):
            return "."
        shown = set().union(*map(self._marks_shown, set(range(len(self.header))) - set(hours)))
        if len(shown) == 1:
            return shown.pop()
        index = differ[0]
        raise InputError(
            f"{self.locate(index)}: '{self.cells[index][column]}' in column '{self.header[column]}' is "
            f'ambiguous: {point[index]:g} with decimal = ".", {comma[index]:g} with decimal = ",". '
            "Set one of them."
        )

    def _marks_shown(self, column: int) -> set[str]:
        """The decimal marks of a column's unambiguous numbers. Months and times of day show none."""
        cells = {row[column] for row in self.cells[:_EVIDENCE_ROWS]}
        padded = any(re.match(r"0\d", cell) for cell in cells)  # as 01.27 and 06.00 are
        if padded or all(map(_DOTTED_MONTH.fullmatch, cells)):
            return set()
        shown = set()
        for point, comma in map(numerals.readings, cells):
            if math.isfinite(point) != math.isfinite(comma):
                shown.add("." if math.isfinite(point) else ",")
        return shown


def check_choice(key: str, value: object, choices: Sequence[str]) -> None:
    """Refuse an option that is given, and is none of its choices."""
    if value is not None and not (isinstance(value, str) and value in choices):
        listing = " or ".join(f'"{choice}"' for choice in choices)
        raise InputError(f"{key} = {value!r} is not allowed. Write {listing}.")


def matches(header: Sequence[str], name: str) -> list[int]:
    """Where the header has this name: exactly or, failing that, in another letter case or spacing."""
    exact = [index for index, cell in enumerate(header) if cell == name]
    wanted = folded(name)
    return exact or [index for index, cell in enumerate(header) if folded(cell) == wanted]


def folded(name: str) -> str:
    """A name in lower case, with single spaces for underscores and other spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())
