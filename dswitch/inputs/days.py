"""The calendar part of a label: a day, or a week, month, quarter, season or year."""

import re
from datetime import date, timedelta
from functools import lru_cache
from typing import NamedTuple

_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
)
MONTHS = {"mrz": 3} | {
    name[:length]: number
    for names in _MONTH_NAMES
    for number, name in enumerate(names.split(), 1)
    for length in (3, 4, None)
    if name[:length] != "jui"  # juin or juillet
}
# Words that name a part of a year: its first month, and its length in months.
_PARTS_OF_YEAR = {
    **{name: (number, 1) for name, number in MONTHS.items()},
    **dict.fromkeys(("cal", "cy", "y", "yr", "year"), (1, 12)),
    **dict.fromkeys(("sum", "summer", "sommer"), (4, 6)),
    **dict.fromkeys(("win", "winter"), (10, 6)),
}
# Words that count parts of a year, as in Q2 27: each part's length in months.
_COUNTED = {"q": 3, "qtr": 3, "h": 6}
_WEEK = ("w", "wk", "week", "kw", "cw")
_YEARS = range(1000, 3000)
YEAR_OR_MONTH = re.compile(r"(19|2[01])\d\d(0[1-9]|1[0-2])?")


class Span(NamedTuple):
    """A day or a period on the calendar."""

    first: date
    after: date | None  # the day after a period's last; None for a plain day


class Fields(NamedTuple):
    """The numbers of a date as they were written, before their order and the century are known."""

    numbers: tuple[str, ...]
    order: str | None  # such as "ymd", or "yw" for a week; None where the text leaves it open
    months: int = 0  # the length of the period that starts on that day

    def span(self, order: str, near: int) -> Span | None:
        """What they name in this order, if anything. A two-digit year is the one nearest to `near`."""
        field = dict(zip(self.order or order, self.numbers, strict=True))
        year = int(field["y"])
        if len(field["y"]) == 2:
            year = near + (year - near + 50) % 100 - 50
        if year not in _YEARS:
            return None
        try:
            if "w" in field:
                monday = date.fromisocalendar(year, int(field["w"]), 1)
                return Span(monday, monday + timedelta(weeks=1))
            first = date(year, int(field["m"]), int(field["d"]))
        except ValueError:
            return None
        if not self.months:
            return Span(first, None)
        years, month = divmod(first.month - 1 + self.months, 12)
        return Span(first, date(year + years, month + 1, 1))


@lru_cache(maxsize=1024)
def fields(text: str) -> Fields | None:
    """The fields of a day or a period that is written in lower case, or None if the text is neither."""
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|[年月日]", " ", text)
    if not re.fullmatch(r"[^\W_][\w\s/.,'\u2019\u2013-]*", text):
        return None
    numbers, words = re.findall(r"[0-9]+", text), re.findall(r"[^\W\d_]+", text)
    if len(numbers) == 1 and not words and re.fullmatch(r"(19|2[01])\d{6}", text):
        return Fields((text[:4], text[4:6], text[6:]), "ymd")
    if len(words) > 1 or any(len(number) > 6 for number in numbers):
        return None
    word = words[0] if words else ""
    if len(numbers) == 3 and not word:
        return Fields(tuple(numbers), "ymd" if len(numbers[0]) == 4 else None)
    if len(numbers) == 2:
        return _from_two_numbers(word, *numbers)
    if len(numbers) == 1 and word in _PARTS_OF_YEAR:
        return _period(numbers[0], *_PARTS_OF_YEAR[word])
    if YEAR_OR_MONTH.fullmatch(text):
        return _period(text[:4], int(text[4:]), 1) if text[4:] else _period(text, 1, 12)
    return None


def _from_two_numbers(word: str, first: str, second: str) -> Fields | None:
    if word in MONTHS or word in _WEEK:
        year, other = (first, second) if len(first) == 4 else (second, first)
        if word in _WEEK:
            return Fields((year, other), "yw")
        return Fields((year, str(MONTHS[word]), other), "ymd")
    if word in ("win", "winter") and (int(second) - int(first)) % 100 == 1:
        return _period(first, *_PARTS_OF_YEAR[word])
    count, year = sorted((first, second), key=len)
    if word in _COUNTED:
        return _period(year, (int(count) - 1) * _COUNTED[word] + 1, _COUNTED[word])
    if word in ("", "m") and len(year) == 4:
        return _period(year, int(count), 1)
    return None


def _period(year: str, month: int, months: int) -> Fields:
    return Fields((year, str(month), "1"), "ymd", months)
