"""A table's time columns, of numbers or of dates, in model time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo

import numpy as np

from dswitch.errors import InputError
from dswitch.inputs import dates, days, labels, zones
from dswitch.inputs.numerals import StoredNumber, is_number
from dswitch.inputs.stamps import DAY, NO_TIME, StampReader, Stamps
from dswitch.inputs.table import Table

_SAMPLE = 9  # rows that decide whether a column holds numbers or dates
_DOTTED_MONTH = re.compile(r"(0?[1-9]|1[012])\.(19|2[01])\d\d|(19|2[01])\d\d\.(0[1-9]|1[012])")
# Headers that name their clock, as ENTSO-E's "MTU (CET/CEST)" does.
_ZONE_IN_HEADER = {"CET/CEST": "Europe/Berlin", "EET/EEST": "Europe/Athens", "WET/WEST": "Europe/Lisbon"}
_UTC_IN_HEADER = re.compile(r"(?i)(?<![a-z])utc(?![a-z]|\s*[+-])")


@dataclass(frozen=True)
class Calendar:
    """The dates behind a column's model times."""

    stamps: Stamps  # as they were written
    instants: np.ndarray  # in UTC, or on a clock that never changes if `origin` has no zone
    origin: datetime
    zone: tzinfo | None

    def beyond(self, before: int, last: int) -> float:
        """The model time one row beyond the row `last`, going on as from the row `before`."""
        return dates.model_time(dates.next_row(self._moment(before), self._moment(last)), self.origin)

    def _moment(self, row: int) -> datetime:
        moment: datetime = self.instants[row].item()
        if self.origin.tzinfo is None:
            return moment
        return moment.replace(tzinfo=UTC).astimezone(self.zone or timezone(self.stamps.offset[row].item()))


@dataclass(frozen=True)
class Timeline:
    """Model times, by row."""

    times: np.ndarray  # of a label that names a period, its start. NaN for an hour that the clocks skip
    ends: np.ndarray  # of the periods that labels name, and otherwise NaN
    calendar: Calendar | None = None  # None for a column of numbers


def read_times(
    table: Table,
    columns: Sequence[int],
    start: datetime | None,
    filled: np.ndarray,
    *,
    ending: bool = False,
    series: np.ndarray | None = None,
) -> Timeline:
    """The times in one column, or in a column of dates and one of times of day.

    Args:
        table: The rows.
        columns: The positions of the one or two columns.
        start: The moment of t = 0, if the problem has one.
        filled: Which rows have a value. Only one that has none may stand in an hour that clocks skip.
        ending: Times end their periods, so that a date alone means the end of that day.
        series: For each row, the number of the path that it belongs to.
    """
    cells = table.text(columns[0])
    if len(columns) == 1 and not _holds_dates(cells[:_SAMPLE], start):
        times = table.numbers(columns[0])
        if np.isnan(times).any():
            cause = table.not_a_number(int(np.isnan(times).argmax()), columns[0])
            raise InputError(f"{cause} Write the time as the other rows do.")
        return Timeline(times, np.full(len(times), np.nan))
    if start is None:
        raise InputError(
            f"{table.locate(0)}: column '{table.header[columns[0]]}' holds dates ('{cells[0]}'), but the "
            "problem has no start. Add the date of t = 0 at the top of the problem file, as in "
            "start = 2027-01-31."
        )
    written, zone = _read_stamps(table, columns, cells, start)
    ends_period = np.isnat(written.end) & ending
    stamps = replace(
        written, day=np.where(ends_period & np.isnat(written.time), written.day + DAY, written.day)
    )

    if zone is None and not np.isnat(stamps.offset).all():
        instants, origin = _by_offsets(table, stamps, start, ending)
    elif (zone := zone or start.tzinfo) is None:
        instants, origin = _on_one_clock(table, stamps, filled), start
    else:
        series = np.zeros(len(table), int) if series is None else series
        instants = zones.Placement(stamps, zone, ends_period, filled, series, table.locate).instants()
        origin = start if start.tzinfo else start.replace(tzinfo=zone)

    zero = np.datetime64(origin.replace(tzinfo=None) - (origin.utcoffset() or timedelta()), "us")
    times, ends = (
        (moments - zero) / np.timedelta64(dates.YEAR)
        for moments in (instants, zones.period_ends(stamps, instants, zone))
    )
    return Timeline(times, ends, Calendar(written, instants, origin, zone))


