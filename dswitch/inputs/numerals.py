"""Numbers as people write them: either decimal mark, grouped thousands, currencies and brackets."""

import math
import re
import unicodedata

DECIMAL_MARKS = (".", ",")

_CURRENCY = re.compile(r"[$€£¥]|\b(?:EUR|USD|GBP|CHF)\b")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '\u2019][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    )
    for mark, group in ((".", ","), (",", "."))
}
# A mark that is not followed by exactly three digits cannot be grouping thousands.
_UNMISTAKABLE = re.compile(r"-?[0-9]+(?:([.,])(?:[0-9]{1,2}|[0-9]{4,}))?")


class StoredNumber(str):
    """The text of a cell that its source holds as a number, so that its point is a decimal point."""

    __slots__ = ()

    @classmethod
    def of(cls, value: float) -> "StoredNumber":
        """The shortest text that gives the value back exactly."""
        return cls(repr(float(value)).removesuffix(".0"))


def readings(cell: str) -> tuple[float, float]:
    """The cell's value with a decimal point, and with a decimal comma. NaN where it is no number."""
    if isinstance(cell, StoredNumber):
        return float(cell), float(cell)
    plain = _UNMISTAKABLE.fullmatch(cell)
    if plain is None:
        return _read(cell, "."), _read(cell, ",")
    if plain[1] == ",":
        return math.nan, float(cell.replace(",", "."))
    value = float(cell)
    return value, math.nan if plain[1] else value


def is_number(cell: str) -> bool:
    """Whether the cell is a finite number with either decimal mark."""
    return any(map(math.isfinite, readings(cell)))


def _read(cell: str, mark: str) -> float:
    if not _NUMBER[mark].fullmatch(cell):
        cell = _CURRENCY.sub("", unicodedata.normalize("NFKC", cell)).strip().lstrip("='").strip('"')
        cell = re.sub(r"^[-\u2212\u2013]\s*", "-", cell)
        cell = re.sub(r"^\(\s*(.*?)\s*\)$|^(.*)-$", r"-\1\2", cell)  # As accountants write negatives.
        if not _NUMBER[mark].fullmatch(cell):
            return math.nan
    return float(re.sub(rf"[^0-9eE+{mark}-]", "", cell).replace(",", "."))
