"""From a table's rows to a curve: the period for which each row holds, and the checks on those periods."""

import warnings
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from dswitch.errors import InputError, SolverWarning
from dswitch.inputs.table import Table
from dswitch.inputs.times import read_times
from dswitch.problem import curve_doubts
from dswitch.problem.curves import ROUND_OFF, SLACK, Curve, check_cover, falls_short, plain_end

# Months and days of a clock change differ by less than this ratio; a missing row makes it nearly 2.
_EVEN = 1.25
# With more odd intervals than this share, a linear curve's rows are tenors that were never meant to be even.
_TENORS = 0.2
_MOST_YEARS = 1000  # larger times are shown as plain numbers


class Rules(NamedTuple):
    """What the user says that the rows mean."""

    between: str
    stamp: str | None  # None if nothing was said, which counts as "start"
    uneven: bool
    skip_missing: bool


class CurveRows:
    """A table's rows in order of time. Methods take positions in that order."""

    def __init__(
        self,
        table: Table,
        time_columns: Sequence[int],
        value_column: int,
        rules: Rules,
        start: datetime | None,
        horizon: float,
    ) -> None:
        self.table, self.time_columns, self.value_column = table, time_columns, value_column
        self.rules, self.start, self.horizon = rules, start, horizon
        self.ending, self.step = rules.stamp == "end", rules.between == "step"
        values = table.numbers(value_column, hours=time_columns[1:])
        line = read_times(table, time_columns, start, np.isfinite(values), ending=self.ending)
        self.calendar = line.calendar
        times = np.where(np.isnan(line.ends), line.times, line.ends) if self.ending else line.times
        order = np.argsort(times, kind="stable")
        self.order = order[~np.isnan(times[order])]  # without the empty rows of hours that clocks skip
        self.times, self.values = times[self.order], values[self.order]
        self.label_starts, self.label_ends = line.times[self.order], line.ends[self.order]
        self.labelled = ~np.isnan(self.label_ends)  # the row's label names a period

    def curve(self) -> Curve:
        """The curve, once the rows are known to cover t = 0 to the horizon without a gap or a repeat."""
        if len(self.times) < 2 and not (self.step and self.labelled.any()):
            raise InputError(
                f"{self.table.locate(0)}: a curve needs two rows or more. A constant is a parameter."
            )
        self._check_stamps()
        self._check_repeats()
        if (
            self.calendar is None
            and self.start is not None
            and self.times[0] > self.horizon
            and not self.ending
        ):
            raise InputError(
                f"{self._locate(0)}: numbers count years from start, so the curve starts after the horizon. "
                "If they are a spreadsheet's serial dates or timestamps, save them as year-month-day."
            )
        starts, ends = self._periods()
        self._check_labels(starts, ends)
        if not self.rules.uneven:
            self._check_even()
        elif self.step and self.calendar is not None and not self.labelled.any():
            self._check_months(self.calendar.stamps.day[self.order])
        kept = self._rows_with_values(starts, ends)

        times, values = starts[kept], self.values[kept]
        end = ends[-1] if self.step else times[-1]
        edges = times if len(times) > 1 else np.append(times, end)
        check_cover(edges, end, self.horizon, (self._locate(kept[0]), self._locate(-1)), self._show)
        if len(times) < 2 or falls_short(plain_end(times), times[-1] - times[-2], self.horizon):
            # The inline form has no calendar, so a long last period needs a closing row.
            times, values = np.append(times, end), np.append(values, values[-1])
        return Curve(times, values, self.rules.between)

    def _periods(self) -> tuple[np.ndarray, np.ndarray]:
        """When each row starts and stops holding. The row at the open end lasts as long as its neighbour."""
        if self.labelled.all():
            return self.label_starts, self.label_ends
        if self.ending:
            starts, ends = np.append(self._beyond(1, 0), self.times[:-1]), self.times
        else:
            starts, ends = self.times, np.append(self.times[1:], self._beyond(-2, -1))
        return np.where(self.labelled, self.label_starts, starts), np.where(
            self.labelled, self.label_ends, ends
        )

    def _beyond(self, before: int, last: int) -> float:
        if self.calendar is None:
            return plain_end(self.times[[before, last]])
        return self.calendar.beyond(self.order[before], self.order[last])

    def _matters(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Which spans of time reach into the problem's, from t = 0 to the horizon."""
        shortest = np.diff(self.times).min() if len(self.times) > 1 else 0.0
        return (ends > ROUND_OFF * shortest) & (starts < self.horizon - SLACK * shortest)

    def _check_stamps(self) -> None:
        if self.step and self.calendar is not None and not self.labelled.any():
            headings = [self.table.header[column] for column in self.time_columns]
            curve_doubts.check_stamps(self.table.source, headings, self.calendar.stamps, self.rules.stamp)

    def _check_months(self, days: np.ndarray) -> None:
        """Under `uneven`, plain dates cannot show that a month is missing, but they can suggest it."""
        odd = curve_doubts.odd_months(days) & self._matters(self.times[:-1], self.times[1:])
        if odd.any():
            row = int(odd.argmax())
            warnings.warn(
                f"{self._locate(row + 1)}: a month may be missing after {self._mention(row)}. Add it, or "
                "label the rows with their periods, as in Feb-27, Q2 27 or 2027-02-01 - 2027-03-31.",
                SolverWarning,
                stacklevel=2,
            )

    def _check_repeats(self) -> None:
        repeats = np.flatnonzero(np.diff(self.times) == 0)
        if not repeats.size:
            return
        first, second = repeats[0], repeats[0] + 1
        if self.labelled[first] and self.label_ends[first] != self.label_ends[second]:
            raise InputError(self._overlap(first, second))
        raise InputError(
            f"{self._locate(second)}: the time is repeated from {self._mention(first)}. "
            f"Keep one row for each time.{self._clock_advice()}"
        )

    def _check_labels(self, starts: np.ndarray, ends: np.ndarray) -> None:
        """Each labelled period must end where the next row starts."""
        backwards = np.flatnonzero(self.labelled & (ends <= starts))
        if backwards.size:
            raise InputError(
                f"{self._locate(backwards[0])}: the period ends no later than it starts. "
                f"Correct it.{self._clock_advice()}"
            )
        covered, following = np.maximum.accumulate(ends)[:-1], starts[1:]
        overlaps = np.flatnonzero((covered > following) & self._matters(following, covered))
        gaps = np.flatnonzero((covered < following) & self._matters(covered, following))
        if overlaps.size:
            row = overlaps[0] + 1
            message = self._overlap(int(np.argmax(ends[:row])), row)
        elif gaps.size:
            row = gaps[0] + 1
            days = (starts[row] - covered[row - 1]) * 365
            length = f"{days:.3g} day(s)" if days >= 1 else f"{24 * days:.3g} hour(s)"
            message = (
                f"{self._locate(row)}: a gap of {length} after {self._mention(row - 1)}, which lasts only "
                f"the period that it names. Add the missing rows.{self._clock_advice()}"
            )
        else:
            return
        if self.step:
            raise InputError(message)
        # A linear curve only joins the periods' starts, which it can do across a gap.
        warnings.warn(message, SolverWarning, stacklevel=2)

    def _overlap(self, first: int, second: int) -> str:
        return (
            f"{self._locate(second)}: its period overlaps that of {self._mention(first)}. "
            f"Keep one row for each stretch of time.{self._clock_advice()}"
        )

    def _check_even(self) -> None:
        """Rows whose labels do not say how long they last must be evenly spaced where the problem is."""
        intervals = np.diff(self.times)
        unlabelled = ~(self.labelled[1:] if self.ending else self.labelled[:-1])
        if not unlabelled.any():
            return
        ratios = intervals / np.quantile(intervals[unlabelled], 0.5, method="lower")
        odd = unlabelled & ((ratios > _EVEN) | (ratios < 1 / _EVEN))
        if not self.step and self.calendar is None:
            # Tenors may be spaced at will, so only a hole in rows that are otherwise even counts.
            if odd.mean() > _TENORS or odd[0] or odd[-1]:
                return
            odd &= ratios > 1
        found = np.flatnonzero(odd & self._matters(self.times[:-1], self.times[1:]))
        if found.size:
            row, ratio = found[0], ratios[found[0]]
            fault, fix = ("a gap", "Add the missing rows") if ratio > 1 else ("uneven rows", "Correct it")
            raise InputError(
                f"{self._locate(row + 1)}: {fault} after {self._mention(row)}, {ratio:.3g} times the usual "
                f"interval. {fix}, or set uneven = true if that is meant.{self._clock_advice()}"
            )

    def _rows_with_values(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The rows that have a value. One that has none must be one that the problem never uses."""
        missing = np.isnan(self.values)
        if not self.step:  # A point bears on the lines to both of its neighbours.
            starts, ends = np.append(starts[0], starts[:-1]), np.append(starts[1:], starts[-1])
        needed = missing & self._matters(starts, ends)
        if missing.all() or (needed.any() and not self.rules.skip_missing):
            row = self.order[needed.argmax()]
            instead = "the row before holds on" if self.step else "its neighbours are joined"
            raise InputError(
                f"{self.table.not_a_number(row, self.value_column)} Write a plain number, or set "
                f'missing = "skip" so that {instead}.{self._clock_advice()}'
            )
        return np.flatnonzero(~missing)

    def _label(self, position: int) -> str:
        return " ".join(self.table.cells[self.order[position]][column] for column in self.time_columns)

    def _locate(self, position: int) -> str:
        return f"{self.table.locate(self.order[position])} ('{self._label(position)}')"

    def _mention(self, position: int) -> str:
        return f"row {self.table.rows[self.order[position]]} ('{self._label(position)}')"

    def _show(self, t: float) -> str:
        if self.calendar is None or abs(t) > _MOST_YEARS:
            return f"{t:.10g}"
        return f"{t:.10g} ({t * 365:.6g} days from start)"

    def _clock_advice(self) -> str:
        if self.calendar is None or self.table.options.timezone or np.isnat(self.calendar.stamps.time).all():
            return ""
        return ' If the clocks changed then, name their zone, as in timezone = "Europe/Berlin".'
