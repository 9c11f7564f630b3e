"""Functions of time, such as forward curves, from a CSV file or from lists of numbers."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dswitch.errors import InputError, suggestion
from dswitch.inputs import dates
from dswitch.inputs.csv import DECIMAL_MARKS, read_table

_FILE_KEYS = ("file", "time", "column", "between", "date_order", "decimal", "timezone", "uneven")
_INLINE_KEYS = ("times", "values", "between")
_CHOICES = {"between": ("step", "linear"), "date_order": dates.DATE_ORDERS, "decimal": DECIMAL_MARKS}
_ROUND_OFF = 1e-9
# The share of a row interval by which a curve may miss the horizon, since people type rounded numbers.
_SLACK = 1e-3
# Months and days of a clock change differ by less than this ratio; a missing row makes it nearly 2.
_EVEN = 1.25


@dataclass(frozen=True, eq=False)
class Curve:
    """Values at rising model times, which hold until the next ("step") or are joined ("linear")."""

    times: np.ndarray
    values: np.ndarray
    between: str

    def __call__(self, t: float | np.ndarray) -> Any:
        """The value at t, in t's shape. A step curve is right-continuous."""
        if self.between == "linear":
            return np.interp(t, self.times, self.values)
        return self.values[np.searchsorted(self._jumps, t, side="right")]

    @cached_property
    def _jumps(self) -> np.ndarray:
        """A little before each row, so that k * h lands on its own row despite round-off."""
        return self.times[1:] - _ROUND_OFF * np.diff(self.times) - 4 * np.spacing(np.abs(self.times[1:]))

    def to_table(self) -> dict[str, Any]:
        """The inline form, which JSON keeps exactly and `read_curve` reads back."""
        return {"times": self.times.tolist(), "values": self.values.tolist(), "between": self.between}


def read_curve(
    name: str, table: Mapping[str, Any], folder: Path, start: datetime | None, horizon: float
) -> Curve:
    """The curve that a `[curve.NAME]` table describes, checked to cover t = 0 to the horizon."""
    try:
        if not isinstance(table, Mapping):
            raise InputError("must be a table with the keys file, time and column.")
        if "file" not in table and ("times" in table or "values" in table):
            _check_keys(table, _INLINE_KEYS, required=2)
            return _from_lists(table, horizon)
        _check_keys(table, _FILE_KEYS, required=3)
        return _from_file(table, folder, start, horizon)
    except InputError as error:
        raise InputError(f"curve.{name}: {error}") from None


def _check_keys(table: Mapping[str, Any], known: Sequence[str], required: int) -> None:
    for key, value in table.items():
        if key not in known:
            raise InputError(f"unknown key '{key}'. {suggestion(key, known)}")
        if key in _CHOICES and not (isinstance(value, str) and value in _CHOICES[key]):
            choices = " or ".join(f'"{choice}"' for choice in _CHOICES[key])
            raise InputError(f"{key} = {value!r} is not allowed. Write {choices}.")
        if key == "uneven" and not isinstance(value, bool):
            raise InputError(f"uneven = {value!r} is not allowed. Write true or false.")
        is_text = isinstance(value, str) or (key == "file" and isinstance(value, os.PathLike))
        if key in ("file", "time", "column", "timezone") and not (is_text and str(value).strip()):
            raise InputError(f"{key} = {value!r} is not a name. Write the name in quotes.")
    if missing := [key for key in known[:required] if key not in table]:
        raise InputError(f"'{missing[0]}' is missing. A curve needs {', '.join(known[:required])}.")
    if "timezone" in table:
        dates.parse_zone(table["timezone"])


def _from_lists(table: Mapping[str, Any], horizon: float) -> Curve:
    times, values = _array(table, "times"), _array(table, "values")
    if len(times) != len(values):
        raise InputError(f"there are {len(times)} times and {len(values)} values. Give one value per time.")
    if (stalled := np.flatnonzero(np.diff(times) <= 0)).size:
        before, after = times[stalled[0] : stalled[0] + 2]
        raise InputError(f"times must rise, but {after:g} follows {before:g}. Sort them, and drop repeats.")
    between = table.get("between", "step")
    end = _plain_end(times) if between == "step" else times[-1]
    _check_cover(times, end, horizon, lambda index: f"times[{index}]", "{:.10g}".format)
    return Curve(times, values, between)


def _array(table: Mapping[str, Any], key: str) -> np.ndarray:
    try:
        array = np.asarray(table[key])
    except ValueError:
        array = np.empty(0)
    if array.dtype.kind not in "iuf" or array.ndim != 1 or len(array) < 2 or not np.isfinite(array).all():
        raise InputError(f"{key} must be a list of two or more finite numbers.")
    return array.astype(float)