def _holds_dates(sample: Sequence[str], start: datetime | None) -> bool:
    """Whether cells are dates. With a `start`, so are the numbers 2027, 20270131 and 10.2027."""

    def is_numeric_date(cell: str) -> bool:
        dotted = _DOTTED_MONTH.fullmatch(cell) and not isinstance(cell, StoredNumber)
        return bool(dotted or labels.COMPACT.fullmatch(cell) or days.YEAR_OR_MONTH.fullmatch(cell))

    if start is not None and all(map(is_numeric_date, sample)):
        return True
    # 0.2027 is a number and 01.2027 a month.
    numbers = [cell for cell in sample if is_number(cell) and not re.fullmatch(r"0\d\.\d{4}", cell)]
    if len(numbers) > len(sample) / 2:
        return False
    return start is not None or any(map(labels.is_date, sample))


def _read_stamps(
    table: Table, columns: Sequence[int], cells: Sequence[str], start: datetime
) -> tuple[Stamps, tzinfo | None]:
    """The rows' clock readings, and the zone that the user or else the header names."""
    zone = None if table.options.timezone is None else dates.parse_zone(table.options.timezone)
    known = labels.ABBREVIATIONS | zones.abbreviations(zone, start.year)
    reader = StampReader(table.locate, start.year, table.options.date_order, known)
    stamps = reader.read(cells)
    if len(columns) > 1:
        stamps = reader.add_hours(stamps, table.text(columns[1]))

    heading = " ".join(table.header[column] for column in columns)
    unmarked = np.isnat(stamps.offset)
    within_days = len(np.unique(stamps.day)) < len(stamps.day)
    if within_days and unmarked.any():
        named = [name for clocks, name in _ZONE_IN_HEADER.items() if clocks in heading.upper()]
        if zone is None and named:
            zone = dates.parse_zone(named[0])
        if _UTC_IN_HEADER.search(heading) and (zone or start.tzinfo):
            stamps = replace(stamps, offset=np.where(unmarked, NO_TIME, stamps.offset))
            zone = zone or start.tzinfo
    return stamps, zone


def _by_offsets(table: Table, stamps: Stamps, start: datetime, ending: bool) -> tuple[np.ndarray, datetime]:
    """The instants of rows that give their own offsets, and the start with its offset."""
    unmarked = np.isnat(stamps.offset)
    if unmarked.any():
        raise InputError(
            f"{table.locate(int(unmarked.argmax()))}: this time has no UTC offset, but others have. "
            'Give every row an offset, or name the zone, as in timezone = "Europe/Berlin".'
        )
    instants = stamps.wall - stamps.offset
    if start.tzinfo is not None:
        return instants, start
    earliest, *later = np.argsort(instants, kind="stable")[:2].tolist()
    begins = stamps.wall[earliest]
    if ending and later and np.isnat(stamps.end[earliest]):
        begins -= instants[later[0]] - instants[earliest]
    origin = start.replace(tzinfo=timezone(stamps.offset[earliest].item()))
    if begins.item() != start:
        raise InputError(
            f"{table.locate(earliest)}: the times have a UTC offset, but start has none. "
            f"Give it one, as in start = {origin.isoformat()}, or set timezone."
        )
    return instants, origin


def _on_one_clock(table: Table, stamps: Stamps, filled: np.ndarray) -> np.ndarray:
    """The instants of rows on a clock that never changes, so that no day has a 25th hour."""
    extra = (stamps.time > DAY) & stamps.numbered
    if (extra & filled).any():
        raise InputError(
            f"{table.locate(int((extra & filled).argmax()))}: a day has 25 hours only when the clocks go "
            'back. Name their zone, as in timezone = "Europe/Berlin".'
        )
    return np.where(extra, np.datetime64("NaT", "us"), stamps.wall)
