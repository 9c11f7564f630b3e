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
# Most cells are plain digits with at most one mark, which may be grouping thousands only in the first form.
_PLAIN = re.compile(r"-?(?:[1-9][0-9]{0,2}(?P<either>[.,])[0-9]{3}|[0-9]+(?:(?P<decimal>[.,])[0-9]+)?)")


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
        value = float(cell)
        return value, value
    plain = _PLAIN.fullmatch(cell)
    if plain is None:
        return _read(cell, "."), _read(cell, ",")
    either, decimal = plain.groups()
    mark, value = either or decimal, float(cell.replace(",", "."))
    if mark is None:
        return value, value
    as_thousands = float(cell.replace(mark, "")) if either else math.nan
    return (value, as_thousands) if mark == "." else (as_thousands, value)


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
