"""A column of labels as clock readings: what each row says, before any time zone is applied.

Each different day and each different time of day is parsed once, so a million rows take seconds.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import NoReturn

import numpy as np

from dswitch.errors import InputError
from dswitch.inputs import days, labels

MINUTE, HOUR, DAY = (np.timedelta64(1, unit).astype("timedelta64[us]") for unit in ("m", "h", "D"))
NO_TIME = np.timedelta64(0, "us")
LONGEST_DAY = 25  # hours

_HOUR_NUMBER = re.compile(r"(?i)(?:he|h|hour)? ?(\d\d?(?:[.,]\d+)?) ?[abx*]?")  # 3B and 02X are repeats
_HOUR_RANGE = re.compile(r"(.*?\d.*?)\s*[-\u2013]\s*(\d.*)")
_TIGHT_RANGE = re.compile(r"(.* (\d\d:\d\d))-(\d\d:\d\d)")

Locate = Callable[[int], str]
"""From the index of a cell to its file and row, for messages."""


@dataclass(frozen=True)
class Stamps:
    """Arrays with an entry for each row, which is NaT where the row does not say."""

    day: np.ndarray  # midnight at the start of the day
    time: np.ndarray  # of day
    offset: np.ndarray  # from UTC
    end: np.ndarray  # the clock reading at which the period that the label names is over
    end_offset: np.ndarray
    numbered: bool = False  # the times are plain numbers of hours, which may count them rather than tell them

    @property
    def wall(self) -> np.ndarray:
        """The date and the time of day together."""
        return self.day + np.where(np.isnat(self.time), NO_TIME, self.time)


@dataclass(frozen=True)
class StampReader:
    """Reads a column with one order of day and month throughout."""

    locate: Locate
    near: int  # the year that two-digit years lie nearest to
    order: str | None
    abbreviations: Mapping[str, timedelta]

    def read(self, cells: Sequence[str]) -> Stamps:
        """The stamps of a column of dates, times and periods."""
        pieces = list(map(labels.cut, _with_spaced_ranges(cells)))
        if None in pieces:
            self._refuse(cells, pieces.index(None))
        day, time, last_day, last_time = ([row[i] for row in pieces if row] for i in range(4))
        clocks, last_clocks = self._clocks(time, cells), self._clocks(last_time, cells)
        readings = [
            _assemble(_spans(day, spans), clocks, _spans(last_day, spans), last_clocks)
            for spans in self._calendars(day, last_day, cells)
        ]
        self._check_years(day, cells)
        return self._choose(readings, cells)

    def add_hours(self, dates: Stamps, cells: Sequence[str]) -> Stamps:
        """Dates, joined with a second column of times of day, numbers of hours, or ranges of either."""
        not_days = ~np.isnat(dates.end) | (dates.wall != dates.day)
        if not_days.any():
            raise InputError(
                f"{self.locate(int(not_days.argmax()))}: the first of two time columns must hold plain days. "
                "Give the date's column first, or give only the column that has both."
            )
        texts, which = distinct(cells)
        found = [self._hours(text) for text in texts]
        if None in found:
            index = cells.index(texts[found.index(None)])
            raise InputError(
                f"{self.locate(index)}: '{cells[index]}' is not a time of day. "
                f"Write 06:00, 06:00 - 07:00, or a number of hours up to {LONGEST_DAY}."
            )
        time, offset, end_time, end_offset = np.array(found, "timedelta64[us]")[which].T
        end = dates.day + _rounded_end(time, _past_midnight(time, end_time))
        return Stamps(dates.day, time, offset, end, end_offset, all(map(_HOUR_NUMBER.fullmatch, texts)))

    def _hours(self, text: str) -> tuple[timedelta | None, ...] | None:
        """The time of day and its offset, then those of its end."""
        ends = _HOUR_RANGE.fullmatch(text)
        has_offset = re.fullmatch(r"\d\d:\d\d:\d\d-\d\d:\d\d", text)
        if ends and not has_offset:
            start, end = self._hour(ends[1]), self._hour(ends[2])
            return None if start is None or end is None else (*start, *end)
        start = self._hour(text)
        return None if start is None else (*start, None, None)

    def _hour(self, text: str) -> labels.Clock | None:
        number = _HOUR_NUMBER.fullmatch(text)
        if number is None:
            return labels.read_clock(f" {text}", self.abbreviations)
        hours = float(number[1].replace(",", "."))
        return labels.Clock(timedelta(seconds=round(3600 * hours))) if hours <= LONGEST_DAY else None

    def _clocks(self, pieces: list[str], cells: Sequence[str]) -> np.ndarray:
        """(time of day or offset, row)."""
        texts, which = distinct(pieces)
        clocks = [labels.read_clock(text, self.abbreviations) if text else (None, None) for text in texts]
        if None in clocks:
            self._refuse(cells, pieces.index(texts[clocks.index(None)]))
        return np.array(clocks, "timedelta64[us]")[which].T

    def _calendars(
        self, first: list[str], last: list[str], cells: Sequence[str]
    ) -> list[dict[str, days.Span]]:
        """What each day's text means, in each order of day and month that fits all of them."""
        orders = [self.order] if self.order else ["dmy", "mdy"]
        calendars: dict[str, dict[str, days.Span]] = {order: {} for order in orders}
        for text in filter(None, dict.fromkeys(first) | dict.fromkeys(last)):
            fields = days.fields(text.lower())
            spans = {order: fields.span(order, self.near) for order in orders} if fields else {}
            for order in list(calendars):
                if span := spans.get(order):
                    calendars[order][text] = span
                else:
                    del calendars[order]
            if not calendars:
                rule = f' with date_order = "{self.order}"' if self.order else ""
                if any(spans.values()):
                    rule = " in the order of day and month that earlier rows use"
                self._refuse(cells, first.index(text) if text in first else last.index(text), rule)
        chosen, *others = calendars.values()
        return [chosen, *(other for other in others if other != chosen)]

    def _choose(self, readings: list[Stamps], cells: Sequence[str]) -> Stamps:
        """The only reading, or the only one in which no range of hours runs on for days."""
        if len(readings) == 1:
            return readings[0]
        hourly = [stamps for stamps in readings if (abs(stamps.end - stamps.wall) < DAY / 2).all()]
        if len(hourly) == 1:
            return hourly[0]
        one, other = (stamps.day for stamps in readings)
        if (one == other).all():
            one, other = (np.where(np.isnat(stamps.end), stamps.day, stamps.end) for stamps in readings)
        index = int(np.argmax(one != other))
        raise InputError(
            f"{self.locate(index)}: the date '{cells[index]}' is ambiguous: {one[index].item():%d %B %Y} or "
            f'{other[index].item():%d %B %Y}. Set date_order = "dmy" or "mdy", or write year-month-day.'
        )

    def _check_years(self, pieces: list[str], cells: Sequence[str]) -> None:
        """Jan-27 and Jan-28 alone may be two days or two years."""
        found = [re.fullmatch(r"([^\W\d]+)\W*\d\d", text) for text in set(pieces)]
        months = {days.MONTHS.get(match[1]) if match else None for match in found}
        if len(found) > 1 and len(months) == 1 and None not in months:
            raise InputError(
                f"{self.locate(0)}: '{cells[0]}' is ambiguous: its number may be a day or a year. "
                "Write the dates with four-digit years."
            )

    def _refuse(self, cells: Sequence[str], index: int, rule: str = "") -> NoReturn:
        raise InputError(
            f"{self.locate(index)}: '{cells[index]}' is not a date{rule}. "
            "Correct it, or delete the row if it is a note. "
            "2027-01-31 and 2027-01-31 06:00+01:00 are always understood."
        )


