"""From clock readings to instants in UTC, through the hours that a zone's clocks skip and repeat."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo
from functools import cached_property

import numpy as np

from dswitch.errors import InputError, SolverWarning
from dswitch.inputs.stamps import DAY, HOUR, NO_TIME, Locate, Stamps

_INSTANT = np.timedelta64(1, "us")
_NEVER = np.datetime64("NaT", "us")


def abbreviations(zone: tzinfo | None, year: int) -> dict[str, timedelta]:
    """The zone's own names for its winter and summer time, which settle such as CST and BST."""
    seasons = [datetime(year, month, 15, tzinfo=zone) for month in (1, 7)] if zone else []
    return {str(moment.tzname()).lower(): moment.utcoffset() or timedelta() for moment in seasons}


def offsets(wall: np.ndarray, zone: tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """The offset from UTC at each clock reading, before and after any change of the clocks at that reading.

    The first is the larger in an hour that is repeated, and the smaller in one that is skipped.
    """

    def ask(readings: np.ndarray, fold: int) -> np.ndarray:
        found = [moment.replace(tzinfo=zone, fold=fold).utcoffset() for moment in readings.tolist()]
        return np.array(found, "timedelta64[us]")

    days, which = np.unique(wall.astype("datetime64[D]"), return_inverse=True)
    morning, night = ask(days + NO_TIME, 0), ask(days + DAY - _INSTANT, 1)
    before, after = morning[which], night[which]
    changing = before != after
    readings, which = np.unique(wall[changing], return_inverse=True)
    before[changing], after[changing] = ask(readings, 0)[which], ask(readings, 1)[which]
    return before, after


@dataclass(frozen=True)
class Placement:
    """Puts a table's rows on the time line of a zone."""

    stamps: Stamps
    zone: tzinfo
    ending: np.ndarray  # by row: its time ends its period
    filled: np.ndarray  # by row: it has a value
    series: np.ndarray  # by row: the path that it belongs to, since each passes through a repeated hour
    locate: Locate

    def instants(self) -> np.ndarray:
        """Each row's time in UTC. It is NaT for an empty row that stands for the hour that is skipped."""
        stamps = self.stamps
        marked = ~np.isnat(stamps.offset)
        instants = stamps.wall - np.where(marked, stamps.offset, offsets(stamps.wall, self.zone)[0])
        for rows in self._days_of_change():
            if not marked[rows].all():
                instants[rows] = self._day_of_change(rows)
        return instants

    def _days_of_change(self) -> Iterator[np.ndarray]:
        """The rows of each series on each day that is not 24 hours long, or that has a 25th hour."""
        day = self.stamps.day
        odd = offsets(day - _INSTANT, self.zone)[0] != offsets(day + DAY, self.zone)[1]
        rows = np.flatnonzero(odd | np.isin(day, day[self._beyond_24_hours]))
        rows = rows[np.lexsort((day[rows], self.series[rows]))]
        new = (np.diff(day[rows]) != NO_TIME) | (np.diff(self.series[rows]) != 0)
        if rows.size:
            yield from np.split(rows, np.flatnonzero(new) + 1)

    @cached_property
    def _beyond_24_hours(self) -> np.ndarray:
        time = self.stamps.time
        return np.where(self.ending, time > DAY, time >= DAY) & self.stamps.numbered

    def _day_of_change(self, rows: np.ndarray) -> np.ndarray:
        """The first way of reading the day's rows that gives each value an instant of its own."""
        filled = self.filled[rows]
        readings = [self._by_clock(rows, NO_TIME)]
        if self.ending[rows].any():
            # A period that ends as the clocks change may be labelled by the old clock or by the new.
            readings.insert(0, self._by_clock(rows, _INSTANT))
        if self.stamps.numbered:
            readings.append(self._by_count(rows))
            if (self._beyond_24_hours[rows] & filled).any():
                readings = readings[-1:]
        for instants in readings:
            used = instants[filled]
            if not np.isnat(used).any() and len(np.unique(used)) == len(used):
                return np.where(~filled & np.isin(instants, used), _NEVER, instants)
        impossible = rows[np.isnat(readings[0]) & filled]
        if impossible.size:
            row = int(impossible[0])
            if self._beyond_24_hours[row]:
                cause = f"{self.stamps.day[row].item():%Y-%m-%d} has no 25th hour in {self.zone}"
            else:
                when = f"{self.stamps.wall[row].item():%Y-%m-%d %H:%M}"
                cause = f"{when} does not exist in {self.zone}, where the clocks went forward"
            raise InputError(
                f"{self.locate(row)}: {cause}. "
                "Remove the row, or set timezone to the file's own, such as a fixed offset."
            )
        return readings[0]  # A time is repeated, which the caller reports.

    def _by_clock(self, rows: np.ndarray, earlier: np.timedelta64) -> np.ndarray:
        """The rows as readings of the clock that ran `earlier` before. Summer time comes first."""
        wall, written = self.stamps.day[rows] + self._time(rows), self.stamps.offset[rows]
        before, after = offsets(wall - earlier, self.zone)
        instants = wall - np.where(np.isnat(written), before, written)
        # Some zones skip midnight, and a plain date still means the start of that day.
        instants[np.isnat(written) & (before < after) & (wall != self.stamps.day[rows])] = _NEVER
        instants[self._beyond_24_hours[rows]] = _NEVER
        everything = self.stamps.day[[0, -1]] + self._time(np.array([0, -1]))
        first, last = (wall[0], wall[-1]) if wall[0] != wall[-1] else everything
        repeated = np.flatnonzero(before > after)
        seen = set()
        for i in repeated[::-1] if first > last else repeated:
            if instants[i] in seen and np.isnat(written[i]):
                instants[i] = wall[i] - after[i]
            seen.add(instants[i])
        return instants

    def _by_count(self, rows: np.ndarray) -> np.ndarray:
        """The rows as hours counted from midnight, of which the day has 23 or 25."""
        time, midnights = self._time(rows), self.stamps.day[rows[0]] + np.array([NO_TIME, DAY])
        start, end = midnights - offsets(midnights, self.zone)[0]
        extra = np.flatnonzero(self._beyond_24_hours[rows])
        if len(extra) == 1 and end - start > DAY:
            if 0 < extra[0] < len(rows) - 1:  # Hour 25 stands where it happened, as the repeated hour.
                return start + np.sort(time)[:: 1 if time[0] < time[-1] else -1]
            if str(self.zone).startswith(("America/", "US/")):
                warnings.warn(
                    f"{self.locate(int(rows[extra[0]]))}: hour 25 is read as the last of its day. Some "
                    "American markets give that number to the repeated hour: then move its row after hour 2.",
                    SolverWarning,
                    stacklevel=2,
                )
        within = np.where(self.ending[rows], start + time <= end, start + time < end)
        return np.where(within, start + time, _NEVER)

    def _time(self, rows: np.ndarray) -> np.ndarray:
        time = self.stamps.time[rows]
        return np.where(np.isnat(time), NO_TIME, time)


def period_ends(stamps: Stamps, starts: np.ndarray, zone: tzinfo | None) -> np.ndarray:
    """The instants at which labelled periods are over, given those at which they start."""
    length = stamps.end - stamps.wall
    ends = starts + length
    # Hours are labelled as if the clocks did not change: both 02:00 - 03:00 of autumn last an hour.
    by_clock = (length > HOUR) | (length <= NO_TIME)
    if zone is not None and by_clock.any():
        wall = stamps.end[by_clock]
        before, after = offsets(wall, zone)
        own_clock = np.isnat(stamps.offset[by_clock]) | (
            stamps.offset[by_clock] == offsets(stamps.wall[by_clock], zone)[0]
        )
        placed = np.where(wall - before > starts[by_clock], wall - before, wall - after)
        ends[by_clock] = np.where(own_clock, placed, ends[by_clock])
    marked = ~np.isnat(stamps.offset) & ~np.isnat(stamps.end_offset)
    return np.where(marked, stamps.end - stamps.end_offset, ends)