def _from_file(table: Mapping[str, Any], folder: Path, start: datetime | None, horizon: float) -> Curve:
    options = {key: table.get(key) for key in ("decimal", "date_order", "timezone")}
    path = Path(folder, os.path.expanduser(table["file"]))
    sheet = read_table(path, [table["time"], table["column"]], **options)
    if len(sheet) < 2:
        raise InputError(f"{sheet.locate(0)}: a curve needs two rows or more. A constant is a parameter.")
    dated = sheet.moments(table["time"], start)
    if dated is None:
        times = sheet.numbers(table["time"])
    else:
        times = np.array([dates.model_time(moment, dated[1]) for moment in dated[0]])
    order = np.argsort(times, kind="stable")
    times, values = times[order], sheet.numbers(table["column"])[order]
    written = sheet.text(table["time"])
    between = table.get("between", "step")

    def locate(index: int) -> str:
        return f"{sheet.locate(order[index])} ('{written[order[index]]}')"

    def neighbour(index: int) -> str:
        return f"row {sheet.rows[order[index]]} ('{written[order[index]]}')"

    def show(t: float) -> str:
        if dated is None or abs(t) > 1000:
            return f"{t:.10g}"
        return f"{t:.10g} ({t * 365:.6g} days from start)"

    clocks = ""
    if dated and "timezone" not in table and dated[1].tzinfo is None and ":" in written[0]:
        clocks = ' If the clocks changed then, name their zone, as in timezone = "Europe/Berlin".'
    if (repeats := np.flatnonzero(np.diff(times) == 0)).size:
        raise InputError(
            f"{locate(repeats[0] + 1)}: the time is repeated from {neighbour(repeats[0])}. "
            f"Keep one row for each time.{clocks}"
        )
    if dated is None and start is not None and times[0] > horizon:
        raise InputError(
            f"{locate(0)}: numbers count years from start, so the curve starts after the horizon. "
            "If they are a spreadsheet's serial dates or timestamps, save them as year-month-day."
        )
    odd = None if table.get("uneven") else _odd_interval(times, horizon, between == "linear" and not dated)
    if odd is not None:
        index, ratio = odd
        raise InputError(
            f"{locate(index + 1)}: {'a gap' if ratio > 1 else 'uneven rows'} after {neighbour(index)}, "
            f"{ratio:.3g} times the usual interval. {'Add the missing rows' if ratio > 1 else 'Correct it'}, "
            f"or set uneven = true if that is meant.{clocks}"
        )
    end = times[-1]
    if between == "step":
        end = _plain_end(times)
        if dated:
            end = dates.model_time(dates.next_row(dated[0][order[-2]], dated[0][order[-1]]), dated[1])
    _check_cover(times, end, horizon, locate, show)
    if between == "step" and _falls_short(times, _plain_end(times), horizon):
        # The inline form has no calendar, so a last month longer than the one before needs a closing row.
        times, values = np.append(times, end), np.append(values, values[-1])
    return Curve(times, values, between)


def _odd_interval(times: np.ndarray, horizon: float, tenors: bool) -> tuple[int, float] | None:
    """The first interval that the problem uses and that is unlike the rest, and its relative length.

    `tenors` may be spaced at will, so among them only a hole in rows that are otherwise even counts.
    """
    intervals = np.diff(times)
    ratios = intervals / np.quantile(intervals, 0.5, method="lower")
    odd = (ratios > _EVEN) | (ratios < 1 / _EVEN)
    if tenors:
        if odd.mean() > 0.2 or odd[0] or odd[-1]:
            return None
        odd &= ratios > 1
    found = np.flatnonzero(odd & (times[1:] > 0) & (times[:-1] < horizon - _SLACK * intervals.min()))
    return (int(found[0]), float(ratios[found[0]])) if found.size else None


def _plain_end(times: np.ndarray) -> float:
    """Where a step curve's last row stops holding, without a calendar."""
    return float(times[-1] + (times[-1] - times[-2]))


def _falls_short(times: np.ndarray, end: float, horizon: float) -> bool:
    return bool(end < horizon - _SLACK * (times[-1] - times[-2]))


def _check_cover(
    times: np.ndarray, end: float, horizon: float, locate: Callable[[int], str], show: Callable[[float], str]
) -> None:
    if times[0] > _ROUND_OFF * (times[1] - times[0]):
        raise InputError(
            f"{locate(0)}: the curve starts at t = {show(times[0])}, after t = 0. "
            "Add earlier rows, or shift the times: a row's time is the start of its period."
        )
    if _falls_short(times, end, horizon):
        raise InputError(
            f"{locate(len(times) - 1)}: the curve ends at t = {show(end)}, before the horizon at "
            f"{show(horizon)}. Add later rows, or shorten the horizon."
        )