def distinct(cells: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The different texts in order of first appearance, and the index of each cell among them."""
    position = {text: index for index, text in enumerate(dict.fromkeys(cells))}
    return list(position), np.fromiter(map(position.__getitem__, cells), np.intp, len(cells))


def _with_spaced_ranges(cells: Sequence[str]) -> Sequence[str]:
    """00:00-01:00 reads as a time and its offset, unless a neighbouring row starts where it ends."""
    one, two = (_TIGHT_RANGE.fullmatch(cell) for cell in (cells[0], cells[min(1, len(cells) - 1)]))
    if one and two and one[3] != two[3] and (one[3] == two[2] or one[2] == two[3]):
        return [_TIGHT_RANGE.sub(r"\1 - \3", cell) for cell in cells]
    return cells


def _spans(pieces: list[str], calendar: Mapping[str, days.Span]) -> np.ndarray:
    """(first day or day after the period, row)."""
    texts, which = distinct(pieces)
    return np.array([calendar.get(text, (None, None)) for text in texts], "datetime64[us]")[which].T


def _assemble(spans: np.ndarray, clocks: np.ndarray, last: np.ndarray, last_clocks: np.ndarray) -> Stamps:
    """Stamps from the days and the times of day at both ends of each label."""
    (day, period_end), (time, offset) = spans, clocks
    (last_day, last_period_end), (last_time, last_offset) = last, last_clocks
    stamps = Stamps(day, time, offset, period_end, last_offset)
    wall, has_last_day, has_last_time = stamps.wall, ~np.isnat(last_day), ~np.isnat(last_time)
    timed_end = np.where(has_last_day, last_day + last_time, day + _past_midnight(time, last_time))
    day_end = last_day + DAY if _last_days_count(day, last_day) else last_day
    end = np.select(
        [has_last_time, ~np.isnat(last_period_end), has_last_day, np.isnat(time)],
        [_rounded_end(wall, timed_end), last_period_end, day_end, period_end],
        np.datetime64("NaT", "us"),
    )
    return replace(stamps, end=end)


def _last_days_count(first: np.ndarray, last: np.ndarray) -> bool:
    """Whether "from - to" includes the day `to`. It does not where that is the day on which rows start."""
    if np.isnat(last).all() or (first == last).any():
        return True
    included, excluded = np.isin(last + DAY, first).sum(), np.isin(last, first).sum()
    if included != excluded:
        return bool(included > excluded)
    # No two rows meet. A range from the 1st to the 1st is still a number of whole months.
    ranges = zip(first.tolist(), last.tolist(), strict=True)
    return any(start.day != end.day for start, end in ranges if end is not None)


def _past_midnight(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """An end that is no later than its start is on the next day, unless clocks may have gone back."""
    repeated_hour = (start - end < HOUR) & (end >= HOUR) & (end <= 3 * HOUR)
    return np.where((end <= start) & ~repeated_hour, end + DAY, end)


def _rounded_end(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """A period that is written to end at 23:59 or 00:14:59 includes that last minute or second."""
    with np.errstate(invalid="ignore"):  # rows that have no end
        short = (start - end) % (5 * MINUTE)
    return np.where(short <= MINUTE, end + short, end)
